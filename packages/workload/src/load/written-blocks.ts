import { BlockSet } from "./block-set.ts";
import type { LoadFile } from "./load-file.ts";

type Block = readonly [file: LoadFile, index: number];

/** The blocks that have yet to be read back. */
export class WrittenBlocks {
  readonly #backlog: number;
  readonly #sets = new Map<LoadFile, BlockSet>();
  /** The latest ones are kept in a list, as `verify_backlog` would otherwise search a whole set for a few. */
  #recent: Block[] = [];
  #started = 0;

  /** A `backlog` of 0 is none. */
  constructor(backlog: number) {
    this.#backlog = backlog;
  }

  add({ file, index }: { readonly file: LoadFile; readonly index: number }): void {
    if (this.#recent.length < this.#backlog) this.#recent.push([file, index]);
    else this.#addToSet([file, index]);
  }

  /** Counts a write that has been started, and says whether it completes a backlog. */
  countTowardsBacklog(): boolean {
    return ++this.#started % this.#backlog === 0;
  }

  /** Those beyond `batch` wait for the end of the pass. */
  takeBacklog(batch = this.#backlog): Block[] {
    const blocks = this.#recent;
    this.#recent = [];
    for (const block of blocks.splice(batch)) this.#addToSet(block);
    return blocks;
  }

  /** File by file, in ascending order. */
  *takeAll(): Iterable<Block> {
    this.takeBacklog(0);
    for (const [file, set] of this.#sets) for (const index of set.drain()) yield [file, index];
  }

  #addToSet([file, index]: Block): void {
    if (!this.#sets.has(file)) this.#sets.set(file, new BlockSet(file.changes.blocks.count));
    this.#sets.get(file)?.add(index);
  }
}
