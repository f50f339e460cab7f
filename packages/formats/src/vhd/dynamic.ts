import {
  type Completion,
  type DiskRequest,
  type ExtentsRequest,
  follow,
  forward,
  inParts,
  lengthOf,
  Mutex,
  movedTo,
  partOf,
  promiseOf,
  type RangeRequest,
  roundUp,
} from "@guestio/disk";
import { lastSectorOf } from "../detect.ts";
import { type ImageFile, viewOf } from "../image-file.ts";
import type { LoadedImage } from "../recovering-image.ts";
import { remainder, SECTOR_SIZE } from "../units.ts";
import { findBadBlocks, readBlockTable } from "./check.ts";
import { type BlockLayout, dynamicLayout, ENTRY_SIZE, NO_BLOCK, type VhdHeaders } from "./headers.ts";

/** Our blocks start on a page, so that a guest's aligned request is aligned in the file too. */
const DATA_ALIGNMENT = 4096;
const ENTRIES_PER_SECTOR = SECTOR_SIZE / ENTRY_SIZE;
/** An answer to an extents request may stop early, and this keeps one quick. */
const MAX_BLOCKS_PER_ANSWER = 4096;

/** Serves a dynamic VHD, whose blocks are added at the file's end as they are first written. */
export class DynamicVhd implements LoadedImage {
  readonly #file: ImageFile;
  readonly #layout: BlockLayout;
  readonly #footer: Uint8Array;
  /** Never ahead of the file's. */
  readonly #table: Uint32Array;
  /** 1 for a block whose bitmap is known to be full. Sectors that it leaves out hold zeroes, so reads ignore it. */
  readonly #isWritable: Uint8Array;
  readonly #mutex = new Mutex();
  /** The file's length without what a failure has added. The next block follows it. */
  #end: number;
  #endsInFooter: boolean;

  private constructor(file: ImageFile, layout: BlockLayout, headers: VhdHeaders, table: Uint32Array) {
    this.#file = file;
    this.#layout = layout;
    this.#footer = headers.footer;
    this.#endsInFooter = headers.endsInFooter;
    this.#end = file.length;
    this.#table = table;
    this.#isWritable = new Uint8Array(table.length);
  }

  static async open(file: ImageFile, headers: VhdHeaders, layout: BlockLayout): Promise<DynamicVhd> {
    const table = await readBlockTable(file, layout);
    if (!file.disk.readOnly) {
      const [problem] = findBadBlocks(layout, table, headers.endsInFooter ? lastSectorOf(file) : file.length).errors;
      if (problem) throw file.corrupt(problem);
    }
    return new DynamicVhd(file, layout, headers, table);
  }

  start(request: DiskRequest, completion: Completion): void {
    const { blockSize } = this.#layout;
    if (request.kind === "flush") follow(this.#file.flush(), completion);
    else if (request.kind === "resize") throw this.#file.unsupported("a VHD cannot be resized");
    else if (request.kind === "extents") follow(this.#pushRun(request), completion);
    else if (remainder(request.offset, blockSize) + lengthOf(request) <= blockSize)
      this.#startInBlock(request, completion);
    else follow(this.#serveByBlocks(request), completion);
  }

  /** Other programs look for the footer at the end alone, where a crash or a failure may have left none. */
  async close(): Promise<void> {
    const file = this.#file;
    if (this.#endsInFooter || file.disk.readOnly || !file.disk.supports("resize")) return;
    const { headerOffset, tableOffset, tableEntries, bitmapSize, blockSize } = this.#layout;
    const used = this.#table.reduce(
      (end, sector) => (sector === NO_BLOCK ? end : Math.max(end, sector * SECTOR_SIZE + bitmapSize + blockSize)),
      Math.max(headerOffset + dynamicLayout.size, tableOffset + tableEntries * ENTRY_SIZE),
    );
    await file.growTo(roundUp(used, SECTOR_SIZE) + SECTOR_SIZE);
    await file.writeBytes(lastSectorOf(file), this.#footer);
  }

  #startInBlock(request: RangeRequest, completion: Completion): void {
    const { blockSize, bitmapSize } = this.#layout;
    const index = Math.floor(request.offset / blockSize);
    const sector = this.#table[index] ?? NO_BLOCK;
    const start = sector * SECTOR_SIZE + bitmapSize;
    const needsBlock = request.kind === "write" || (request.kind === "writeZeroes" && request.keepAllocated);
    if (needsBlock && !this.#isWritable[index]) {
      follow(this.#serveFirstWrite(index, request), completion);
    } else if (sector === NO_BLOCK) {
      if (request.kind === "read") request.buffers.fillAt(0, 0);
      completion.resolve();
    } else if (start + blockSize > this.#file.length) {
      throw this.#cutShort(request.offset);
    } else {
      forward(this.#file.disk, movedTo(request, start + remainder(request.offset, blockSize)), completion);
    }
  }

  #serveByBlocks(request: RangeRequest): Promise<void> {
    const { blockSize } = this.#layout;
    const first = request.offset - remainder(request.offset, blockSize);
    return inParts(request.offset + lengthOf(request) - first, blockSize, (start, length) => {
      const part = partOf(request, Math.max(first + start, request.offset), first + start + length);
      return promiseOf((completion) => this.#startInBlock(part, completion));
    });
  }

  async #serveFirstWrite(index: number, request: RangeRequest): Promise<void> {
    await this.#mutex.run(() => this.#makeWritable(index));
    await promiseOf((completion) => this.#startInBlock(request, completion));
  }

  #cutShort(offset: number): Error {
    return this.#file.corrupt(`the block for offset ${offset} reaches beyond the file's end (was it cut short?)`);
  }

  #pushRun({ offset, length, runs }: ExtentsRequest): void {
    const { blockSize } = this.#layout;
    let index = Math.floor(offset / blockSize);
    const end = Math.min(Math.ceil((offset + length) / blockSize), index + MAX_BLOCKS_PER_ANSWER);
    const zero = this.#table[index] === NO_BLOCK;
    while (index < end && (this.#table[index] === NO_BLOCK) === zero) index++;
    runs.push({ length: index * blockSize - offset, allocated: !zero, zero });
  }

  async #makeWritable(index: number): Promise<void> {
    if (this.#isWritable[index]) return;
    const sector = this.#table[index] ?? NO_BLOCK;
    const full = new Uint8Array(this.#layout.bitmapSize).fill(0xff);
    if (sector === NO_BLOCK) await this.#addBlock(index, full);
    else if ((await this.#file.readBytes(sector * SECTOR_SIZE, full.length)).some((byte) => byte !== 0xff)) {
      await this.#file.writeBytes(sector * SECTOR_SIZE, full);
    }
    this.#isWritable[index] = 1;
  }

  /** The old footer is left where it is, in the gap before the bitmap. */
  async #addBlock(index: number, bitmap: Uint8Array): Promise<void> {
    const file = this.#file;
    if (file.staleness) throw file.staleness;
    const start = roundUp(this.#end + bitmap.length, DATA_ALIGNMENT);
    const end = start + this.#layout.blockSize;
    const sector = (start - bitmap.length) / SECTOR_SIZE;
    if (sector >= NO_BLOCK) throw file.full();
    const endedInFooter = this.#endsInFooter;
    let mayBeLinked = false;
    try {
      this.#endsInFooter = false;
      await file.growTo(end + SECTOR_SIZE);
      await file.writeBytes(lastSectorOf(file), this.#footer);
      await file.writeBytes(sector * SECTOR_SIZE, bitmap);
      // If the entry survived a crash and the file's new length did not, it would point beyond the end.
      await file.flush();
      mayBeLinked = true;
      await this.#setEntry(index, sector);
    } catch (error) {
      // Cutting the block off needs no space, and makes the old footer the last sector again.
      if (!(mayBeLinked && file.staleness)) await file.shrinkTo(this.#end).catch(() => {});
      this.#endsInFooter = endedInFooter && file.length === this.#end;
      throw error;
    }
    this.#end = file.length;
    this.#endsInFooter = true;
  }

  async #setEntry(index: number, sector: number): Promise<void> {
    const first = index - (index % ENTRIES_PER_SECTOR);
    const offset = this.#layout.tableOffset + first * ENTRY_SIZE;
    const before = await this.#file.readBytes(offset, SECTOR_SIZE);
    const entries = before.slice();
    viewOf(entries).setUint32((index - first) * ENTRY_SIZE, sector);
    await this.#file.replaceBytes(offset, before, entries);
    this.#table[index] = sector;
  }
}
