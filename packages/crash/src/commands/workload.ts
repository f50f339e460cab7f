import { join } from "node:path";
import { StringDecoder } from "node:string_decoder";
import { backendOver, Disk, forward } from "@guestio/disk";
import { invalidArgument } from "@guestio/errors";
import type { RecordingDisk } from "@guestio/layers";
import { recordWorkload } from "../record-workload.ts";
import { inScratchFolder, MountedFile } from "./disk-file.ts";
import type { Note } from "./leftovers.ts";
import { makePipe, Pipe } from "./pipe.ts";
import { runShell } from "./shell.ts";

/** No mark can be longer than this. */
const MAX_LINE_LENGTH = 65536;
const LINES_SHOWN = 5;

/** Turns printed bytes into marks. */
class LineMarks {
  /** A workload that fails may have said why in these. */
  lastLines: readonly string[] = [];
  readonly #disk: RecordingDisk;
  readonly #decoder = new StringDecoder();
  #unfinished = "";
  #failure: { error: unknown } | undefined;

  constructor(disk: RecordingDisk) {
    this.#disk = disk;
  }

  take(bytes: Buffer): void {
    const lines = (this.#unfinished + this.#decoder.write(bytes)).split(/\r?\n/);
    this.#unfinished = lines.pop()?.slice(0, MAX_LINE_LENGTH) ?? "";
    this.lastLines = [...this.lastLines, ...lines].slice(-LINES_SHOWN);
    try {
      for (const line of lines) this.#disk.mark(line);
    } catch (error) {
      this.#failure ??= { error };
    }
  }

  finish(): void {
    if (this.#unfinished !== "") this.take(Buffer.from("\n"));
    if (this.#failure) throw this.#failure.error;
  }
}

/** Logs what a shell command does to a scratch copy of `base` at `$DISK`. Each line that it prints becomes a mark. */
export function recordCommand(
  base: Disk,
  log: string,
  command: string,
  { signal, note }: { readonly signal: AbortSignal; readonly note: Note },
): Promise<void> {
  return inScratchFolder(note, (folder) =>
    recordWorkload(base, log, folder, async (disk) => {
      const pipePath = join(folder, "output");
      await makePipe(pipePath);
      const marks = new LineMarks(disk);
      const pipe = new Pipe(pipePath, (bytes) => marks.take(bytes));
      // A line that was printed before a request was made is logged before it, or a broken promise could look kept.
      const marking = backendOver(disk, {
        start(request, completion) {
          if (request.kind !== "read") pipe.drain();
          forward(disk, request, completion);
        },
      });
      const file = new MountedFile(join(folder, "workload"), note);
      const run = () => runShell(command, { disk: file.path, stdio: ["ignore", pipe.writer, "inherit"], signal });
      const failure = await file.show(new Disk(marking), run).finally(() => {
        pipe.close();
        return file.close();
      });
      marks.finish();
      signal.throwIfAborted();
      if (failure === undefined) return;
      const printed = marks.lastLines.join("\n");
      throw invalidArgument(`the workload ${failure}${printed && `, after it printed:\n${printed}`}`);
    }),
  );
}
