import { allParts, isMultiple } from "@guestio/disk";
import type { ImageFile } from "../image-file.ts";
import { TableCache } from "../table-cache.ts";
import { remainder } from "../units.ts";
import {
  ALL_SUBCLUSTERS,
  allocatedSubclustersOf,
  compressedRangeOf,
  ENTRY_SIZE,
  hasBadBitmap,
  isCompressed,
  isExclusive,
  readsAsZeroes,
  SUBCLUSTERS,
  targetOf,
  zeroSubclustersOf,
} from "./entries.ts";
import type { Qcow2Header } from "./header.ts";

const MAX_PAGE_SIZE = 16 * 1024;
/** A long request on a fragmented image has this many of its parts in flight. */
const MAX_PARTS = 64;

/** Guest bytes that are stored alike, and side by side. */
export interface Run {
  /**
   * A snapshot also uses a `shared` cluster. An `unallocated` one reads from the backing file. The subclusters of a
   * `mixed` one differ: it is read by `partsOf`, and like a compressed one it is replaced whole and never changed.
   */
  readonly kind: "exclusive" | "shared" | "compressed" | "mixed" | "zero" | "unallocated";
  readonly offset: number;
  readonly length: number;
  /** Where in the file the run's first cluster starts, or 0 if it takes no space. */
  readonly stored: number;
  /** How much of the file its clusters take, from `stored` on. */
  readonly storedLength: number;
  /** The bitmaps of a mixed cluster. */
  readonly subclusters?: { readonly allocated: number; readonly zero: number };
}

export interface L2Table {
  /** 0 if there is no table. */
  readonly offset: number;
  readonly isExclusive: boolean;
}

/**
 * Translates guest offsets to offsets in the file.
 *
 *     guest offset / tableSpan   -> L1 entry -> L2 table
 *     the rest     / clusterSize -> L2 entry -> cluster
 */
export class ClusterMap {
  readonly cache: TableCache;
  readonly clusterSize: number;
  /** The guest bytes that one L2 table maps. */
  readonly tableSpan: number;
  readonly l2EntrySize: number;
  readonly #file: ImageFile;
  readonly #header: Qcow2Header;

  constructor(file: ImageFile, header: Qcow2Header, cacheSize: number) {
    this.#file = file;
    this.#header = header;
    this.clusterSize = header.clusterSize;
    this.l2EntrySize = header.l2EntrySize;
    this.tableSpan = (header.clusterSize / header.l2EntrySize) * header.clusterSize;
    this.cache = new TableCache(file, Math.min(header.clusterSize, MAX_PAGE_SIZE), cacheSize);
  }

  /** Where in the file a run's first byte is. */
  hostOffsetOf(run: Run): number {
    return run.stored + remainder(run.offset, this.clusterSize);
  }

  l1EntryOf(offset: number): number {
    return this.#header.l1Offset + Math.floor(offset / this.tableSpan) * ENTRY_SIZE;
  }

  l2EntryOf(tableOffset: number, offset: number): number {
    return tableOffset + Math.floor(remainder(offset, this.tableSpan) / this.clusterSize) * this.l2EntrySize;
  }

  async tableOf(offset: number): Promise<L2Table> {
    const entry = this.l1EntryOf(offset);
    return this.#decodeTable(await this.cache.load(entry), entry, offset);
  }

  /**
   * Where in the file a range is, if it lies in one plain cluster whose tables are in memory, and else 0. For a write,
   * no snapshot may share the cluster. Most requests are such, and this makes no garbage for them. All that is unusual
   * or wrong is left to `peek`.
   */
  peekPlain(offset: number, length: number, forWrite: boolean): number {
    const { cache, clusterSize } = this;
    const within = remainder(offset, clusterSize);
    const l1Entry = this.l1EntryOf(offset);
    const l1Page = cache.peek(l1Entry);
    if (l1Page === undefined || within + length > clusterSize) return 0;
    const l1At = cache.placeOf(l1Entry);
    const table = targetOf(l1Page, l1At);
    const l2Entry = this.l2EntryOf(table, offset);
    const l2Page = table !== 0 && this.#isCluster(table) ? cache.peek(l2Entry) : undefined;
    if (l2Page === undefined) return 0;
    const at = cache.placeOf(l2Entry);
    if (forWrite && !(isExclusive(l1Page, l1At) && isExclusive(l2Page, at))) return 0;
    const cluster = this.#stateOf(l2Page, at) === "stored" ? targetOf(l2Page, at) : 0;
    return cluster !== 0 && this.#isCluster(cluster) ? cluster + within : 0;
  }

  /** The first run of a range, if the tables for it are in memory. */
  peek(offset: number, length: number): Run | undefined {
    const l1Entry = this.l1EntryOf(offset);
    const l1Page = this.cache.peek(l1Entry);
    if (l1Page === undefined) return undefined;
    const table = this.#decodeTable(l1Page, l1Entry, offset);
    if (table.offset === 0) return this.#runWithoutTable(offset, length);
    const l2Page = this.cache.peek(this.l2EntryOf(table.offset, offset));
    return l2Page && this.#decodeRun(l2Page, table, offset, length);
  }

  /** The first run of a range. Its entries lie in one page of the cache, or it has no table. */
  async lookUp(offset: number, length: number): Promise<Run> {
    const table = await this.tableOf(offset);
    if (table.offset === 0) return this.#runWithoutTable(offset, length);
    return this.#decodeRun(await this.cache.load(this.l2EntryOf(table.offset, offset)), table, offset, length);
  }

  /** A mixed run as runs of subclusters that are alike. They are only for reading. Any other run is its one part. */
  partsOf(run: Run): [Run, ...Run[]] {
    if (run.subclusters === undefined) return [run];
    const { allocated, zero } = run.subclusters;
    const size = this.clusterSize / SUBCLUSTERS;
    const parts: Run[] = [];
    for (let offset = run.offset, end = offset + run.length; offset < end; ) {
      const bit = 1 << Math.floor(remainder(offset, this.clusterSize) / size);
      const kind = allocated & bit ? "shared" : zero & bit ? "zero" : "unallocated";
      const length = Math.min(end - offset, size - remainder(offset, size));
      const before = parts.at(-1)?.kind === kind ? (parts.pop()?.length ?? 0) : 0;
      const stored = kind === "shared" ? run.stored : 0;
      parts.push({
        kind,
        offset: offset - before,
        length: before + length,
        stored,
        storedLength: stored && this.clusterSize,
      });
      offset += length;
    }
    return parts as [Run, ...Run[]];
  }

  /** Serves the runs of a range side by side, and waits for all that it started. */
  async forEachRun(offset: number, length: number, serve: (run: Run) => Promise<void> | void): Promise<void> {
    const end = offset + length;
    let at = offset;
    while (at < end) {
      const parts: Promise<void>[] = [];
      try {
        while (at < end && parts.length < MAX_PARTS) {
          const run = this.peek(at, end - at) ?? (await this.lookUp(at, end - at));
          const part = serve(run);
          at += run.length;
          if (part === undefined) continue;
          part.catch(() => {}); // It may fail while the next table loads; `allParts` reports that.
          parts.push(part);
        }
      } finally {
        await allParts(parts);
      }
    }
  }

  #runWithoutTable(offset: number, length: number): Run {
    const left = this.tableSpan - remainder(offset, this.tableSpan);
    return { kind: "unallocated", offset, length: Math.min(length, left), stored: 0, storedLength: 0 };
  }

  #decodeTable(page: DataView, entry: number, offset: number): L2Table {
    const at = this.cache.placeOf(entry);
    const target = targetOf(page, at);
    if (!this.#isCluster(target)) throw this.#badTarget("L2 table", target, offset);
    return { offset: target, isExclusive: isExclusive(page, at) };
  }

  #decodeRun(page: DataView, table: L2Table, offset: number, length: number): Run {
    const { clusterSize } = this;
    let at = this.cache.placeOf(this.l2EntryOf(table.offset, offset));
    const kind = this.#kindOf(page, at, table);
    const head = clusterSize - remainder(offset, clusterSize);
    if (kind === "compressed") {
      const range = compressedRangeOf(page, at, clusterSize);
      if (range.offset >= this.#file.length) throw this.#badTarget("compressed cluster", range.offset, offset);
      return { kind, offset, length: Math.min(length, head), stored: range.offset, storedLength: range.length };
    }
    const stored = targetOf(page, at);
    if (!this.#isCluster(stored)) throw this.#badTarget("cluster", stored, offset);
    if (kind === "zero" && this.#header.version === 2) {
      throw this.#file.corrupt(`offset ${offset} is in a zero cluster, which version 2 does not have`);
    }
    if (kind === "mixed") {
      if (hasBadBitmap(page, at))
        throw this.#file.corrupt(`the subclusters at offset ${offset} contradict their entry`);
      const subclusters = { allocated: allocatedSubclustersOf(page, at), zero: zeroSubclustersOf(page, at) };
      return { kind, offset, length: Math.min(length, head), stored, storedLength: stored && clusterSize, subclusters };
    }
    const step = stored === 0 ? 0 : clusterSize;
    let found = head;
    let next = stored + step;
    for (at += this.l2EntrySize; found < length && at < this.cache.pageSize; at += this.l2EntrySize) {
      if (this.#kindOf(page, at, table) !== kind || targetOf(page, at) !== next || next >= this.#file.length) break;
      found += clusterSize;
      next += step;
    }
    return { kind, offset, length: Math.min(length, found), stored, storedLength: next - stored };
  }

  #kindOf(page: DataView, at: number, table: L2Table): Run["kind"] {
    const state = this.#stateOf(page, at);
    if (state !== "stored") return state;
    return table.isExclusive && isExclusive(page, at) ? "exclusive" : "shared";
  }

  #stateOf(page: DataView, at: number): Exclude<Run["kind"], "exclusive" | "shared"> | "stored" {
    if (isCompressed(page, at)) return "compressed";
    if (this.l2EntrySize !== ENTRY_SIZE) return stateOfExtended(page, at);
    if (readsAsZeroes(page, at)) return "zero";
    return targetOf(page, at) === 0 ? "unallocated" : "stored";
  }

  #isCluster(target: number): boolean {
    return target < this.#file.length && isMultiple(target, this.clusterSize);
  }

  #badTarget(what: string, target: number, offset: number): Error {
    const problem =
      target < this.#file.length
        ? `which is no multiple of the cluster size, ${this.clusterSize}`
        : `but the file ends at ${this.#file.length} (was it cut short?)`;
    return this.#file.corrupt(`the ${what} for offset ${offset} is at ${target}, ${problem}`);
  }
}

/** A bitmap that makes no sense counts as mixed, and is refused when its run is decoded. */
function stateOfExtended(page: DataView, at: number): "stored" | "zero" | "unallocated" | "mixed" {
  const allocated = allocatedSubclustersOf(page, at);
  const zero = zeroSubclustersOf(page, at);
  if (allocated === ALL_SUBCLUSTERS && zero === 0 && targetOf(page, at) !== 0) return "stored";
  if (allocated !== 0) return "mixed";
  return zero === ALL_SUBCLUSTERS ? "zero" : zero === 0 ? "unallocated" : "mixed";
}
