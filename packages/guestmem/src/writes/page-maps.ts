import { allocateAligned, MAX_BUFFER_LENGTH } from "../aligned.ts";
import { PAGE_SIZE } from "../page.ts";

export const MAX_LOGS = 8;

const CLAIMED = 0;
const OPEN = 1;
const BOUNDS_START = 8;
/** A slot's bounds are the first byte that it covers, the end of those bytes, and where its page 0 starts. */
const [FROM, TO, ORIGIN, BOUNDS_PER_SLOT] = [0, 1, 2, 3];
const MAPS_START = PAGE_SIZE;
/** Has room for the largest buffer, even if that starts within a page. */
const MAP_LENGTH = MAX_BUFFER_LENGTH / PAGE_SIZE + PAGE_SIZE;
const TOTAL_LENGTH = MAPS_START + MAX_LOGS * MAP_LENGTH;

/** x86 keeps stores in order, so whoever sees a mark there also sees the bytes that were written before it. */
const ORDERS_STORES = process.arch === "x64";

/**
 * The written pages of one buffer, for each log that is open on it in any thread.
 *
 *     [ slots claimed | slots open | bounds of slot 0, 1 ... | map of slot 0 | map of slot 1 ... ]
 *
 * All of it is reserved at once, since a busy thread cannot be sent more, and takes no RAM until it is touched.
 * A page has a byte and not a bit, so that marking it is a plain store and not an atomic read-modify-write.
 */
export class PageMaps {
  readonly buffer: ArrayBufferLike;
  readonly #slots: Int32Array;
  readonly #bounds: Float64Array;
  readonly #bytes: Uint8Array;
  readonly #words: Int32Array;

  constructor(buffer: ArrayBufferLike = allocateAligned(TOTAL_LENGTH).buffer) {
    this.buffer = buffer;
    this.#slots = new Int32Array(buffer, 0, 2);
    this.#bounds = new Float64Array(buffer, BOUNDS_START, MAX_LOGS * BOUNDS_PER_SLOT);
    this.#bytes = new Uint8Array(buffer, MAPS_START, MAX_LOGS * MAP_LENGTH);
    this.#words = new Int32Array(buffer, MAPS_START, (MAX_LOGS * MAP_LENGTH) / 4);
  }

  /** Logs `length` bytes from `offset`, which start `skew` bytes into page 0. Gives the slot, if one is free. */
  open(offset: number, length: number, skew: number): number | undefined {
    for (let slot = 0; slot < MAX_LOGS; slot++) {
      if (Atomics.or(this.#slots, CLAIMED, 1 << slot) & (1 << slot)) continue;
      this.#bounds.set([offset, offset + length, offset - skew], slot * BOUNDS_PER_SLOT);
      this.take(slot); // The last log in this slot may have left marks.
      Atomics.or(this.#slots, OPEN, 1 << slot);
      return slot;
    }
    return undefined;
  }

  close(slot: number): void {
    Atomics.and(this.#slots, OPEN, ~(1 << slot));
    Atomics.and(this.#slots, CLAIMED, ~(1 << slot));
  }

  mark(offset: number, length: number): void {
    const bounds = this.#bounds;
    for (let open = this.#slots[OPEN] as number, slot = 0; open !== 0; open >>>= 1, slot++) {
      if ((open & 1) === 0) continue;
      const own = slot * BOUNDS_PER_SLOT;
      const from = Math.max(offset, bounds[own + FROM] as number);
      const to = Math.min(offset + length, bounds[own + TO] as number);
      if (from >= to) continue;
      const origin = bounds[own + ORIGIN] as number;
      const last = slot * MAP_LENGTH + Math.floor((to - 1 - origin) / PAGE_SIZE);
      for (let index = slot * MAP_LENGTH + Math.floor((from - origin) / PAGE_SIZE); index <= last; index++) {
        if (ORDERS_STORES) this.#bytes[index] = 1;
        else Atomics.store(this.#bytes, index, 1);
      }
    }
  }

  /** Clears the slot's marks, and gives their pages in order. */
  take(slot: number): number[] {
    const pages: number[] = [];
    const own = slot * BOUNDS_PER_SLOT;
    const count = Math.ceil(((this.#bounds[own + TO] as number) - (this.#bounds[own + ORIGIN] as number)) / PAGE_SIZE);
    const words = this.#words;
    for (let page = 0, index = (slot * MAP_LENGTH) / 4; page < count; page += 4, index++) {
      if (words[index] === 0) continue;
      for (let marks = Atomics.exchange(words, index, 0), next = page; marks !== 0; marks >>>= 8, next++) {
        if ((marks & 0xff) !== 0 && next < count) pages.push(next);
      }
    }
    return pages;
  }
}
