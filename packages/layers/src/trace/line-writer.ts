import { closeSync, writeSync } from "node:fs";

const CHUNK_BYTES = 64 * 1024;
/** The longest line that a caller may write. */
const MAX_LINE_BYTES = 1024;
const NEWLINE = 0x0a;
/** Text is stored four bytes at a time, which is several times faster than byte by byte. */
const QUAD = 4;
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

let digitQuads: Int32Array | undefined;

/** The texts from "0000" to "9999". */
function digitQuadsOnce(): Int32Array {
  digitQuads ??= new LineText(Array.from({ length: QUAD_LIMIT }, (_, value) => `${value}`.padStart(QUAD, "0")).join(""))
    .quads;
  return digitQuads;
}

/**
 * Writes a log with a line for each request, without making a string. Only whole lines reach the file.
 * It writes on the calling thread, so a slow file slows the requests and memory stays bounded.
 */
export class LineWriter {
  readonly #fd: number;
  readonly #chunk = new Uint8Array(CHUNK_BYTES + MAX_LINE_BYTES);
  readonly #view = new DataView(this.#chunk.buffer);
  readonly #digitQuads = digitQuadsOnce();
  #length = 0;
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
    if (value < TWO_QUADS_LIMIT) {
      this.#leadingDigits(value | 0);
    } else {
      const whole = Math.floor(value);
      const high = Math.floor(whole / TWO_QUADS_LIMIT);
      const low = (whole - high * TWO_QUADS_LIMIT) | 0;
      this.#leadingDigits(high | 0);
      this.#digits((low / QUAD_LIMIT) | 0, QUAD);
      this.#digits(low % QUAD_LIMIT, QUAD);
    }
    return this;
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

  /** Writes up to eight digits, with no zeroes before them. */
  #leadingDigits(value: number): void {
    const first = value < QUAD_LIMIT ? value : (value / QUAD_LIMIT) | 0;
    this.#digits(first, first >= 1000 ? 4 : first >= 100 ? 3 : first >= 10 ? 2 : 1);
    if (value >= QUAD_LIMIT) this.#digits(value % QUAD_LIMIT, QUAD);
  }

  /** Writes the last `count` of the four digits of `value`. */
  #digits(value: number, count: number): void {
    this.#view.setInt32(this.#length, (this.#digitQuads[value] as number) >> (8 * (QUAD - count)), true);
    this.#length += count;
  }
}
