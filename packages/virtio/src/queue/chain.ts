import { NOT_WRITABLE, PagedRange, type PlainAccess, RequestBuffers, WRITABLE } from "@guestio/guestmem";
import { badChain } from "../errors.ts";
import { type Descriptor, INDIRECT, WRITE } from "./descriptor.ts";

/** One request, as two streams of bytes. Where the driver cut them into descriptors means nothing. */
export interface Chain {
  readonly id: number;
  readonly readable: RequestBuffers;
  readonly writable: RequestBuffers;
}

/** A used length has 32 bits. */
const MAX_CHAIN_BYTES = 2 ** 32 - 1;
const NOT_RECORDED: readonly number[] = [];

/**
 * A chain that a device has taken. Our own device needs buffers for a request's data alone, so they are made on demand.
 * Positions count through the readable bytes, and on through the writable ones.
 */
export class TakenChain implements Chain {
  readonly id: number;
  /** How many it takes up in the queue. */
  readonly descriptors: number;
  readonly readableLength: number;
  readonly writableLength: number;
  /** Its places in the journal. */
  entries = NOT_RECORDED;
  /** The queue that it is in flight on. */
  queue: object | undefined;
  readonly #plain: PlainAccess;
  readonly #segments: readonly Descriptor[];
  #readable: RequestBuffers | undefined;
  #writable: RequestBuffers | undefined;

  constructor(queue: object, id: number, descriptors: number, plain: PlainAccess, segments: readonly Descriptor[]) {
    let readableLength = 0;
    let writableLength = 0;
    for (let index = 0, readable = 0; index < segments.length; index++) {
      const { length, flags } = segments[index] as Descriptor;
      if (flags & INDIRECT)
        throw badChain("an indirect descriptor is inside an indirect table or before a chain's end");
      if (flags & WRITE) writableLength += length;
      else if (readable++ < index) throw badChain("a readable descriptor follows a writable one");
      else readableLength += length;
    }
    if (readableLength + writableLength > MAX_CHAIN_BYTES) {
      throw badChain(`the chain is longer than ${MAX_CHAIN_BYTES} bytes`);
    }
    this.id = id;
    this.descriptors = descriptors;
    this.readableLength = readableLength;
    this.writableLength = writableLength;
    this.queue = queue;
    this.#plain = plain;
    this.#segments = segments;
  }

  get readable(): RequestBuffers {
    this.#readable ??= new RequestBuffers(this.#plain.memory, this.#rangesWith(0), NOT_WRITABLE);
    return this.#readable;
  }

  get writable(): RequestBuffers {
    this.#writable ??= new RequestBuffers(this.#plain.memory, this.#rangesWith(WRITE), WRITABLE);
    return this.#writable;
  }

  /** The bytes from `start` to `end`, which are all readable or all writable. */
  buffersBetween(start: number, end: number): RequestBuffers {
    const options = start < this.readableLength ? NOT_WRITABLE : WRITABLE;
    const ranges: PagedRange[] = [];
    for (let index = 0, at = 0; at < end; index++) {
      const { gpa, length } = this.#segments[index] as Descriptor;
      const from = Math.max(start, at);
      const to = Math.min(end, at + length);
      const range = from < to ? PagedRange.contiguous(gpa + (from - at), to - from) : undefined;
      if (range?.length === end - start) return new RequestBuffers(this.#plain.memory, range, options);
      if (range) ranges.push(range);
      at += length;
    }
    return new RequestBuffers(this.#plain.memory, ranges, options);
  }

  /** Fills `into` from the start of the readable bytes, of which there are enough. */
  readFirstWords(into: Uint32Array): void {
    const { gpa, length } = this.#segments[0] as Descriptor;
    // Nearly every driver leaves a header in one piece, and then there is nothing to gather.
    if (length >= into.length * 4) this.#plain.readWords(gpa, into);
    else this.readable.readAt(0, new Uint8Array(into.buffer, into.byteOffset, into.byteLength));
  }

  /** The chain has a writable byte. */
  writeLastByte(value: number): void {
    let index = this.#segments.length - 1;
    while ((this.#segments[index] as Descriptor).length === 0) index--;
    const { gpa, length } = this.#segments[index] as Descriptor;
    this.#plain.writeU8(gpa + length - 1, value);
  }

  #rangesWith(writeFlag: number): PagedRange[] {
    return this.#segments
      .filter(({ flags }) => (flags & WRITE) === writeFlag)
      .map(({ gpa, length }) => PagedRange.contiguous(gpa, length));
  }
}
