import {
  type Completion,
  coalesce,
  type Disk,
  DiskError,
  eachInFlight,
  follow,
  forward,
  InFlight,
  inParts,
  lengthOf,
  promiseOf,
} from "@guestio/disk";
import { BouncePool, type RequestBuffers } from "@guestio/guestmem";
import { struct, u32le, u64le, utf8 } from "@guestio/layout";
import { BITMAP_PAGE_SIZE, loadSectorSets, SECTORS_PER_PAGE, SectorSet } from "../sector-set.ts";
import { slice } from "../slice.ts";
import { DEFAULT_SLOTS, Journal } from "./journal.ts";
import type { ChangeRequest, ChangeStore } from "./overlay.ts";
import { zeroRunsOf } from "./zero-runs.ts";

const MAGIC = "guestio overlay";
/** Only an overlay that has grown has the second, so that any other still opens in releases that know the first. */
const Version = { plain: 1, grown: 2 };
const HEADER_SIZE = 4096;
const DATA_ALIGNMENT = 2 ** 20;
const BOUNCE_BUDGET = 8 * 2 ** 20;

const header = struct("overlay header", {
  magic: utf8(16),
  version: u32le,
  sectorSize: u32le,
  size: u64le,
  /** Not 0 while the changes are being thrown away, so that a crash cannot bring back some of them. */
  clearing: u32le,
  /** From version 2 on. What lies between `size` and this is always in the file, and has no bits. */
  grownSize: u64le,
});

interface Layout {
  readonly dataStart: number;
  readonly size: number;
  readonly baseSize: number;
}

/**
 * An overlay's file: a header, a bit for each sector that has changed, and a sparse image of those sectors. While it
 * is being written, a journal follows, which stands in for the bits until a flush has saved them.
 *
 * It relies on a file's flush failing for good once it has failed. So no flush here can hide a loss from a later one,
 * or save a bit whose data is gone.
 */
export class FileStore implements ChangeStore {
  data: Disk;
  readonly baseSize: number;
  readonly grow: ChangeStore["grow"];
  readonly changed = new SectorSet();
  /** Flushes never overlap, as one that finds nothing unsaved relies on the one before it. */
  readonly flush = coalesce(() => this.#save());
  readonly #file: Disk;
  readonly #bitmap: Disk;
  readonly #dataStart: number;
  /** The changed sectors whose bits are in the file. */
  readonly #saved = new SectorSet();
  readonly #journal: Journal;
  /** The changes that have a record, and are not yet in `changed`. */
  readonly #recorded = new InFlight();
  readonly #pool = new BouncePool({ budget: BOUNCE_BUDGET });
  #bytesCopied = 0;
  #emptying: Promise<void> | undefined;
  /** A `clear` failed halfway, and the next open would finish it, whatever was written since. */
  #isClearing = false;
  /** A header with another size may have landed, and it would put the journal elsewhere. */
  #isSizeInDoubt = false;

  /** Sets `file` up for `base` if it is empty, and otherwise takes up the changes that it holds. */
  static async open(file: Disk, base: Disk, journalSlots = DEFAULT_SLOTS): Promise<FileStore> {
    const bitmapSize = Math.ceil(base.size / base.sectorSize / SECTORS_PER_PAGE) * BITMAP_PAGE_SIZE;
    const dataStart = Math.ceil((HEADER_SIZE + bitmapSize) / DATA_ALIGNMENT) * DATA_ALIGNMENT;
    // A first open that failed, or was killed, may have given the file its length and nothing else.
    const isNew = file.size === 0 || (file.size === dataStart + base.size && (await isBlank(file)));
    if (file.size === 0) await file.resize(dataStart + base.size);
    const { clearing, size } = isNew ? { clearing: 0, size: base.size } : await readHeader(file, base);
    if (file.size < dataStart + size) {
      const problem = `the overlay was cut short: it has ${file.size} bytes and needs ${dataStart + size}`;
      throw new DiskError("DISK_CORRUPT", `${file.name}: ${problem}`);
    }
    const bitmap = slice(file, { start: HEADER_SIZE, size: bitmapSize, keepOpen: true });
    const journal = new Journal(file, dataStart + size, journalSlots);
    const store = new FileStore(file, bitmap, { dataStart, size, baseSize: base.size }, journal);
    // A process that ended while it grew the overlay may have left a header that is not durable, with either size.
    if (size > base.size) await file.flush();
    store.#isSizeInDoubt = journal.exists && file.supports("resize");
    if (isNew) await store.#writeHeader({ clearing: 0 });
    else await (clearing !== 0 ? store.clear() : store.#load());
    return store;
  }

  private constructor(file: Disk, bitmap: Disk, { dataStart, size, baseSize }: Layout, journal: Journal) {
    this.#file = file;
    this.#bitmap = bitmap;
    this.#dataStart = dataStart;
    this.data = this.#dataUpTo(size);
    this.baseSize = baseSize;
    this.grow = file.supports("resize") ? (grown) => this.#grow(grown) : undefined;
    this.#journal = journal;
  }

  get bytesBounced(): number {
    return this.#file.counters.bytesBounced + this.#bytesCopied;
  }

  change(request: ChangeRequest, completion: Completion): void {
    const { offset } = request;
    const { sectorSize } = this.data;
    if (this.#saved.hasAll(offset / sectorSize, (offset + lengthOf(request)) / sectorSize)) {
      forward(this.data, request, completion);
    } else if (!this.#file.supports("resize")) {
      // A device has no room for a journal.
      follow(this.#store(request).then(this.flush), completion);
    } else if (request.kind === "write") {
      follow(this.#writeWithRecords(offset, request.buffers), completion);
    } else {
      follow(this.#storeAfter(this.#journal.describeZeroes(offset, request.length), request), completion);
    }
  }

  /** The guest can change its pages at any time, so the checksums and the file both get one copy of them. */
  #writeWithRecords(offset: number, buffers: RequestBuffers): Promise<void> {
    return inParts(buffers.length, this.#journal.maxWrite, (start, length) =>
      this.#pool.inPieces(length, (copy) => {
        buffers.readAt(start, copy.bytes);
        this.#bytesCopied += length;
        const records = this.#journal.describeWrite(offset + start, copy.bytes);
        return this.#storeAfter(records, { kind: "write", offset: offset + start, buffers: copy.buffers });
      }),
    );
  }

  /** The records come first. If the data did, a kill between the two would lose an earlier write to the same sectors. */
  async #storeAfter(records: Uint8Array, request: ChangeRequest): Promise<void> {
    while (!this.#journal.hasRoomFor(records)) {
      this.#emptying ??= this.#emptyJournal().finally(() => {
        this.#emptying = undefined;
      });
      await this.#emptying;
    }
    const leave = this.#recorded.enter();
    try {
      await this.#journal.append(records);
      await this.#store(request);
    } finally {
      leave();
    }
  }

  async #store(request: ChangeRequest): Promise<void> {
    const { sectorSize } = this.data;
    await promiseOf((completion) => forward(this.data, request, completion));
    this.changed.add(request.offset / sectorSize, (request.offset + lengthOf(request)) / sectorSize);
  }

  async #emptyJournal(): Promise<void> {
    this.#journal.stop();
    await this.#recorded.settled();
    if (this.#journal.exists || this.#isClearing) await this.flush();
    if (this.#isSizeInDoubt) await this.#writeHeader({ clearing: 0 });
    await this.#journal.restart();
  }

  /** The journal makes way, durably, before the header calls its place data. Until then the new space is an empty journal. */
  async #grow(size: number): Promise<void> {
    await this.flush();
    await this.#removeJournal();
    await this.#file.flush();
    await this.#file.resize(this.#dataStart + size);
    await this.#file.flush();
    await this.#writeHeader({ clearing: 0, size });
    this.#journal.moveTo(this.#dataStart + size);
    this.data = this.#dataUpTo(size);
  }

  #dataUpTo(size: number): Disk {
    return slice(this.#file, { start: this.#dataStart, size, keepOpen: true });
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
      for (const { index, bits } of pages) this.#saved.load(index, bits);
    } catch (error) {
      for (const { index } of pages) changed.unsaved.add(index);
      throw error;
    }
  }

  async clear(): Promise<void> {
    this.changed.clear();
    this.#saved.clear();
    this.#journal.stop();
    await this.#clearBitmap();
    await this.data.discard(0, this.baseSize);
  }

  async close(): Promise<void> {
    try {
      if (this.changed.unsaved.size > 0 || this.#isClearing) await this.flush();
      await this.#removeJournal();
    } finally {
      await this.#file.close();
    }
  }

  async #clearBitmap(): Promise<void> {
    this.#isClearing = true;
    await this.#writeHeader({ clearing: 1 });
    await this.#removeJournal();
    await this.#bitmap.writeZeroes(0, this.#bitmap.size);
    if (this.data.size > this.baseSize) await this.data.writeZeroes(this.baseSize, this.data.size - this.baseSize);
    await this.#file.flush();
    await this.#writeHeader({ clearing: 0 });
    this.#isClearing = false;
  }

  async #removeJournal(): Promise<void> {
    this.#journal.stop();
    if (this.#isSizeInDoubt) await this.#writeHeader({ clearing: this.#isClearing ? 1 : 0 });
    if (this.#file.supports("resize")) await this.#journal.remove();
  }

  async #writeHeader({ clearing, size = this.data.size }: { clearing: number; size?: number }): Promise<void> {
    const hasGrown = size > this.baseSize;
    const bytes = header.encode(
      {
        magic: MAGIC,
        version: hasGrown ? Version.grown : Version.plain,
        sectorSize: this.data.sectorSize,
        size: BigInt(this.baseSize),
        clearing,
        grownSize: BigInt(hasGrown ? size : 0),
      },
      new Uint8Array(HEADER_SIZE),
    );
    this.#isSizeInDoubt ||= size !== this.data.size;
    await this.#file.write(0, bytes, { fua: true });
    this.#isSizeInDoubt = false;
  }

  async #load(): Promise<void> {
    await loadSectorSets(this.#bitmap, this.changed, this.#saved);
    if (this.#file.supports("resize") && this.#journal.exists)
      await this.#journal.replay(this.#dataUpTo(this.baseSize), this.changed);
  }
}

async function isBlank(file: Disk): Promise<boolean> {
  const start = new Uint8Array(HEADER_SIZE);
  await file.read(0, start);
  if (start.some((byte) => byte !== 0)) return false;
  let end = 0;
  for await (const run of zeroRunsOf(file, 0, file.size)) {
    if (run.start !== end) return false;
    end = run.end;
  }
  return end === file.size;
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
  if (fields.version !== Version.plain && fields.version !== Version.grown) {
    throw new DiskError("DISK_UNSUPPORTED", `${file.name}: the overlay has version ${fields.version}, not 1 or 2`);
  }
  if (fields.size !== BigInt(base.size) || fields.sectorSize !== base.sectorSize) {
    const made = `the overlay is for a base of ${fields.size} bytes in sectors of ${fields.sectorSize}`;
    const found = `${base.name} has ${base.size} in sectors of ${base.sectorSize}`;
    throw new DiskError("DISK_OPEN_FAILED", `${file.name}: ${made}, but ${found}`);
  }
  const size = fields.version === Version.grown ? Number(fields.grownSize) : base.size;
  if (size < base.size || size % base.sectorSize !== 0) {
    throw new DiskError("DISK_CORRUPT", `${file.name}: an overlay of ${base.size} bytes cannot have grown to ${size}`);
  }
  return { clearing: fields.clearing, size };
}
