import type { Disk } from "@guestio/disk";
import type { BlockStore } from "./block-store.ts";

/** The most that one read of the source brings. Longer runs come in several at once. */
const MAX_FETCH = 2 ** 20;
/** The most bytes that are on their way from the source to the file. */
const BUDGET = 64 * 2 ** 20;

/** A run of blocks on its way. It stays in memory until it is durable in the file. */
export interface Fetch {
  readonly first: number;
  readonly end: number;
  readonly bytes: Promise<Uint8Array>;
  /** Settles when it is stored or has failed, and never rejects. */
  readonly done: Promise<void>;
}

/** Copies blocks from the source to the store. A block that is on its way is not asked for a second time. */
export class Fetches {
  readonly #source: Disk;
  readonly #store: BlockStore;
  readonly #size: number;
  readonly #blockSize: number;
  readonly #byBlock = new Map<number, Fetch>();

  constructor(source: Disk, store: BlockStore, size: number, blockSize: number) {
    this.#source = source;
    this.#store = store;
    this.#size = size;
    this.#blockSize = blockSize;
  }

  get hasRoom(): boolean {
    return this.#byBlock.size * this.#blockSize < BUDGET;
  }

  of(block: number): Fetch | undefined {
    return this.#byBlock.get(block);
  }

  /** Whether a block is neither stored nor on its way. */
  isMissing(block: number): boolean {
    return !this.#store.present.has(block) && !this.#byBlock.has(block);
  }

  /** Starts to fetch the missing blocks from `first` up to but not including `end`. */
  start(first: number, end: number): void {
    for (let from = first; from < end; ) {
      const limit = Math.min(end, from + Math.ceil(MAX_FETCH / this.#blockSize));
      let to = from;
      while (to < limit && this.isMissing(to)) to++;
      if (to > from) this.#startRun(from, to);
      from = Math.max(to, from + 1);
    }
  }

  /** Waits until the oldest fetch has ended. There may be none. */
  oldestDone(): Promise<void> | undefined {
    return this.#byBlock.values().next().value?.done;
  }

  async idle(): Promise<void> {
    while (this.#byBlock.size > 0) await this.oldestDone();
  }

  #startRun(first: number, end: number): void {
    const offset = first * this.#blockSize;
    const buffer = new Uint8Array((end - first) * this.#blockSize);
    const bytes = this.#source.read(offset, buffer.subarray(0, this.#size - offset)).then(() => buffer);
    const forget = () => {
      for (let block = first; block < end; block++) this.#byBlock.delete(block);
    };
    const done = bytes.then(() => this.#store.put(first, buffer)).then(forget, forget);
    const fetch = { first, end, bytes, done };
    for (let block = first; block < end; block++) this.#byBlock.set(block, fetch);
  }
}
