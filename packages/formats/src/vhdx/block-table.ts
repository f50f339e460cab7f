import { roundDown, roundUp } from "@guestio/disk";
import { ErrorList } from "../check-report.ts";
import { type ImageFile, viewOf } from "../image-file.ts";
import { type Run, runInFile } from "../mapped-reader.ts";
import { remainder } from "../units.ts";
import { MiB } from "./header.ts";
import { PAGE_SIZE } from "./log-entry.ts";
import type { PageChange } from "./log-writer.ts";
import type { Metadata } from "./metadata.ts";

/** The table is kept in memory, and this makes it 32 MiB. It is enough for the largest image in blocks of 16 MiB. */
export const MAX_BLOCKS = 2 ** 22;

const ENTRY_SIZE = 8;
const SECTORS_PER_CHUNK = 2 ** 23;
/** The states below this one (not present, undefined, zero, unmapped, and an early "unmapped") read as zeroes. */
const FULLY_PRESENT = 6;
const MAX_BLOCKS_PER_RUN = 4096;

type Shape = Pick<Metadata, "size" | "blockSize" | "sectorSize">;

export const blockCountOf = ({ size, blockSize }: Shape): number => Math.ceil(size / blockSize);

/** After each chunk of blocks the table has an entry for a sector bitmap, which only a differencing image uses (2.5). */
export const entryOffsetOf = ({ blockSize, sectorSize }: Shape, block: number): number =>
  (block + Math.floor((block * blockSize) / (SECTORS_PER_CHUNK * sectorSize))) * ENTRY_SIZE;

/** In whole pages. */
export const tableLengthOf = (shape: Shape): number =>
  roundUp(entryOffsetOf(shape, Math.max(0, blockCountOf(shape) - 1)) + ENTRY_SIZE, PAGE_SIZE);

export function markPresent(table: Uint8Array, entryOffset: number, blockOffset: number): void {
  viewOf(table).setBigUint64(entryOffset, BigInt(blockOffset + FULLY_PRESENT), true);
}

/** The block allocation table of a fixed or dynamic image. It never shows a block that a crash could take away. */
export class BlockTable {
  readonly #file: ImageFile;
  readonly #metadata: Metadata;
  readonly #bytes: Uint8Array;
  readonly #view: DataView;

  private constructor(file: ImageFile, metadata: Metadata, bytes: Uint8Array) {
    this.#file = file;
    this.#metadata = metadata;
    this.#bytes = bytes;
    this.#view = viewOf(bytes);
  }

  static async read(file: ImageFile, metadata: Metadata): Promise<BlockTable> {
    if (metadata.type === "differencing") throw file.unsupported("a differencing VHDX is not supported");
    const count = blockCountOf(metadata);
    if (count > MAX_BLOCKS) throw file.unsupported(`a VHDX may have ${MAX_BLOCKS} blocks, but this has ${count}`);
    const length = tableLengthOf(metadata);
    if (length > metadata.bat.length) throw file.corrupt(`the BAT is too short for ${count} blocks`);
    return new BlockTable(file, metadata, await file.readBytes(metadata.bat.offset, length));
  }

  /** Where a block is in the file, or undefined if it reads as zeroes. */
  offsetOf(block: number): number | undefined {
    const state = this.#stateOf(block);
    if (state < FULLY_PRESENT) return undefined;
    const offset = this.#placeOf(block);
    if (state > FULLY_PRESENT || offset === 0)
      throw this.#file.corrupt(`the BAT's entry for block ${block} is invalid`);
    return offset;
  }

  /** `file` is what the image is read from, which changes once its log is replayed. */
  locate(file: ImageFile, offset: number, length: number): Run {
    const { blockSize } = this.#metadata;
    const block = Math.floor(offset / blockSize);
    const within = remainder(offset, blockSize);
    const start = this.offsetOf(block);
    let reach = blockSize - within;
    if (start !== undefined) return runInFile(file, "delegated", start + within, Math.min(length, reach));
    for (let next = block + 1; reach < length && next < block + MAX_BLOCKS_PER_RUN; next++) {
      if (this.#stateOf(next) >= FULLY_PRESENT) break;
      reach += blockSize;
    }
    return { kind: "zero", length: Math.min(length, reach) };
  }

  /** Finds the blocks that are invalid, overlap something, or reach beyond the file's end. */
  findErrors(): ErrorList {
    const { size, blockSize, regions } = this.#metadata;
    const errors = new ErrorList();
    const starts = new Float64Array(blockCountOf(this.#metadata));
    let count = 0;
    for (let block = 0; block < starts.length; block++) {
      const state = this.#stateOf(block);
      if (state < FULLY_PRESENT) continue;
      const start = this.#placeOf(block);
      if (state > FULLY_PRESENT) errors.add(`block ${block} is partly present, as only a differencing image's can be`);
      else if (start + Math.min(blockSize, size - block * blockSize) > this.#file.length) {
        errors.add(`the block at ${start} reaches beyond the file's end (was it cut short?)`);
      } else starts[count++] = start;
    }
    let previousEnd = 0;
    let next = 0;
    for (const start of starts.subarray(0, count).sort()) {
      let region = regions[next];
      while (region && region.offset + region.length <= start) region = regions[++next];
      if (region && region.offset < start + blockSize) errors.add(`the block at ${start} lies on the ${region.name}`);
      else if (start < previousEnd) errors.add(`the block at ${start} lies on another block`);
      previousEnd = start + blockSize;
    }
    return errors;
  }

  /** From here on the file is free. An absent block may keep its place, for Hyper-V to use again. */
  endOfUsedSpace(): number {
    const { blockSize, regions } = this.#metadata;
    let end = regions.reduce((most, { offset, length }) => Math.max(most, offset + length), 0);
    for (let block = blockCountOf(this.#metadata) - 1; block >= 0; block--) {
      const start = this.#placeOf(block);
      if (start > 0 && start < this.#file.length) end = Math.max(end, start + blockSize);
    }
    return end;
  }

  /** Gives `blocks` the places from `start` on, once `commit` has made the changed pages durable. */
  async add(blocks: readonly number[], start: number, commit: (pages: PageChange[]) => Promise<void>): Promise<void> {
    const { blockSize, bat } = this.#metadata;
    const drafts = new Map<number, Uint8Array>();
    for (const [index, block] of blocks.entries()) {
      const entry = entryOffsetOf(this.#metadata, block);
      const page = roundDown(entry, PAGE_SIZE);
      const draft = drafts.get(page) ?? this.#bytes.slice(page, page + PAGE_SIZE);
      markPresent(draft, entry - page, start + index * blockSize);
      drafts.set(page, draft);
    }
    await commit([...drafts].map(([page, draft]) => [bat.offset + page, draft]));
    for (const [page, draft] of drafts) this.#bytes.set(draft, page);
  }

  #stateOf(block: number): number {
    return this.#view.getUint8(entryOffsetOf(this.#metadata, block)) & 7;
  }

  /** Exact, as it is a number of MiB with 44 bits. */
  #placeOf(block: number): number {
    const entry = entryOffsetOf(this.#metadata, block);
    return this.#view.getUint32(entry + 4, true) * 2 ** 32 + (this.#view.getUint32(entry, true) >>> 20) * MiB;
  }
}
