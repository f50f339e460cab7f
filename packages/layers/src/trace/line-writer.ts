import { closeSync, writeSync } from "node:fs";

const CHUNK_BYTES = 64 * 1024;
/** The longest line that a caller may write. */
const MAX_LINE_BYTES = 1024;
const NEWLINE = 0x0a;
/** Text is stored four bytes at a time, which is several times faster than byte by byte. */
const QUAD = 4;
const FOUR_ZEROES = 0x30303030;
const QUAD_LIMIT = 10_000;
const TWO_QUADS_LIMIT = QUAD_LIMIT ** 2;

/** Text that many lines have, made ready to be copied. */
export class LineText {
  readonly length: number;
  readonly quads: Int32Array;

  constructor(text: string) {
    this.length = Buffer.byteLength(text);
    const bytes = Buffer.concat([Buffer.from(text), Buffer.alloc(QUAD)]);
    this.quads = Int32Array.from({ length: Math.ceil(this.length / QUAD) }, (_, at) => bytes.readInt32LE(at * QUAD));
  }
}

/**
 * The four digits of a number below 10,000, a byte each, with the first in the lowest. A table of them would be slower,
 * as the requests' data pushes it out of the processor's cache.
 */
function digitsOf(value: number): number {
  // Each product and shift is a division: by 100, and then of both halves at once by 10.
  const hundreds = Math.imul(value, 5243) >> 19;
  const pairs = hundreds | ((value - hundreds * 100) << 16);
  const tens = (Math.imul(pairs, 103) >> 10) & 0x000f000f;
  return tens | ((pairs - tens * 10) << 8);
}

/**
 * Writes a log with a line for each request, without making a string. Only whole lines reach the file.
 * It writes on the calling thread, so a slow file slows the requests and memory stays bounded.
 */
export class LineWriter {
  readonly #fd: number;
  readonly #chunk = new Uint8Array(CHUNK_BYTES + MAX_LINE_BYTES);
  readonly #view = new DataView(this.#chunk.buffer);
  #length = 0;
  #lineStart = 0;
  #lastLineStart = 0;
  #failure: { readonly error: unknown } | undefined;

  /** Takes over `fd`. */
  constructor(fd: number) {
    this.#fd = fd;
  }

  text({ quads, length }: LineText): this {
    const view = this.#view;
    const start = this.#length;
    for (let at = 0; at < quads.length; at++) view.setInt32(start + at * QUAD, quads[at] as number, true);
    this.#length = start + length;
    return this;
  }

  /** Writes the whole part of a number from 0 to 2^53. */
  number(value: number): this {
    let at = this.#length;
    if (value < TWO_QUADS_LIMIT) {
      at = this.#leadingDigits(at, value | 0);
    } else {
      const whole = Math.floor(value);
      const high = Math.floor(whole / TWO_QUADS_LIMIT);
      const low = (whole - high * TWO_QUADS_LIMIT) | 0;
      const middle = (low / QUAD_LIMIT) | 0;
      at = this.#quad(this.#quad(this.#leadingDigits(at, high | 0), middle), low - middle * QUAD_LIMIT);
    }
    this.#length = at;
    return this;
  }

  /** The bytes of the current line so far. */
  get column(): number {
    return this.#length - this.#lineStart;
  }

  /** Starts a line with the first `length` bytes of the line before it. */
  ditto(length: number): this {
    const view = this.#view;
    const from = this.#lastLineStart;
    const to = this.#length;
    for (let at = 0; at < length; at += QUAD) view.setInt32(to + at, view.getInt32(from + at, true), true);
    this.#length = to + length;
    return this;
  }

  endLine(): void {
    this.#chunk[this.#length++] = NEWLINE;
    this.#lastLineStart = this.#lineStart;
    this.#lineStart = this.#length;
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
    this.#lineStart = 0;
  }

  close(): void {
    this.flush();
    closeSync(this.#fd);
    if (this.#failure) throw this.#failure.error;
  }

  /** Writes up to eight digits, with no zeroes before them. Like `#quad`, it gives the place after them. */
  #leadingDigits(at: number, value: number): number {
    const high = (value / QUAD_LIMIT) | 0;
    const low = value - high * QUAD_LIMIT;
    const first = high > 0 ? high : low;
    const zeroes = first >= 1000 ? 0 : first >= 100 ? 1 : first >= 10 ? 2 : 3;
    this.#view.setInt32(at, (digitsOf(first) | FOUR_ZEROES) >> (8 * zeroes), true);
    return high > 0 ? this.#quad(at + QUAD - zeroes, low) : at + QUAD - zeroes;
  }

  #quad(at: number, value: number): number {
    this.#view.setInt32(at, digitsOf(value) | FOUR_ZEROES, true);
    return at + QUAD;
  }
}
