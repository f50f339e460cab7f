import { type DirtyBitmap, eachInFlight, roundUp } from "@guestio/disk";
import { viewOf } from "../../image-file.ts";
import { SECTOR_SIZE } from "../../units.ts";
import type { Allocator } from "../allocator.ts";
import { ENTRY_SIZE, setOffset } from "../entries.ts";
import type { Span, WritableImage } from "../refcounts.ts";
import { encodeEntry, tableEntriesFor } from "./directory.ts";
import type { StoredBitmap } from "./load.ts";

/**
 * Replaces an image's bitmaps. All that is new goes to fresh clusters, and then one write of the header points to it.
 * So a crash leaves the old directory or the new one, and at worst leaks clusters.
 */
export class BitmapTransaction {
  readonly #image: WritableImage;
  readonly #allocator: Allocator;
  readonly #taken: Span[] = [];

  constructor(image: WritableImage, allocator: Allocator) {
    this.#image = image;
    this.#allocator = allocator;
  }

  /** Makes what `build` gives the image's bitmaps, and frees what only `before` had. */
  async commit(before: readonly StoredBitmap[], build: () => Promise<StoredBitmap[]>): Promise<StoredBitmap[]> {
    const { file, header, editor, metadata } = this.#image;
    const oldDirectory = header.bitmaps;
    let after: StoredBitmap[];
    try {
      after = await build();
      const directory = Buffer.concat(after.map(({ entry }) => entry.bytes));
      const { length } = directory;
      await editor.setBitmaps(length === 0 ? undefined : { count: after.length, ...(await this.#write(directory)) });
    } catch (error) {
      // Unless the file is stale, nothing points to the new clusters.
      if (!file.staleness) this.#allocator.giveBack(this.#taken);
      throw error;
    }
    for (const { offset, length } of this.#taken) metadata.add(offset, length);
    const kept = new Set(after);
    const dropped = before.flatMap((bitmap) => (kept.has(bitmap) ? [] : bitmap.spans));
    for (const { offset, length } of oldDirectory ? [oldDirectory, ...dropped] : dropped) {
      metadata.remove(offset, length);
      this.#allocator.retire(offset, length);
    }
    return after;
  }

  /** Without `bits`, it only holds the name, and is marked as in use. Clusters that are all clean are left out. */
  async writeBitmap(name: string, granularity: number, auto: boolean, bits?: DirtyBitmap): Promise<StoredBitmap> {
    const { size, clusterSize } = this.#image.header;
    const tableEntries = tableEntriesFor(size, granularity, clusterSize);
    const table = new Uint8Array(tableEntries * ENTRY_SIZE);
    const spans: Span[] = [];
    if (bits) {
      await eachInFlight(dirtyClustersOf(bits, clusterSize), async (index) => {
        const span = await this.#write(bits.toBytes(index * clusterSize, clusterSize));
        setOffset(viewOf(table), index * ENTRY_SIZE, span.offset);
        spans.push(span);
      });
    }
    const place = await this.#write(table);
    const entry = encodeEntry({ name, granularity, auto, inUse: !bits, tableOffset: place.offset, tableEntries });
    return { entry, spans: [place, ...spans] };
  }

  async #write(bytes: Uint8Array): Promise<Span> {
    const { file, header } = this.#image;
    const length = roundUp(bytes.length, header.clusterSize);
    const [span] =
      length === header.clusterSize
        ? await this.#allocator.take(length)
        : [{ offset: await this.#allocator.takeAdjacent(length), length }];
    const { offset } = span as Span;
    this.#taken.push({ offset, length });
    await file.writeBytes(offset, Buffer.concat([bytes], roundUp(bytes.length, SECTOR_SIZE)));
    return { offset, length: bytes.length };
  }
}

function* dirtyClustersOf(bits: DirtyBitmap, clusterSize: number): Generator<number> {
  const covered = clusterSize * 8 * bits.granularity;
  for (let offset = bits.nextDirty(0); offset < bits.size; ) {
    const index = Math.floor(offset / covered);
    yield index;
    offset = bits.nextDirty(Math.min(bits.size, (index + 1) * covered));
  }
}
