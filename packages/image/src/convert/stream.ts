import { Mutex, roundUp, toDiskError } from "@guestio/disk";
import type { RequestBuffers } from "@guestio/guestmem";
import { PART_SIZE, type Range, SECTOR_SIZE } from "../parts.ts";
import type { Input } from "./copy.ts";

/** Bytes that can be read only once, from the start. */
export class ByteStream {
  /** How many bytes have been taken from the source. */
  received = 0;
  readonly #name: string;
  readonly #chunks: AsyncIterator<Uint8Array>;
  #held: Uint8Array = new Uint8Array(0);

  constructor(name: string, chunks: AsyncIterable<Uint8Array>) {
    this.#name = name;
    this.#chunks = chunks[Symbol.asyncIterator]();
  }

  /** The next `length` bytes, or all that are left, without using them up. */
  async peek(length: number): Promise<Uint8Array> {
    while (this.#held.length < length) {
      const chunk = await this.#receive();
      if (chunk === undefined) break;
      this.#held = Buffer.concat([this.#held, chunk]);
    }
    return this.#held.subarray(0, length);
  }

  /** Some bytes, up to `limit`, or none at the end. */
  async take(limit = Number.POSITIVE_INFINITY): Promise<Uint8Array | undefined> {
    const chunk = this.#held.length > 0 ? this.#held : await this.#receive();
    this.#held = chunk?.subarray(limit) ?? this.#held;
    return chunk?.subarray(0, limit);
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<Uint8Array> {
    for (let chunk = await this.take(); chunk; chunk = await this.take()) yield chunk;
  }

  /** It does not wait, as a source that is silent would keep it waiting for good. */
  close(): void {
    void this.#chunks.return?.().catch(() => {});
  }

  async #receive(): Promise<Uint8Array | undefined> {
    const { done, value } = await this.#chunks.next().catch((error) => {
      throw toDiskError(error, `${this.#name}: cannot read it`);
    });
    if (done) return undefined;
    this.received += value.length;
    return value;
  }
}

/** A stream of a raw disk's bytes. Its progress is that of `outer`, the stream as it arrives. */
export class StreamInput implements Input {
  readonly name: string;
  size: number | undefined;
  onEnd: ((lastSector: Uint8Array) => Promise<void>) | undefined;
  readonly #lastSector = new Uint8Array(SECTOR_SIZE);
  readonly #stream: ByteStream;
  readonly #outer: OuterStream;
  readonly #mutex = new Mutex();

  constructor(name: string, stream: ByteStream, outer: OuterStream) {
    this.name = name;
    this.#stream = stream;
    this.#outer = outer;
  }

  async *parts(): AsyncGenerator<Range> {
    for (let offset = 0; this.size === undefined; offset += PART_SIZE) yield { offset, length: PART_SIZE };
  }

  read(offset: number, into: RequestBuffers): Promise<number> {
    return this.#mutex.run(() => this.#fill(offset, into));
  }

  progressAt(): [done: number, total: number | undefined] {
    return [this.#outer.stream.received, this.#outer.length];
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.#stream.close();
    this.#outer.close();
  }

  async #fill(offset: number, into: RequestBuffers): Promise<number> {
    if (this.size !== undefined) return 0;
    let filled = 0;
    while (filled < into.length && this.size === undefined) {
      const chunk = await this.#stream.take(into.length - filled);
      if (chunk === undefined) this.size = roundUp(offset + filled, SECTOR_SIZE);
      else into.writeAt(filled, chunk);
      filled += chunk?.length ?? 0;
    }
    const length = roundUp(filled, SECTOR_SIZE);
    into.fillAt(filled, 0, length - filled);
    if (length > 0) into.readAt(length - SECTOR_SIZE, this.#lastSector);
    if (this.size !== undefined) await this.onEnd?.(this.#lastSector);
    return length;
  }
}

export interface OuterStream {
  readonly stream: ByteStream;
  readonly length: number | undefined;
  close(): void;
}
