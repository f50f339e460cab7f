import { checkOptions, invalidArgument } from "@guestio/errors";
import { isPowerOfTwo } from "@guestio/guestmem";

const PAGE_SIZE = 4096;
const PAGE_BITS = PAGE_SIZE * 8;
/** Every page that was marked whole is this one, until a bit of it is cleared. */
const FULL = new Uint8Array(PAGE_SIZE).fill(0xff);
const EMPTY = new Uint8Array(PAGE_SIZE);

// QEMU's limits.
const MIN_GRANULARITY = 512;
const MAX_GRANULARITY = 2 ** 31;
export const MAX_BITMAP_BITS = 2 ** 32;

export interface DirtyRange {
  readonly offset: number;
  readonly length: number;
}

export interface DirtyBitmapOptions {
  /** The bytes that one bit stands for: a power of two from 512 to 2 GiB. The default is 64 KiB, or more above 256 TiB. */
  readonly granularity?: number | undefined;
}

export const isGranularity = (value: number): boolean =>
  isPowerOfTwo(value) && value >= MIN_GRANULARITY && value <= MAX_GRANULARITY;

function checkBytes(name: string, value: number): void {
  if (Number.isSafeInteger(value) && value >= 0) return;
  throw invalidArgument(`dirty bitmap: ${name} must be a number of bytes, not ${value}`);
}

/** Sets or clears the bits of a page from `first` to before `end`. */
function fillBits(page: Uint8Array, first: number, end: number, isSet: boolean): void {
  for (let bit = first; bit < end; ) {
    const count = Math.min(8 - (bit & 7), end - bit);
    const mask = ((1 << count) - 1) << (bit & 7);
    const byte = page[bit >> 3] as number;
    page[bit >> 3] = isSet ? byte | mask : byte & ~mask;
    bit += count;
  }
}

/** The first bit of a page, from `first` to before `end`, that is as asked, or else `end`. */
function findBit(page: Uint8Array, first: number, end: number, isSet: boolean): number {
  if (page === (isSet ? EMPTY : FULL)) return end;
  const flip = isSet ? 0 : 0xff;
  for (let bit = first; bit < end; bit = (bit | 7) + 1) {
    const rest = ((page[bit >> 3] as number) ^ flip) >> (bit & 7);
    if (rest !== 0) return Math.min(end, bit + 31 - Math.clz32(rest & -rest));
  }
  return end;
}

/**
 * Which parts of a disk have changed, in granules. It takes 4 KiB for each 32,768 granules that are partly dirty, and
 * next to nothing for the others. Whatever a range has beyond `size` is ignored.
 */
export class DirtyBitmap {
  readonly granularity: number;
  #size: number;
  /** A missing page is clean. No bit beyond the last granule is ever set. */
  readonly #pages = new Map<number, Uint8Array>();

  constructor(size: number, options: DirtyBitmapOptions = {}) {
    checkOptions("DirtyBitmap", options, ["granularity"]);
    checkBytes("size", size);
    const { granularity = 2 ** Math.max(16, Math.ceil(Math.log2(size / MAX_BITMAP_BITS))) } = options;
    if (!isGranularity(granularity)) {
      const allowed = `a power of two from ${MIN_GRANULARITY} to ${MAX_GRANULARITY}`;
      throw invalidArgument(`dirty bitmap: granularity must be ${allowed}, not ${granularity}`);
    }
    this.granularity = granularity;
    this.#size = size;
  }

  get size(): number {
    return this.#size;
  }

  get dirtyBytes(): number {
    let total = 0;
    for (const { length } of this.ranges()) total += length;
    return total;
  }

  /** Marks every granule that a range touches. */
  mark(offset: number, length: number): void {
    const end = this.#endOf(offset, length);
    if (offset < end) this.#fill(Math.floor(offset / this.granularity), Math.ceil(end / this.granularity), true);
  }

  /** Clears the granules that lie wholly in a range; by default all. */
  clear(offset = 0, length = this.#size): void {
    const end = this.#endOf(offset, length);
    const endBit = end === this.#size ? this.#bits : Math.floor(end / this.granularity);
    this.#fill(Math.ceil(offset / this.granularity), endBit, false);
  }

  /** The first dirty byte from `offset` on, or `end` if there is none before it. */
  nextDirty(offset: number, end = this.#size): number {
    return this.#find(offset, end, true) ?? end;
  }

  /** The first clean byte from `offset` on, or `end` if there is none before it. All beyond `size` is clean. */
  nextClean(offset: number, end = this.#size): number {
    return this.#find(offset, end, false) ?? Math.min(end, Math.max(offset, this.#size));
  }

  /** The dirty parts of a range, in order; by default of all. Changes ahead of the walk are seen. */
  *ranges(offset = 0, length = this.#size): Generator<DirtyRange, void> {
    const end = this.#endOf(offset, length);
    for (let start = this.nextDirty(offset, end); start < end; ) {
      const stop = this.nextClean(start, end);
      yield { offset: start, length: stop - start };
      start = this.nextDirty(stop, end);
    }
  }

  /** Marks all that is dirty in `other`, whatever its size and granularity. */
  merge(other: DirtyBitmap): void {
    if (!(other instanceof DirtyBitmap)) throw invalidArgument(`merge: it takes a DirtyBitmap, not ${String(other)}`);
    if (other.granularity === this.granularity && other.size === this.#size) {
      for (const [index, page] of other.#pages) this.mergeBytes(index * PAGE_SIZE, page);
    } else {
      for (const { offset, length } of other.ranges()) this.mark(offset, length);
    }
  }

  copy(): DirtyBitmap {
    const copy = new DirtyBitmap(this.#size, { granularity: this.granularity });
    copy.merge(this);
    return copy;
  }

  /** New granules are clean. */
  resize(size: number): void {
    checkBytes("size", size);
    const bits = this.#bits;
    this.#size = size;
    this.#fill(this.#bits, bits, false);
  }

  /** `length` bytes of the bits from byte `start` on, as qcow2 stores them: the first granule is the lowest bit. */
  toBytes(start: number, length: number): Uint8Array {
    checkBytes("start", start);
    checkBytes("length", length);
    const bytes = new Uint8Array(length);
    for (let done = 0; done < length; ) {
      const within = (start + done) % PAGE_SIZE;
      const page = this.#pages.get((start + done - within) / PAGE_SIZE);
      if (page) bytes.set(page.subarray(within, within + length - done), done);
      done += PAGE_SIZE - within;
    }
    return bytes;
  }

  /** Sets the bits that are set in `bytes`, which are as `toBytes` gives them. */
  mergeBytes(start: number, bytes: Uint8Array): void {
    checkBytes("start", start);
    for (let done = 0; done < bytes.length; ) {
      const within = (start + done) % PAGE_SIZE;
      const part = bytes.subarray(done, done + PAGE_SIZE - within);
      this.#mergePart((start + done - within) / PAGE_SIZE, within, part);
      done += part.length;
    }
    this.#fill(this.#bits, (start + bytes.length) * 8, false);
  }

  get #bits(): number {
    return Math.ceil(this.#size / this.granularity);
  }

  #endOf(offset: number, length: number): number {
    checkBytes("offset", offset);
    checkBytes("length", length);
    return Math.min(this.#size, offset + length);
  }

  #mergePart(index: number, within: number, part: Uint8Array): void {
    const page = this.#pages.get(index);
    if (page === FULL || Buffer.compare(part, EMPTY.subarray(0, part.length)) === 0) return;
    if (Buffer.compare(part, FULL) === 0) this.#pages.set(index, FULL);
    else if (page === undefined) this.#ownPage(index).set(part, within);
    else
      for (let at = 0; at < part.length; at++) page[within + at] = (page[within + at] as number) | (part[at] as number);
  }

  #fill(firstBit: number, endBit: number, isSet: boolean): void {
    for (let bit = firstBit; bit < endBit; ) {
      const index = Math.floor(bit / PAGE_BITS);
      const base = index * PAGE_BITS;
      const end = Math.min(endBit, base + PAGE_BITS);
      const page = this.#pages.get(index) ?? EMPTY;
      if (end - bit === PAGE_BITS) {
        if (isSet) this.#pages.set(index, FULL);
        else this.#pages.delete(index);
      } else if (page !== (isSet ? FULL : EMPTY)) {
        fillBits(page === FULL || page === EMPTY ? this.#ownPage(index) : page, bit - base, end - base, isSet);
      }
      bit = end;
    }
  }

  /** Replaces a shared or missing page with a copy that may be changed. */
  #ownPage(index: number): Uint8Array {
    const page = (this.#pages.get(index) ?? EMPTY).slice();
    this.#pages.set(index, page);
    return page;
  }

  #find(offset: number, end: number, isSet: boolean): number | undefined {
    checkBytes("offset", offset);
    checkBytes("end", end);
    const limit = Math.min(end, this.#size);
    const endBit = offset < limit ? Math.ceil(limit / this.granularity) : 0;
    for (let bit = Math.floor(offset / this.granularity); bit < endBit; ) {
      const index = Math.floor(bit / PAGE_BITS);
      const base = index * PAGE_BITS;
      const pageEnd = Math.min(endBit, base + PAGE_BITS);
      bit = base + findBit(this.#pages.get(index) ?? EMPTY, bit - base, pageEnd - base, isSet);
      if (bit < pageEnd) return Math.max(offset, bit * this.granularity);
    }
    return undefined;
  }
}
