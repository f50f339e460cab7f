import { BitmapSet, type BitmapStorage, roundUp } from "@guestio/disk";
import type { ImageFile } from "../../image-file.ts";
import { SECTOR_SIZE } from "../../units.ts";
import type { Allocator } from "../allocator.ts";
import type { Qcow2Header } from "../header.ts";
import { MetadataClusters } from "../metadata-clusters.ts";
import type { WritableImage } from "../refcounts.ts";
import { markedInUse, tableEntriesFor } from "./directory.ts";
import { BitmapBudget } from "./limits.ts";
import { findBitmaps, readBits, type StoredBitmap } from "./load.ts";
import { BitmapTransaction } from "./transaction.ts";

const READ_ONLY: BitmapStorage = { readOnly: true, checkRoom() {}, async update() {} };

export async function readOnlyBitmaps(file: ImageFile, header: Qcow2Header): Promise<BitmapSet> {
  const found = await findBitmaps(file, header, new MetadataClusters(file, header, [], []));
  return new BitmapSet(file.disk.name, header.size, READ_ONLY, await readBits(file, header, found ?? []));
}

/**
 * Keeps the bitmaps of an image that is open for writing. Calls that return a promise must not overlap.
 *
 *     stored --load--> in memory --markInUse--> changing --store--> stored
 *
 * While the bits change they are only in memory, and the file says so, durably. A crash thus leaves them inconsistent.
 */
export class BitmapKeeper {
  /** It outlasts a reload of the image. An image that has no bitmaps has none until it is asked for. */
  set: BitmapSet | undefined;
  readonly #image: WritableImage;
  readonly #allocator: Allocator;
  readonly #update: () => Promise<void>;
  readonly #flushFailures: number;
  #finding: ReturnType<typeof findBitmaps> | undefined;
  /** What the file's directory lists, from `markInUse` on. */
  #stored: readonly StoredBitmap[] = [];
  #mustStore = false;
  /** Shared with the keepers before this one, as the set was made by the first. */
  readonly #latest: { keeper: BitmapKeeper };

  /** `update` calls `updateDirectory` on whichever keeper is the image's by then. */
  constructor(image: WritableImage, allocator: Allocator, update: () => Promise<void>, previous?: BitmapKeeper) {
    this.#image = image;
    this.#allocator = allocator;
    this.#update = update;
    this.#flushFailures = image.file.flushes.failures;
    this.#latest = Object.assign(previous ? previous.#latest : {}, { keeper: this });
    if (previous === undefined) return;
    this.set = previous.set;
    this.#mustStore = previous.#mustStore;
    this.followSize();
    // The writes that a failed flush has lost may be older than a bitmap, and losing them is a change too.
    if (previous.#flushFailures !== this.#flushFailures) this.set?.mark(0, image.header.size);
  }

  followSize(): void {
    this.set?.resize(this.#image.header.size);
  }

  async load(): Promise<BitmapSet> {
    const { file, header } = this.#image;
    const storage: BitmapStorage = {
      readOnly: false,
      checkRoom: (granularity) => this.#latest.keeper.checkRoom(undefined, granularity),
      update: this.#update,
    };
    if (this.set) return this.set;
    const bitmaps = await readBits(file, header, (await this.#find()) ?? []);
    this.set = new BitmapSet(file.disk.name, header.size, storage, bitmaps);
    return this.set;
  }

  /** Throws unless the bitmaps, and one more if a granularity is `added`, can be kept for a disk of `size` bytes. */
  checkRoom(size = this.#image.header.size, added?: number): void {
    const { file, header } = this.#image;
    const kept = [...(this.set?.byName.values() ?? [])].filter(({ bits }) => bits);
    const budget = new BitmapBudget(header.clusterSize);
    for (const granularity of [...kept.map((bitmap) => bitmap.granularity), ...(added ? [added] : [])]) {
      const limit =
        size === 0
          ? "an empty disk can have none"
          : budget.take(tableEntriesFor(size, granularity, header.clusterSize));
      if (limit) throw file.unsupported(`there is no room for the dirty bitmaps of ${size} bytes, as ${limit}`);
    }
  }

  /** It comes before any change, and takes no space. Gives false if the image has no bitmaps that can be kept. */
  async markInUse(): Promise<boolean> {
    const { file, header } = this.#image;
    const found = header.bitmaps && (await this.#find());
    if (!header.bitmaps || !found?.length) return false;
    await this.load();
    this.#mustStore = true;
    const stored = found.map(({ entry, spans }) => ({ entry: markedInUse(entry), spans }));
    const { offset, length } = header.bitmaps;
    const before = await file.readBytes(offset, roundUp(length, SECTOR_SIZE));
    const after = before.slice();
    after.set(Buffer.concat(stored.map(({ entry }) => entry.bytes)));
    // Flags that read as set are written too, as they may be from a write that a failed flush has lost.
    await file.replaceBytes(offset, before, after);
    await file.flush();
    this.#stored = stored;
    return true;
  }

  /** Lists in the file the names that the set has now. It comes after `markInUse`. */
  async updateDirectory(): Promise<void> {
    this.#mustStore = true;
    const names = this.set?.byName ?? new Map();
    if (names.size === this.#stored.length && this.#stored.every(({ entry }) => names.has(entry.name))) return;
    await this.#rewrite(false);
  }

  get mustStore(): boolean {
    return this.#mustStore;
  }

  /** Writes the bits, and marks them as no longer in use. It comes after `markInUse`, and after the last change. */
  async store(): Promise<void> {
    const bitmaps = [...(this.set?.byName.values() ?? [])];
    if (bitmaps.some(({ bits }) => bits) || bitmaps.length !== this.#stored.length) await this.#rewrite(true);
  }

  async #rewrite(withBits: boolean): Promise<void> {
    const stored = new Map(this.#stored.map((bitmap) => [bitmap.entry.name, bitmap]));
    const wanted = [...(this.set?.byName ?? [])];
    const transaction = new BitmapTransaction(this.#image, this.#allocator);
    this.#stored = await transaction.commit(this.#stored, async () => {
      const next: StoredBitmap[] = [];
      for (const [name, { granularity, enabled, bits }] of wanted) {
        const old = stored.get(name);
        if (old && !(bits && withBits)) next.push(old);
        else if (bits)
          next.push(await transaction.writeBitmap(name, granularity, enabled, withBits ? bits : undefined));
      }
      return next;
    });
  }

  #find(): ReturnType<typeof findBitmaps> {
    const { file, header, metadata } = this.#image;
    this.#finding ??= findBitmaps(file, header, metadata).catch((error) => {
      this.#finding = undefined;
      throw error;
    });
    return this.#finding;
  }
}
