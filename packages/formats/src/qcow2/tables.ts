import { RangeLock, roundUp } from "@guestio/disk";
import type { Allocator } from "./allocator.ts";
import type { ClusterMap } from "./cluster-map.ts";
import { ENTRY_SIZE, setExclusive } from "./entries.ts";
import { MAX_L1_ENTRIES } from "./header.ts";
import type { WritableImage } from "./refcounts.ts";

/** Makes new L1 and L2 tables. */
export class Tables {
  readonly #image: WritableImage;
  readonly #map: ClusterMap;
  readonly #allocator: Allocator;
  /** Over the indexes of L1 entries. */
  readonly #lock = new RangeLock();

  constructor(image: WritableImage, map: ClusterMap, allocator: Allocator) {
    this.#image = image;
    this.#map = map;
    this.#allocator = allocator;
  }

  /** Sees to it that a guest offset has an L2 table that no snapshot shares. */
  async own(offset: number): Promise<void> {
    const table = await this.#map.tableOf(offset);
    if (table.offset !== 0 && table.isExclusive) return;
    await this.#lock.run(Math.floor(offset / this.#map.tableSpan), 1, "exclusive", () => this.#replaceL2(offset));
  }

  /** Moves the L1 table to where it has room for `entries`. */
  growL1(entries: number): Promise<void> {
    return this.#lock.run(0, MAX_L1_ENTRIES, "exclusive", async () => {
      const { file, header, editor } = this.#image;
      const old = { offset: header.l1Offset, length: header.l1Entries * ENTRY_SIZE };
      const table = new Uint8Array(roundUp(entries * ENTRY_SIZE, header.clusterSize));
      table.set(await file.readBytes(old.offset, old.length));
      const offset = await this.#allocator.takeAdjacent(table.length);
      await this.#adopt(offset, table.length, async () => {
        await file.writeBytes(offset, table);
        await editor.change({ l1Offset: offset, l1Entries: entries });
      });
      this.#abandon(old.offset, old.length);
    });
  }

  async #replaceL2(guestOffset: number): Promise<void> {
    const { file, header } = this.#image;
    const old = await this.#map.tableOf(guestOffset);
    if (old.offset !== 0 && old.isExclusive) return;
    for (const { offset, length } of await this.#allocator.take(header.clusterSize)) {
      await this.#adopt(offset, length, async () => {
        if (old.offset !== 0) {
          // A snapshot has counted each data cluster too, so the copy changes none of their refcounts.
          await file.writeBytes(offset, await file.readBytes(old.offset, length));
          await file.flush();
        }
        const entry = this.#map.l1EntryOf(guestOffset);
        await this.#map.cache.update(entry, ENTRY_SIZE, (view, at) => setExclusive(view, at, offset));
      });
      if (old.offset !== 0) this.#abandon(old.offset, length);
    }
  }

  /** Makes clusters a table, which `link` fills and points to. */
  async #adopt(offset: number, length: number, link: () => Promise<void>): Promise<void> {
    this.#image.metadata.add(offset, length);
    this.#map.cache.forget(offset, length);
    try {
      await link();
    } catch (error) {
      // Unless the file is stale, nothing points to the table.
      if (!this.#image.file.staleness) {
        this.#image.metadata.remove(offset, length);
        this.#allocator.giveBack([{ offset, length }]);
      }
      throw error;
    }
  }

  #abandon(offset: number, length: number): void {
    this.#image.metadata.remove(offset, length);
    this.#allocator.retire(offset, length);
  }
}
