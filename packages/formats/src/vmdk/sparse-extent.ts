import type { ImageFile } from "../image-file.ts";
import { cutShort, type Run, runInFile, withPage } from "../mapped-reader.ts";
import { TableCache } from "../table-cache.ts";
import { remainder, SECTOR_SIZE } from "../units.ts";
import type { CompressedGrains } from "./compressed-grains.ts";
import { ENTRY_SIZE, type SparseHeader } from "./header.ts";

const PAGE_SIZE = 4096;
const UNWRITTEN = 0;
const ZEROED = 1;

export interface ExtentContext {
  /** Where the extent starts in the disk. */
  readonly start: number;
  readonly cacheSize: number;
  readonly grains: CompressedGrains;
  /** What the disk shows where this image was never written. */
  inherited(diskOffset: number, length: number): Run;
}

/** Finds the grains of a sparse or stream-optimised extent. Offsets count from the extent's start. */
export class SparseExtent {
  readonly #file: ImageFile;
  readonly #header: SparseHeader;
  readonly #context: ExtentContext;
  readonly #tables: TableCache;

  constructor(file: ImageFile, header: SparseHeader, context: ExtentContext) {
    this.#file = file;
    this.#header = header;
    this.#context = context;
    this.#tables = new TableCache(file, PAGE_SIZE, context.cacheSize);
  }

  locate(offset: number, length: number): Run | Promise<Run> {
    const { grainSize, tableEntries, directoryOffset } = this.#header;
    const tableSpan = grainSize * tableEntries;
    return withPage(this.#tables, directoryOffset + Math.floor(offset / tableSpan) * ENTRY_SIZE, (page, place) => {
      const sector = page.getUint32(place, true);
      const within = remainder(offset, tableSpan);
      if (this.#isEmpty(sector)) {
        return this.#emptyRun(sector, offset, reachOf(page, place, 0, tableSpan, within, length));
      }
      const table = sector * SECTOR_SIZE;
      const tableSize = tableEntries * ENTRY_SIZE;
      if (table + tableSize > this.#file.length) throw cutShort(this.#file, table, tableSize);
      return withPage(this.#tables, table + Math.floor(within / grainSize) * ENTRY_SIZE, (entries, at) =>
        this.#runInTable(entries, at, offset, Math.min(length, tableSpan - within)),
      );
    });
  }

  #runInTable(page: DataView, place: number, offset: number, length: number): Run {
    const { grainSize, isCompressed } = this.#header;
    const sector = page.getUint32(place, true);
    const within = remainder(offset, grainSize);
    if (this.#isEmpty(sector))
      return this.#emptyRun(sector, offset, reachOf(page, place, 0, grainSize, within, length));
    const stored = sector * SECTOR_SIZE;
    if (isCompressed) return this.#compressedRun(stored, offset - within, within, Math.min(length, grainSize - within));
    const reach = reachOf(page, place, grainSize / SECTOR_SIZE, grainSize, within, length);
    return runInFile(this.#file, "stored", stored + within, reach);
  }

  #compressedRun(stored: number, offset: number, within: number, length: number): Run {
    const { grainSize, size } = this.#header;
    const { grains, start } = this.#context;
    const grain = { file: this.#file, stored, offset, size: grainSize, used: Math.min(grainSize, size - offset) };
    const bytes = async () => (await grains.bytesOf(start + offset, grain)).subarray(within, within + length);
    return { kind: "decoded", length, bytes };
  }

  #isEmpty(entry: number): boolean {
    return entry === UNWRITTEN || (entry === ZEROED && this.#header.hasZeroGrains);
  }

  #emptyRun(entry: number, offset: number, length: number): Run {
    return entry === ZEROED ? { kind: "zero", length } : this.#context.inherited(this.#context.start + offset, length);
  }
}

/** How much of `length` is covered by the entries from `place` on, of `span` bytes each, that go up by `step`. */
function reachOf(page: DataView, place: number, step: number, span: number, within: number, length: number): number {
  let reach = span - within;
  let expected = page.getUint32(place, true) + step;
  for (let next = place + ENTRY_SIZE; next < PAGE_SIZE && reach < length; next += ENTRY_SIZE, expected += step) {
    if (page.getUint32(next, true) !== expected) break;
    reach += span;
  }
  return Math.min(reach, length);
}
