import { coalesce, type Disk, DiskError, eachInFlight } from "@guestio/disk";
import { struct, u32le, u64le, utf8 } from "@guestio/layout";
import { slice } from "../slice.ts";
import type { ChangeStore } from "./overlay.ts";
import { BITMAP_PAGE_SIZE, SECTORS_PER_PAGE, SectorSet } from "./sector-set.ts";

const MAGIC = "guestio overlay";
const VERSION = 1;
const HEADER_SIZE = 4096;
const DATA_ALIGNMENT = 2 ** 20;
const LOAD_SIZE = 2 ** 20;

const header = struct("overlay header", {
  magic: utf8(16),
  version: u32le,
  sectorSize: u32le,
  size: u64le,
  /** Not 0 while the changes are being thrown away, so that a crash cannot bring back some of them. */
  clearing: u32le,
});

/** An overlay's file: a header, a bit for each sector that has changed, and a sparse image of those sectors. */
export class FileStore implements ChangeStore {
  readonly data: Disk;
  readonly changed = new SectorSet();
  /** Flushes never overlap, as one that finds nothing unsaved relies on the one before it. */
  readonly flush = coalesce(() => this.#save());
  readonly #file: Disk;
  readonly #bitmap: Disk;
  /** A `clear` failed halfway, and the next open would finish it, whatever was written since. */
  #isClearing = false;

  /** Sets `file` up for `base` if it is empty, and otherwise takes up the changes that it holds. */
  static async open(file: Disk, base: Disk): Promise<FileStore> {
    const bitmapSize = Math.ceil(base.size / base.sectorSize / SECTORS_PER_PAGE) * BITMAP_PAGE_SIZE;
    const dataStart = Math.ceil((HEADER_SIZE + bitmapSize) / DATA_ALIGNMENT) * DATA_ALIGNMENT;
    const isNew = file.size === 0;
    if (isNew) await file.resize(dataStart + base.size);
    const mustClear = !isNew && (await readHeader(file, base)).clearing !== 0;
    if (file.size < dataStart + base.size) {
      const problem = `the overlay was cut short: it has ${file.size} bytes and needs ${dataStart + base.size}`;
      throw new DiskError("DISK_CORRUPT", `${file.name}: ${problem}`);
    }
    const bitmap = slice(file, { start: HEADER_SIZE, size: bitmapSize, keepOpen: true });
    const store = new FileStore(file, bitmap, slice(file, { start: dataStart, size: base.size, keepOpen: true }));
    if (isNew) await store.#writeHeader({ clearing: 0 });
    else await (mustClear ? store.clear() : store.#loadBitmap());
    return store;
  }

  private constructor(file: Disk, bitmap: Disk, data: Disk) {
    this.#file = file;
    this.#bitmap = bitmap;
    this.data = data;
  }

  async #save(): Promise<void> {
    const { changed } = this;
    if (this.#isClearing) await this.#clearBitmap();
    // Unflushed writes land in any order, and a bit that outlived its data would hide the base behind zeroes.
    // So only the bits that were set before this flush are written, and after it.
    const pages = [...changed.unsaved].map((index) => ({ index, bits: changed.snapshot(index) }));
    changed.unsaved.clear();
    try {
      await this.#file.flush();
      if (pages.length === 0) return;
      await eachInFlight(pages, ({ index, bits }) => this.#bitmap.write(index * BITMAP_PAGE_SIZE, bits));
      await this.#file.flush();
    } catch (error) {
      for (const { index } of pages) changed.unsaved.add(index);
      throw error;
    }
  }

  async clear(): Promise<void> {
    this.changed.clear();
    await this.#clearBitmap();
    await this.data.discard(0, this.data.size);
  }

  async close(): Promise<void> {
    try {
      if (this.changed.unsaved.size > 0) await this.flush();
    } finally {
      await this.#file.close();
    }
  }

  async #clearBitmap(): Promise<void> {
    this.#isClearing = true;
    await this.#writeHeader({ clearing: 1 });
    await this.#bitmap.writeZeroes(0, this.#bitmap.size, { fua: true });
    await this.#writeHeader({ clearing: 0 });
    this.#isClearing = false;
  }

  async #writeHeader({ clearing }: { clearing: number }): Promise<void> {
    const { size, sectorSize } = this.data;
    const bytes = new Uint8Array(HEADER_SIZE);
    header.encode({ magic: MAGIC, version: VERSION, sectorSize, size: BigInt(size), clearing }, bytes);
    await this.#file.write(0, bytes, { fua: true });
  }

  async #loadBitmap(): Promise<void> {
    const buffer = new Uint8Array(LOAD_SIZE);
    for (let offset = 0; offset < this.#bitmap.size; offset += LOAD_SIZE) {
      const bytes = buffer.subarray(0, Math.min(LOAD_SIZE, this.#bitmap.size - offset));
      if ((await this.#bitmap.extents(offset, bytes.length)).every(({ zero }) => zero)) continue;
      await this.#bitmap.read(offset, bytes);
      for (let at = 0; at < bytes.length; at += BITMAP_PAGE_SIZE) {
        this.changed.load((offset + at) / BITMAP_PAGE_SIZE, bytes.subarray(at, at + BITMAP_PAGE_SIZE));
      }
    }
  }
}

async function readHeader(file: Disk, base: Disk) {
  const bytes = new Uint8Array(HEADER_SIZE);
  if (file.size >= HEADER_SIZE) await file.read(0, bytes);
  const fields = header.decode(bytes);
  if (fields.magic !== MAGIC) {
    throw new DiskError(
      "DISK_OPEN_FAILED",
      `${file.name}: it is not an overlay file; name one that does not exist yet`,
    );
  }
  if (fields.version !== VERSION) {
    throw new DiskError("DISK_UNSUPPORTED", `${file.name}: the overlay has version ${fields.version}, not ${VERSION}`);
  }
  if (fields.size !== BigInt(base.size) || fields.sectorSize !== base.sectorSize) {
    const made = `the overlay is for a base of ${fields.size} bytes in sectors of ${fields.sectorSize}`;
    const found = `${base.name} has ${base.size} in sectors of ${base.sectorSize}`;
    throw new DiskError("DISK_OPEN_FAILED", `${file.name}: ${made}, but ${found}`);
  }
  return fields;
}
