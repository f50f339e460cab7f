import { type Disk, RangeMap } from "@guestio/disk";

export const BITMAP_PAGE_SIZE = 4096;
export const SECTORS_PER_PAGE = BITMAP_PAGE_SIZE * 8;
const LOAD_SIZE = 2 ** 20;

const EMPTY = new Uint8Array(BITMAP_PAGE_SIZE);
/** Shared and never changed, so that zeroing a whole huge disk takes no memory for its bits. */
const FULL = new Uint8Array(BITMAP_PAGE_SIZE).fill(0xff);

const hasBit = (page: Uint8Array, bit: number) => (((page[bit >> 3] as number) >> (bit & 7)) & 1) === 1;

function setBits(page: Uint8Array, from: number, to: number): void {
  for (let bit = from; bit < to; ) {
    const count = Math.min(8 - (bit & 7), to - bit);
    page[bit >> 3] = (page[bit >> 3] as number) | (((1 << count) - 1) << (bit & 7));
    bit += count;
  }
}

/** The first bit from `from` on that is not `value`, or else `to`. */
function endOfBits(page: Uint8Array, from: number, to: number, value: boolean): number {
  if (page === (value ? FULL : EMPTY)) return to;
  const wholeByte = value ? 0xff : 0;
  let bit = from;
  while (bit < to && hasBit(page, bit) === value) bit += (bit & 7) === 0 && page[bit >> 3] === wholeByte ? 8 : 1;
  return Math.min(bit, to);
}

/** A set of sector numbers, as a bitmap that takes memory only for the pages in use. */
export class SectorSet {
  readonly #pages = new Map<number, Uint8Array>();
  /** The same pages in order, so that a search can leap over a run of empty or of full ones. */
  readonly #runs = new RangeMap<Uint8Array>();
  /** The pages that changed since they were last saved. */
  readonly unsaved = new Set<number>();

  has(sector: number): boolean {
    return hasBit(this.#page(Math.floor(sector / SECTORS_PER_PAGE)), sector % SECTORS_PER_PAGE);
  }

  hasAll(start: number, end: number): boolean {
    return this.has(start) && this.endOfRun(start, end) === end;
  }

  add(start: number, end: number): void {
    for (let index = Math.floor(start / SECTORS_PER_PAGE); index * SECTORS_PER_PAGE < end; index++) {
      const from = Math.max(start - index * SECTORS_PER_PAGE, 0);
      const to = Math.min(end - index * SECTORS_PER_PAGE, SECTORS_PER_PAGE);
      let page = this.#page(index);
      if (endOfBits(page, from, to, true) === to) continue;
      if (to - from === SECTORS_PER_PAGE) page = FULL;
      else if (page === EMPTY) page = new Uint8Array(BITMAP_PAGE_SIZE);
      if (page !== FULL) setBits(page, from, to);
      this.#put(index, page);
      this.unsaved.add(index);
    }
  }

  /** Where the run of sectors that are in the set, or not, as `start` is, ends. It looks no further than `end`. */
  endOfRun(start: number, end: number): number {
    const value = this.has(start);
    for (let index = Math.floor(start / SECTORS_PER_PAGE); index * SECTORS_PER_PAGE < end; ) {
      const first = index * SECTORS_PER_PAGE;
      const to = Math.min(end - first, SECTORS_PER_PAGE);
      const bit = endOfBits(this.#page(index), Math.max(start - first, 0), to, value);
      if (bit < to || first + to === end) return first + bit;
      index = this.#firstPageNotAll(value, index + 1);
    }
    return end;
  }

  /** The bits that one page has now, least significant first. They are for reading only. */
  snapshot(index: number): Uint8Array {
    const page = this.#page(index);
    return page === FULL ? FULL : page.slice();
  }

  load(index: number, page: Uint8Array): void {
    if (Buffer.compare(page, EMPTY) !== 0) this.#put(index, page.slice());
  }

  clear(): void {
    this.#pages.clear();
    this.#runs.delete(0, Number.POSITIVE_INFINITY);
    this.unsaved.clear();
  }

  #put(index: number, bits: Uint8Array): void {
    const page = bits[BITMAP_PAGE_SIZE - 1] === 0xff && Buffer.compare(bits, FULL) === 0 ? FULL : bits;
    if (this.#pages.get(index) === page) return;
    this.#pages.set(index, page);
    this.#runs.set(index, index + 1, page);
  }

  /** The first page from `index` on that has a bit other than `value`. */
  #firstPageNotAll(value: boolean, index: number): number {
    const run = this.#runs.first(index, Number.POSITIVE_INFINITY);
    if (!value) return run?.start ?? Number.POSITIVE_INFINITY;
    return run?.start === index && run.value === FULL ? run.end : index;
  }

  #page(index: number): Uint8Array {
    return this.#pages.get(index) ?? EMPTY;
  }
}

/** Gives each of `sets` the bits that `bitmap` stores, and reads none of its holes. */
export async function loadSectorSets(bitmap: Disk, ...sets: SectorSet[]): Promise<void> {
  const buffer = new Uint8Array(Math.min(LOAD_SIZE, bitmap.size));
  for (let offset = 0; offset < bitmap.size; offset += LOAD_SIZE) {
    const bytes = buffer.subarray(0, Math.min(LOAD_SIZE, bitmap.size - offset));
    if ((await bitmap.extents(offset, bytes.length)).every(({ zero }) => zero)) continue;
    await bitmap.read(offset, bytes);
    for (let at = 0; at < bytes.length; at += BITMAP_PAGE_SIZE) {
      for (const set of sets) set.load((offset + at) / BITMAP_PAGE_SIZE, bytes.subarray(at, at + BITMAP_PAGE_SIZE));
    }
  }
}
