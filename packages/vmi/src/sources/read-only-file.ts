import { closeSync, constants, fstatSync, openSync, readSync } from "node:fs";
import { codeOf, GuestioError, hex, messageOf } from "@guestio/errors";
import { addonProblem, seekTo } from "@guestio/native";
import { VmiError } from "../errors.ts";

export interface FileSpan {
  readonly offset: number;
  readonly length: number;
}

/** A file that is read, never mapped: a mapping would count as our memory, and end the process if the file shrank. */
export class ReadOnlyFile {
  readonly path: string;
  readonly size: number;
  bytesRead = 0;
  #fd: number | undefined;

  constructor(path: string) {
    this.path = path;
    try {
      // Without O_NONBLOCK, opening a pipe waits for a writer.
      this.#fd = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK);
    } catch (cause) {
      throw new GuestioError(codeOf(cause) ?? "EIO", messageOf(cause), { cause });
    }
    const status = fstatSync(this.#fd);
    this.size = status.size;
    if (status.isFile()) return;
    this.close();
    throw new VmiError("VMI_BAD_IMAGE", `${path}: not a regular file`);
  }

  readAt(position: number | bigint, into: Uint8Array): void {
    for (let done = 0; done < into.length; ) {
      const at = typeof position === "bigint" ? position + BigInt(done) : position + done;
      const fd = this.#descriptor();
      let count: number;
      try {
        count = readSync(fd, into, done, into.length - done, at);
      } catch (cause) {
        throw new VmiError("VMI_UNREADABLE", `${this.path}: cannot read at ${hex(at)}: ${messageOf(cause)}`, { cause });
      }
      if (count === 0) throw new VmiError("VMI_UNREADABLE", `${this.path}: there is nothing at ${hex(at)}`);
      done += count;
      this.bytesRead += count;
    }
  }

  /** The parts of a span that are not holes. Without the addon, that is taken to be all of it. */
  async *dataIn({ offset, length }: FileSpan): AsyncGenerator<FileSpan> {
    if (addonProblem() !== undefined) return yield { offset, length };
    const end = offset + length;
    for (let position = offset; position < end; ) {
      const start = await seekTo(this.#descriptor(), "data", position);
      if (start >= end) return;
      position = Math.min(end, Math.max(start + 1, await seekTo(this.#descriptor(), "hole", start)));
      yield { offset: start, length: position - start };
    }
  }

  close(): void {
    if (this.#fd !== undefined) closeSync(this.#fd);
    this.#fd = undefined;
  }

  #descriptor(): number {
    if (this.#fd === undefined) throw new VmiError("VMI_UNREADABLE", `${this.path}: the file is closed`);
    return this.#fd;
  }
}
