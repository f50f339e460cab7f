import { PassThrough, type Writable } from "node:stream";
import { allParts, type Disk, DiskError, Mutex, toDiskError } from "@guestio/disk";
import type { DiskPiece } from "@guestio/formats";
import type { RequestBuffers } from "@guestio/guestmem";
import type { Output } from "./copy.ts";

interface DiskOutputOptions {
  readonly holeSize: number;
  /** The disk starts empty, and is made as large as what it is given. */
  readonly grows?: boolean;
  /** The disk may hold old data, which has to be zeroed. */
  readonly isUsed?: boolean;
}

export class DiskOutput implements Output {
  readonly holeSize: number;
  readonly #disk: Disk;
  readonly #options: DiskOutputOptions;
  readonly #resizing = new Mutex();
  #end = 0;

  constructor(disk: Disk, options: DiskOutputOptions) {
    this.holeSize = options.holeSize;
    this.#disk = disk;
    this.#options = options;
  }

  async write(offset: number, _bytes: Uint8Array, buffers: RequestBuffers): Promise<void> {
    const gapStart = this.#end;
    const end = offset + buffers.length;
    this.#end = end;
    if (end > this.#disk.size) await this.#growTo(end);
    await allParts([this.#zero(gapStart, offset), this.#disk.write(offset, buffers)]);
  }

  async finish(size: number): Promise<void> {
    if (size > this.#disk.size) await this.#growTo(size);
    await this.#zero(this.#end, size);
  }

  #zero(start: number, end: number): Promise<void> | undefined {
    return this.#options.isUsed && start < end ? this.#disk.writeZeroes(start, end - start) : undefined;
  }

  #growTo(size: number): Promise<void> {
    if (!this.#options.grows) throw tooSmall(this.#disk, `at least ${size}`);
    return this.#resizing.run(async () => (size > this.#disk.size ? this.#disk.resize(size) : undefined));
  }
}

export const tooSmall = ({ name, size }: Disk, needed: number | string): DiskError =>
  new DiskError("DISK_NO_SPACE", `${name}: it has ${size} bytes, and the source has ${needed}`);

/** Takes bytes in order, and resolves when it no longer needs them. */
export type Append = (bytes: Uint8Array) => Promise<void>;

export function appendTo(name: string, stream: Writable): Append {
  // Each write's callback is told of a failure. Without a listener the event would end the process.
  stream.on("error", () => {});
  return (bytes) =>
    new Promise((resolve, reject) => {
      stream.write(bytes, (error) => (error ? reject(toDiskError(error, `${name}: cannot write to it`)) : resolve()));
    });
}

/** A raw disk for a pipe, which has no holes. */
export class RawStreamOutput implements Output {
  readonly holeSize = 2 ** 20;
  readonly #append: Append;
  readonly #zeroes = new Uint8Array(2 ** 20);
  #appended: Promise<void> = Promise.resolve();
  #end = 0;

  constructor(append: Append) {
    this.#append = append;
  }

  write(offset: number, bytes: Uint8Array): Promise<void> {
    this.#appended = this.#appended.then(async () => {
      await this.#zeroesUpTo(offset);
      await this.#append(bytes);
      this.#end += bytes.length;
    });
    return this.#appended;
  }

  finish(size: number): Promise<void> {
    return this.#zeroesUpTo(size);
  }

  async #zeroesUpTo(offset: number): Promise<void> {
    while (this.#end < offset) {
      const zeroes = this.#zeroes.subarray(0, Math.min(this.#zeroes.length, offset - this.#end));
      await this.#append(zeroes);
      this.#end += zeroes.length;
    }
  }
}

export function appendToFile(file: Disk): Append {
  return async (bytes) => {
    const offset = file.size;
    await file.resize(offset + bytes.length);
    await file.write(offset, bytes);
  };
}

type Encode = (pieces: AsyncIterable<DiskPiece>) => AsyncIterable<Uint8Array>;

/** A format that is made from first byte to last. Its encoder asks for pieces, so each write waits to be taken. */
export class EncodedOutput implements Output {
  readonly holeSize = 65536;
  readonly #pieces = new PassThrough({ objectMode: true });
  readonly #encoding: Promise<void>;
  /** The writes that are not yet taken, for the encoder's failure to reach. */
  readonly #waiting = new Set<(error: unknown) => void>();

  constructor(encode: Encode, append: Append) {
    this.#encoding = this.#run(encode, append);
    this.#encoding.catch((error) => {
      for (const reject of this.#waiting) reject(error);
    });
  }

  write(offset: number, bytes: Uint8Array): Promise<void> {
    if (this.#pieces.destroyed) return this.#encoding;
    return new Promise((resolve, reject) => {
      this.#waiting.add(reject);
      this.#pieces.write({ offset, bytes, onTaken: () => resolve(void this.#waiting.delete(reject)) });
    });
  }

  finish(): Promise<void> {
    this.#pieces.end();
    return this.#encoding;
  }

  async #run(encode: Encode, append: Append): Promise<void> {
    try {
      for await (const bytes of encode(this.#take())) await append(bytes);
    } finally {
      this.#pieces.destroy();
    }
  }

  async *#take(): AsyncGenerator<DiskPiece> {
    for await (const piece of this.#pieces as AsyncIterable<DiskPiece & { onTaken(): void }>) {
      yield piece;
      piece.onTaken();
    }
  }
}
