/** Fetches consecutive blocks, as one run of bytes. The last block of an object may be short. */
export type FetchBlocks = (first: number, count: number) => Promise<Uint8Array>;

/** Keeps the blocks that were used last. A block that is on its way is not asked for a second time. */
export class BlockCache {
  readonly #blockSize: number;
  readonly #capacity: number;
  readonly #fetch: FetchBlocks;
  /** In the order of their last use. */
  readonly #blocks = new Map<number, Promise<Uint8Array>>();

  constructor(blockSize: number, capacity: number, fetch: FetchBlocks) {
    this.#blockSize = blockSize;
    this.#capacity = capacity;
    this.#fetch = fetch;
  }

  /** The blocks from `first` up to but not including `end`. Neighbours that are missing come in one fetch. */
  get(first: number, end: number): Promise<Uint8Array>[] {
    const blocks: Promise<Uint8Array>[] = [];
    for (let index = first; index < end; index++) {
      if (!this.#blocks.has(index)) this.#fetchMissing(index, end);
      const block = this.#blocks.get(index) as Promise<Uint8Array>;
      this.#blocks.delete(index);
      this.#blocks.set(index, block);
      blocks.push(block);
    }
    // Finding a Map's first key steps over all that were deleted before it, which a hit should not pay for.
    if (this.#blocks.size > this.#capacity) this.#dropOldest();
    return blocks;
  }

  #dropOldest(): void {
    for (const oldest of this.#blocks.keys()) {
      if (this.#blocks.size <= this.#capacity) break;
      this.#blocks.delete(oldest);
    }
  }

  #fetchMissing(first: number, end: number): void {
    let count = 1;
    while (first + count < end && !this.#blocks.has(first + count)) count++;
    const fetched = this.#fetch(first, count);
    for (let part = 0; part < count; part++) {
      // A copy, as a view would keep the whole run in memory for as long as any one block of it.
      const block = fetched.then((bytes) => bytes.slice(part * this.#blockSize, (part + 1) * this.#blockSize));
      this.#blocks.set(first + part, block);
      block.catch(() => this.#blocks.get(first + part) === block && this.#blocks.delete(first + part));
    }
  }
}
