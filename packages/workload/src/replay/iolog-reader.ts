import { closeSync, constants, fstatSync, openSync, readSync } from "node:fs";
import { openFailure } from "@guestio/disk";
import { type GuestioError, invalidArgument } from "@guestio/errors";
import { quote } from "../jobs/value.ts";
import type { Kind } from "../results/result.ts";

const CHUNK_BYTES = 256 * 1024;
const MAX_LINE_BYTES = 8192;
/** As in fio, shorter waits of version 2 are dropped. */
const MIN_WAIT_US = 100;
const NEWLINE = 0x0a;
const ZERO = 0x30;

type Action = Kind | "wait" | "file";

const ACTIONS = Object.entries<Action>({
  read: "read",
  write: "write",
  trim: "trim",
  sync: "flush",
  datasync: "flush",
  wait: "wait",
  add: "file",
  open: "file",
  close: "file",
}).map(([word, action]) => ({ word: Buffer.from(word), action }));

const isBlank = (byte: number | undefined) => byte === 0x20 || byte === 0x09 || byte === 0x0d;

/**
 * Reads the requests of fio's iolog, version 2 or 3, one at a time and in constant memory.
 * The fields describe the current request, so that ten million lines make no garbage.
 */
export class IologReader implements Disposable {
  kind: Kind = "read";
  offset = 0;
  length = 0;
  /** When the request was made, from the start of the log. */
  microseconds = 0;
  /** The name is decoded only when it differs from the one before. */
  fileName = "";
  readonly #path: string;
  readonly #fd: number;
  readonly #hasTimestamps: boolean;
  readonly #chunk = Buffer.alloc(CHUNK_BYTES + 1);
  #fileNameBytes = Buffer.alloc(0);
  #line = 0;
  /** The place in the chunk, and the end of what it holds. A newline follows, so no scan runs beyond it. */
  #at = 0;
  #end = 0;
  #isAllRead = false;

  constructor(path: string) {
    this.#path = path;
    try {
      // Without O_NONBLOCK, opening a pipe would wait for its writer.
      this.#fd = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK);
    } catch (error) {
      throw invalidArgument(openFailure(path, "read", error).message);
    }
    try {
      this.#hasTimestamps = this.#readVersion() === 3;
    } catch (error) {
      closeSync(this.#fd);
      throw error;
    }
  }

  /** Moves to the next request, if there is one. */
  next(): boolean {
    while (this.#startLine()) {
      const isRequest = !this.#isAtLineEnd() && this.#parseLine();
      if (!this.#isAtLineEnd()) throw this.refusal(`${this.#quoteWord()} is one field too many`);
      // Only the last line of the file may end where the data does.
      if (this.#at++ === this.#end && !this.#isAllRead) throw this.refusal("the line is too long");
      if (isRequest) return true;
    }
    return false;
  }

  /** An error about the current line. */
  refusal(problem: string): GuestioError {
    return invalidArgument(`${this.#path}:${this.#line}: ${problem}`);
  }

  [Symbol.dispose](): void {
    closeSync(this.#fd);
  }

  #readVersion(): number {
    if (!fstatSync(this.#fd).isFile()) throw invalidArgument(`${this.#path}: an iolog must be a regular file`);
    this.#startLine();
    const lineEnd = this.#chunk.indexOf(NEWLINE);
    const version = /^fio version ([23]) iolog$/.exec(this.#chunk.toString("utf8", 0, lineEnd).trim())?.[1];
    if (!version) throw this.refusal('this is no iolog, which starts with "fio version 3 iolog", or version 2');
    this.#at = lineEnd + 1;
    return Number(version);
  }

  /** Makes sure that the chunk holds all of the next line. Gives false at the end of the file. */
  #startLine(): boolean {
    while (!this.#isAllRead && this.#end - this.#at < MAX_LINE_BYTES) {
      const kept = this.#chunk.copy(this.#chunk, 0, this.#at, this.#end);
      const read = readSync(this.#fd, this.#chunk, kept, CHUNK_BYTES - kept, null);
      this.#isAllRead = read === 0;
      this.#at = 0;
      this.#end = kept + read;
      this.#chunk[this.#end] = NEWLINE;
    }
    this.#line++;
    return this.#at < this.#end;
  }

  /** True if the line is a request. */
  #parseLine(): boolean {
    if (this.#hasTimestamps) this.microseconds = this.#number("a time");
    if (!this.#takeWord(this.#fileNameBytes)) this.#takeFileName();
    const action = this.#action();
    if (action === "file") return false;
    this.offset = this.#number("an offset");
    this.length = this.#number("a length");
    if (action !== "wait") {
      this.kind = action;
      return action === "flush" || this.length > 0;
    }
    if (this.#hasTimestamps) throw this.refusal("version 3 has no wait");
    if (this.offset >= MIN_WAIT_US) this.microseconds += this.offset;
    return false;
  }

  /** Skips blanks first. */
  #isAtLineEnd(): boolean {
    while (isBlank(this.#chunk[this.#at])) this.#at++;
    return this.#chunk[this.#at] === NEWLINE;
  }

  #endsWord(at: number): boolean {
    const byte = this.#chunk[at];
    return byte === NEWLINE || isBlank(byte);
  }

  #word(): Buffer {
    let end = this.#at;
    while (!this.#endsWord(end)) end++;
    return this.#chunk.subarray(this.#at, end);
  }

  #quoteWord(): string {
    return quote(this.#word().toString());
  }

  /** Moves past the next word if it is `word`. */
  #takeWord(word: Uint8Array): boolean {
    if (this.#isAtLineEnd()) return false;
    const at = this.#at;
    for (let index = 0; index < word.length; index++) if (this.#chunk[at + index] !== word[index]) return false;
    if (!this.#endsWord(at + word.length)) return false;
    this.#at += word.length;
    return true;
  }

  #takeFileName(): void {
    this.#fileNameBytes = Buffer.from(this.#word());
    this.#at += this.#fileNameBytes.length;
    this.fileName = this.#fileNameBytes.toString();
  }

  #action(): Action {
    for (const { word, action } of ACTIONS) if (this.#takeWord(word)) return action;
    throw this.#expected(`one of ${ACTIONS.map(({ word }) => word).join(", ")}`);
  }

  #number(what: string): number {
    if (this.#isAtLineEnd()) throw this.#expected(what);
    const chunk = this.#chunk;
    let value = 0;
    let at = this.#at;
    for (let digit = (chunk[at] as number) - ZERO; digit >= 0 && digit <= 9; digit = (chunk[++at] as number) - ZERO) {
      value = value * 10 + digit;
    }
    if (!this.#endsWord(at)) throw this.#expected(what);
    if (value > Number.MAX_SAFE_INTEGER) throw this.#expected(`${what} below 2^53`);
    this.#at = at;
    return value;
  }

  #expected(what: string): GuestioError {
    const line = this.#chunk.toString(
      "utf8",
      this.#chunk.lastIndexOf(NEWLINE, Math.max(0, this.#at - 1)) + 1,
      this.#at + 32,
    );
    if (/^fio version \d iolog/.test(line)) return this.refusal("a second log starts here, as fio adds to an old one");
    return this.refusal(`expected ${what}, not ${this.#isAtLineEnd() ? "the end of the line" : this.#quoteWord()}`);
  }
}
