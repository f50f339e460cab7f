import { execFile } from "node:child_process";
import { closeSync, constants, openSync, readSync } from "node:fs";
import { promisify } from "node:util";
import { codeOf } from "@guestio/errors";

const POLL_MS = 10;
const CAPACITY = 64 * 1024;

export async function makePipe(path: string): Promise<void> {
  await promisify(execFile)("mkfifo", ["--", path]);
}

/**
 * What a command prints, through a named pipe. Unlike one of Node's it can be read at a chosen moment, which gives a
 * mark its exact place among the writes, and a script can open it as /dev/stdout.
 */
export class Pipe {
  /** The write end, for the command. */
  readonly writer: number;
  readonly #reader: number;
  readonly #buffer = Buffer.allocUnsafe(CAPACITY);
  readonly #onData: (bytes: Buffer) => void;
  readonly #timer: NodeJS.Timeout;

  /** `onData` must not throw, and is only lent its bytes. */
  constructor(path: string, onData: (bytes: Buffer) => void) {
    this.#reader = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK);
    this.writer = openSync(path, constants.O_WRONLY);
    this.#onData = onData;
    this.#timer = setInterval(() => this.drain(), POLL_MS);
  }

  /** Takes all that has been printed. One read does that, as the buffer is as large as the pipe. */
  drain(): void {
    try {
      this.#onData(this.#buffer.subarray(0, readSync(this.#reader, this.#buffer)));
    } catch (error) {
      if (codeOf(error) !== "EAGAIN") throw error;
    }
  }

  close(): void {
    clearInterval(this.#timer);
    this.drain();
    closeSync(this.writer);
    closeSync(this.#reader);
  }
}
