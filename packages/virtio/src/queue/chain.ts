import { NOT_WRITABLE, PagedRange, type PlainAccess, RequestBuffers, WRITABLE } from "@guestio/guestmem";
import { badChain } from "../errors.ts";
import { DescriptorList, INDIRECT, WRITE } from "./descriptor.ts";

/** One request, as two streams of bytes. Where the driver cut them into descriptors means nothing. */
export interface Chain {
  readonly id: number;
  readonly readable: RequestBuffers;
  readonly writable: RequestBuffers;
}

/** A used length has 32 bits. */
const MAX_CHAIN_BYTES = 2 ** 32 - 1;
/** The record of a longer chain is not used again, so that a guest cannot make a queue hold on to much memory. */
const MAX_RECYCLED_SEGMENTS = 32;

const bytesOf = (words: Uint32Array) => new Uint8Array(words.buffer, words.byteOffset, words.byteLength);

/** Carries out the request in a chain record, each time that the record has been filled. */
export interface ChainHandler {
  /** Ends in one call of the queue's `ChainCompletion`, which may come before it returns. It does not throw. */
  serve(): void;
}

/**
 * A chain that a device has taken. Our own device needs buffers for a request's data alone, so they are made on demand.
 * Positions count through the readable bytes, and on through the writable ones.
 *
 * The record changes only after `recycle`, and buffers that were made from it never do.
 */
export class TakenChain implements Chain {
  id = 0;
  /** How many it takes up in the queue. */
  descriptors = 0;
  readableLength = 0;
  writableLength = 0;
  /** Where it starts in the journal, if there is one. */
  journalEntry = 0;
  /** The queue that it is in flight on. */
  queue: object | undefined;
  /** The descriptors of its buffers, those of an indirect table included. */
  readonly segments = new DescriptorList();
  // A `QueueServer` keeps these four with the record.
  handler: ChainHandler | undefined;
  leaveInFlight: (() => void) | undefined;
  written = 0;
  nextAnswered: TakenChain | undefined;
  readonly #plain: PlainAccess;
  readonly #pool: TakenChain[];
  #readable: RequestBuffers | undefined;
  #writable: RequestBuffers | undefined;

  constructor(plain: PlainAccess, pool: TakenChain[]) {
    this.#plain = plain;
    this.#pool = pool;
  }

  /** Checks the segments, once they have been read, and adds up their lengths. */
  measure(): void {
    const { segments } = this;
    let readableLength = 0;
    let writableLength = 0;
    for (let index = 0, readable = 0; index < segments.count; index++) {
      const { length, flags } = segments.at(index);
      if (flags & INDIRECT)
        throw badChain("an indirect descriptor is inside an indirect table or before a chain's end");
      if (flags & WRITE) writableLength += length;
      else if (readable++ < index) throw badChain("a readable descriptor follows a writable one");
      else readableLength += length;
    }
    if (readableLength + writableLength > MAX_CHAIN_BYTES) {
      throw badChain(`the chain is longer than ${MAX_CHAIN_BYTES} bytes`);
    }
    this.readableLength = readableLength;
    this.writableLength = writableLength;
  }

  /** Lets the queue fill this record again. It has been pushed, and no user's code has seen it. */
  recycle(): void {
    if (this.segments.count > MAX_RECYCLED_SEGMENTS) return;
    this.segments.count = 0;
    this.#readable = this.#writable = undefined;
    this.#pool.push(this);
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
    let ranges: PagedRange[] | undefined;
    for (let index = 0, at = 0; at < end; index++) {
      const { gpa, length } = this.segments.at(index);
      const from = Math.max(start, at);
      const to = Math.min(end, at + length);
      if (from < to) {
        const range = PagedRange.contiguous(gpa + (from - at), to - from);
        if (to - from === end - start) return new RequestBuffers(this.#plain.memory, range, options);
        ranges ??= [];
        ranges.push(range);
      }
      at += length;
    }
    return new RequestBuffers(this.#plain.memory, ranges ?? [], options);
  }

  /** Fills the four words of `into` from the start of the readable bytes, of which there are enough. */
  readFirstWords(into: Uint32Array): void {
    const { gpa, length } = this.segments.at(0);
    // Nearly every driver leaves a header in one piece, and then there is nothing to gather.
    if (length >= into.byteLength) this.#plain.readFourWords(gpa, into);
    else this.readable.readAt(0, bytesOf(into));
  }

  /** As `readFirstWords`, for any number of words. */
  readHeader(into: Uint32Array): void {
    const { gpa, length } = this.segments.at(0);
    if (length >= 4 * into.length) this.#plain.readWords(gpa, into);
    else this.readable.readAt(0, bytesOf(into));
  }

  /** Puts `words`, and `padding` zero bytes after them, at the start of the writable bytes, of which there are enough. */
  writeHeader(words: Uint32Array, padding: number): void {
    let index = 0;
    while (!(this.segments.at(index).flags & WRITE)) index++;
    const { gpa, length } = this.segments.at(index);
    const total = 4 * words.length + padding;
    if (length >= total) this.#plain.writePadded(gpa, words, padding);
    else this.writable.writeAt(0, Buffer.concat([bytesOf(words)], total));
  }

  /** The chain has a writable byte. */
  writeLastByte(value: number): void {
    let index = this.segments.count - 1;
    while (this.segments.at(index).length === 0) index--;
    const { gpa, length } = this.segments.at(index);
    this.#plain.writeU8(gpa + length - 1, value);
  }

  #rangesWith(writeFlag: number): PagedRange[] {
    const ranges: PagedRange[] = [];
    for (let index = 0; index < this.segments.count; index++) {
      const { gpa, length, flags } = this.segments.at(index);
      if ((flags & WRITE) === writeFlag) ranges.push(PagedRange.contiguous(gpa, length));
    }
    return ranges;
  }
}
