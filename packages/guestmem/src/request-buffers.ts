import { inspect } from "node:util";
import { checkOptions } from "@guestio/errors";
import { checkBytes, checkFlag, checkPart, wrongArgument } from "./arguments.ts";
import type { LockPurpose } from "./backing.ts";
import { MemoryReader, MemoryWriter } from "./cursors.ts";
import { MemoryError } from "./errors.ts";
import { addressMapOf, GuestMemory } from "./guest-memory.ts";
import { type LockedRange, lockSpans, tryLockSpans } from "./locked-range.ts";
import { PAGE_SIZE } from "./page.ts";
import { listOfRanges, PagedRange, startIfContiguous, totalLength } from "./paged-range.ts";
import { isPowerOfTwo } from "./rounding.ts";
import { firstAbove } from "./search.ts";
import type { Span } from "./span.ts";

const OWNER = "RequestBuffers";
const OPTIONS = ["writable"];
/** Options that need no checking. */
export const WRITABLE = { writable: true } as const;
export const NOT_WRITABLE = { writable: false } as const;
export const KERNEL_READS: LockPurpose = Object.freeze({ forWrite: false, forKernel: true });
export const KERNEL_WRITES: LockPurpose = Object.freeze({ forWrite: true, forKernel: true });

export interface RequestBuffersOptions {
  /** The device may write this memory, as a read from a disk does. Default: false. */
  readonly writable?: boolean | undefined;
}

/** Gives the address of buffers that are one run, and otherwise -1. A lock then need not walk ranges and pages. */
export let startIfOneRun: (buffers: RequestBuffers) => number;

/** The guest memory that one request names: ranges with any starts and ends, seen as one sequence of bytes. */
export class RequestBuffers {
  declare readonly memory: GuestMemory;
  declare readonly ranges: readonly PagedRange[];
  declare readonly length: number;
  declare readonly writable: boolean;
  /** Where each range ends in the sequence. It is made for the first slice of several ranges. */
  #ends: number[] | undefined;
  readonly #start: number;

  static {
    startIfOneRun = (buffers) => buffers.#start;
  }

  constructor(
    memory: GuestMemory,
    ranges: PagedRange | readonly PagedRange[],
    options: RequestBuffersOptions = NOT_WRITABLE,
  ) {
    if (!(memory instanceof GuestMemory)) throw wrongArgument(OWNER, "the memory", "a GuestMemory", memory);
    if (options !== WRITABLE && options !== NOT_WRITABLE) checkOptions(OWNER, options, OPTIONS);
    const { writable = false } = options;
    checkFlag(OWNER, "writable", writable);
    this.memory = memory;
    if (ranges instanceof PagedRange) {
      this.ranges = [ranges];
      this.length = ranges.length;
    } else {
      this.ranges = listOfRanges(OWNER, ranges).slice();
      this.length = totalLength(OWNER, this.ranges);
    }
    this.writable = writable;
    this.#start = this.ranges.length === 1 && this.length > 0 ? startIfContiguous(this.ranges[0] as PagedRange) : -1;
  }

  /** The caller's own bytes as buffers, without a copy. */
  static of(bytes: Uint8Array, options?: RequestBuffersOptions): RequestBuffers {
    checkBytes(OWNER, bytes);
    return new RequestBuffers(GuestMemory.wrap(bytes), PagedRange.contiguous(0, bytes.length), options);
  }

  get isEmpty(): boolean {
    return this.length === 0;
  }

  /** Whether the offset and length of each range, and the page size, are multiples of `alignment`. */
  isAligned(alignment: number): boolean {
    if (!isPowerOfTwo(alignment)) throw wrongArgument(OWNER, "the alignment", "a power of two", alignment);
    const fits = ({ offset, length }: PagedRange) => offset % alignment === 0 && length % alignment === 0;
    return alignment <= PAGE_SIZE && this.ranges.every(fits);
  }

  /** `length` bytes from `offset`, or the rest. */
  subrange(offset: number, length = this.length - offset): RequestBuffers {
    if (offset === 0 && length === this.length) return this;
    return new RequestBuffers(this.memory, this.#slice(offset, length), this.writable ? WRITABLE : NOT_WRITABLE);
  }

  /** Fills `into` with the bytes from `offset`. */
  readAt(offset: number, into: Uint8Array): void {
    checkBytes(OWNER, into);
    this.memory.readRange(this.#slice(offset, into.length), into);
  }

  writeAt(offset: number, bytes: Uint8Array): void {
    checkBytes(OWNER, bytes);
    this.#checkWritable("write");
    this.memory.writeRange(this.#slice(offset, bytes.length), bytes);
  }

  /** Sets `length` bytes from `offset`, or the rest, to the byte `value`. */
  fillAt(offset: number, value: number, length = this.length - offset): void {
    this.#checkWritable("fill");
    this.memory.fillRange(this.#slice(offset, length), value);
  }

  reader(): MemoryReader {
    return new MemoryReader(this.memory, this.length, (offset, length) => this.#slice(offset, length));
  }

  /** The writer has no room unless the buffers are writable. */
  writer(): MemoryWriter {
    const room = this.writable ? this.length : 0;
    return new MemoryWriter(this.memory, room, (offset, length) => this.#slice(offset, length));
  }

  /** Keeps the bytes where they are until `unlock`, for the kernel to read, or to write if `forWrite`. */
  lock(forWrite: boolean): LockedRange {
    return lockSpans(this.#spansToLock(forWrite), forWrite ? KERNEL_WRITES : KERNEL_READS);
  }

  /** As `lock`, but gives undefined if a backing has no mapping or can move, so that the caller can copy instead. */
  tryLock(forWrite: boolean): LockedRange | undefined {
    return tryLockSpans(this.#spansToLock(forWrite), forWrite ? KERNEL_WRITES : KERNEL_READS);
  }

  [Symbol.for("nodejs.util.inspect.custom")](): string {
    const { memory, length, writable, ranges } = this;
    return `RequestBuffers ${inspect({ memory: memory.name, length, writable, ranges }, { maxArrayLength: 8 })}`;
  }

  #spansToLock(forWrite: boolean): Span[] {
    checkFlag(OWNER, "forWrite", forWrite);
    if (forWrite) this.#checkWritable("lock");
    return addressMapOf(this.memory).spansOf(this.ranges, forWrite, "lock");
  }

  #checkWritable(operation: "write" | "fill" | "lock"): void {
    if (this.writable) return;
    const memoryName = this.memory.name;
    const problem = `${operation} failed: the buffers were not made with { writable: true }`;
    throw new MemoryError("MEMORY_READ_ONLY", `${memoryName}: ${problem}`, { memoryName, operation });
  }

  #slice(offset: number, length: number): PagedRange | readonly PagedRange[] {
    checkPart(OWNER, offset, length, this.length);
    const { ranges } = this;
    if (length === this.length) return ranges;
    if (ranges.length === 1) return (ranges[0] as PagedRange).subrange(offset, length);

    const ends = this.#ends ?? this.#findEnds();
    const parts: PagedRange[] = [];
    for (let index = firstAbove(ends, offset), done = 0; done < length; index++) {
      const range = ranges[index] as PagedRange;
      const rest = (ends[index] as number) - (offset + done);
      const part = Math.min(rest, length - done);
      if (part > 0) parts.push(part === range.length ? range : range.subrange(range.length - rest, part));
      done += part;
    }
    return parts;
  }

  #findEnds(): number[] {
    let end = 0;
    this.#ends = this.ranges.map(({ length }) => {
      end += length;
      return end;
    });
    return this.#ends;
  }
}
