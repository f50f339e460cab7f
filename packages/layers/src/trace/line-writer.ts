import { closeSync, writeSync } from "node:fs";

const CHUNK_BYTES = 64 * 1024;
/** The longest line that a caller may write. */
const MAX_LINE_BYTES = 1024;
const ZERO = 0x30;
const NEWLINE = 0x0a;
/** Numbers are cut into parts below this, for which V8 divides as integers. */
const PART = 1e9;
const PART_DIGITS = 9;

function digitsOf(value: number): number {
  let digits = 1;
  for (let limit = 10; limit <= value; limit *= 10) digits++;
  return digits;
}

/**
 * Writes a log with a line for each request, without making a string. Only whole lines reach the file.
 * It writes on the calling thread, so a slow file slows the requests and memory stays bounded.
 */
export class LineWriter {
  readonly #fd: number;
  readonly #chunk = new Uint8Array(CHUNK_BYTES + MAX_LINE_BYTES);
  #length = 0;
  #failure: { readonly error: unknown } | undefined;

  /** Takes over `fd`. */
  constructor(fd: number) {
    this.#fd = fd;
  }

  bytes(bytes: Uint8Array): this {
    const chunk = this.#chunk;
    const start = this.#length;
    // For so few bytes, a loop is faster than `set`.
    for (let index = 0; index < bytes.length; index++) chunk[start + index] = bytes[index] as number;
    this.#length = start + bytes.length;
    return this;
  }

  /** Writes the whole part of a number from 0 to 2^53. */
  number(value: number): this {
    if (value < PART) return this.#digits(value | 0, digitsOf(value));
    const whole = Math.floor(value);
    const low = whole % PART;
    const high = (whole - low) / PART;
    return this.#digits(high | 0, digitsOf(high)).#digits(low | 0, PART_DIGITS);
  }

  endLine(): void {
    this.#chunk[this.#length++] = NEWLINE;
    if (this.#length >= CHUNK_BYTES) this.flush();
  }

  /** It never throws, as a log must not fail a request. After a failure the lines are dropped, and `close` tells. */
  flush(): void {
    try {
      for (let done = 0; done < this.#length && !this.#failure; ) {
        done += writeSync(this.#fd, this.#chunk, done, this.#length - done);
      }
    } catch (error) {
      this.#failure = { error };
    }
    this.#length = 0;
  }

  close(): void {
    this.flush();
    closeSync(this.#fd);
    if (this.#failure) throw this.#failure.error;
  }

  #digits(value: number, count: number): this {
    const chunk = this.#chunk;
    const start = this.#length;
    for (let at = start + count - 1, rest = value; at >= start; at--) {
      const next = (rest / 10) | 0;
      chunk[at] = ZERO + rest - next * 10;
      rest = next;
    }
    this.#length = start + count;
    return this;
  }
}
