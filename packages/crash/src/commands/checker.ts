import { closeSync, openSync, truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { allParts, type Disk, nullDisk } from "@guestio/disk";
import { codeOf, messageOf } from "@guestio/errors";
import { serveFuse } from "@guestio/fuse";
import { withDeadline } from "../search/deadline.ts";
import { explore, type SearchOptions, type Trial, type Verdict } from "../search/explore.ts";
import type { CrashResult } from "../search/result.ts";
import { copiedFile, type DiskFile, inScratchFolder, MountedFile } from "./disk-file.ts";
import type { Note } from "./leftovers.ts";
import { makePipe, Pipe } from "./pipe.ts";
import { runShell } from "./shell.ts";

export interface CommandOptions extends SearchOptions {
  readonly note: Note;
}

/** Only the end of longer output is kept, since that is where a program says why it gave up. */
const MAX_OUTPUT_LENGTH = 16 * 1024;

/** The files of one of the checkers that run at a time. */
class Slot {
  readonly file: DiskFile;
  readonly output: string;
  readonly #input: string;
  /** Element `n` is the length of the first `n` marks' lines, for the marks that are in the file. */
  readonly #lengths = [0];

  constructor(folder: string, number: number, file: DiskFile) {
    this.file = file;
    this.output = join(folder, `output-${number}`);
    this.#input = join(folder, `marks-${number}`);
  }

  /** Opens a file with one line for each mark. Only what differs from the last trial's is written. */
  openMarks(marks: readonly string[]): number {
    const lines = marks.slice(this.#lengths.length - 1).map((mark) => `${mark.replace(/[\r\n]/g, " ")}\n`);
    writeFileSync(this.#input, lines.join(""), { flag: "a" });
    for (const line of lines) this.#lengths.push((this.#lengths.at(-1) as number) + Buffer.byteLength(line));
    this.#lengths.length = marks.length + 1;
    truncateSync(this.#input, this.#lengths.at(-1));
    return openSync(this.#input, "r");
  }
}

async function needsCopies(folder: string, note: Note): Promise<boolean> {
  try {
    await (await serveFuse(nullDisk(512), { path: join(folder, "probe") })).close();
    return false;
  } catch (error) {
    if (codeOf(error) !== "FUSE_MOUNT_FAILED") throw error;
    note(`each state is copied into a file, which is slow, as FUSE does not work: ${messageOf(error)}`);
    return true;
  }
}

async function runChecker(command: string, slot: Slot, { marks }: Trial, options: SearchOptions) {
  let output = Buffer.alloc(0);
  const pipe = new Pipe(slot.output, (bytes) => {
    output = Buffer.concat([output, bytes]).subarray(-MAX_OUTPUT_LENGTH);
  });
  let reason: string | undefined;
  let input: number | undefined;
  try {
    input = slot.openMarks(marks);
    const stdio = [input, pipe.writer, pipe.writer];
    reason = await withDeadline(options, (signal) => runShell(command, { disk: slot.file.path, stdio, signal }));
  } finally {
    pipe.close();
    if (input !== undefined) closeSync(input);
  }
  return reason === undefined ? undefined : ({ reason, output: output.toString().trimEnd() } satisfies Verdict);
}

/** Explores a log with a shell command, which has a state at `$DISK` and the marks on its standard input. */
export function exploreWithCommand(
  base: Disk,
  log: string,
  command: string,
  options: CommandOptions,
): Promise<CrashResult> {
  const { note } = options;
  return inScratchFolder(note, async (folder) => {
    const copies = await needsCopies(folder, note);
    const slots = new Map<number, Slot>();
    async function addSlot(number: number): Promise<Slot> {
      const own = join(folder, `checker-${number}`);
      const slot = new Slot(folder, number, copies ? copiedFile(own, note) : new MountedFile(own, note));
      slots.set(number, slot);
      await makePipe(slot.output);
      return slot;
    }
    async function check(trial: Trial): Promise<Verdict | undefined> {
      const slot = slots.get(trial.slot) ?? (await addSlot(trial.slot));
      return slot.file.show(trial.disk, () => runChecker(command, slot, trial, options));
    }
    try {
      return await explore(base, log, check, options);
    } finally {
      await allParts([...slots.values()].map(({ file }) => file.close()));
    }
  });
}
