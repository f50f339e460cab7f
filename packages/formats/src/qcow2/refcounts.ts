import { allParts, roundDown } from "@guestio/disk";
import { type ImageFile, viewOf } from "../image-file.ts";
import { TableCache } from "../table-cache.ts";
import { ENTRY_SIZE, setOffset } from "./entries.ts";
import { MAX_REFCOUNT_TABLE_SIZE, type Qcow2Header } from "./header.ts";
import type { HeaderEditor } from "./header-editor.ts";
import type { MetadataClusters } from "./metadata-clusters.ts";
import { getRefcount, layOutArea, setRefcount } from "./refcount-area.ts";

const MAX_PAGE_SIZE = 64 * 1024;
const CACHE_SIZE = 2 ** 20;

/** A crash leaves refcounts for at most one batch beyond the file's end. Far more, and they are not to be believed. */
export const MAX_GAP = 2 ** 30;

/** Whole clusters of the file, in bytes. */
export interface Span {
  offset: number;
  length: number;
}

/** Adds a range to a list, as part of the last one if it follows that. */
export function addSpan(spans: Span[], offset: number, length: number): void {
  const last = spans.at(-1);
  if (last && last.offset + last.length === offset) last.length += length;
  else spans.push({ offset, length });
}

export interface WritableImage {
  readonly file: ImageFile;
  readonly header: Qcow2Header;
  readonly editor: HeaderEditor;
  readonly metadata: MetadataClusters;
}

/**
 * How many tables point to each cluster of the file: refcount table -> refcount block -> count.
 * A cluster for which there is no block is free. Calls must not overlap.
 */
export class Refcounts {
  readonly #image: WritableImage;
  readonly #clusterSize: number;
  readonly #bits: number;
  readonly #cache: TableCache;
  /** The bytes of the file that one block counts, and that one page of a block does. */
  readonly #blockSpan: number;
  readonly #pageSpan: number;
  #blocks: number[];

  constructor(image: WritableImage, blocks: number[]) {
    const { clusterSize, refcountBits } = image.header;
    this.#image = image;
    this.#clusterSize = clusterSize;
    this.#bits = refcountBits;
    this.#cache = new TableCache(image.file, Math.min(clusterSize, MAX_PAGE_SIZE), CACHE_SIZE);
    this.#blockSpan = ((clusterSize * 8) / refcountBits) * clusterSize;
    this.#pageSpan = ((this.#cache.pageSize * 8) / refcountBits) * clusterSize;
    this.#blocks = blocks;
  }

  hasBlockFor(offset: number): boolean {
    return this.#pageOf(offset) !== 0;
  }

  /** Calls `visit` for each free cluster from `start` to `end`, for as long as it returns true. */
  async scan(start: number, end: number, visit: (offset: number) => boolean): Promise<void> {
    for (let offset = start; offset < end; ) {
      const pageOffset = this.#pageOf(offset);
      const page = pageOffset === 0 ? undefined : await this.#cache.load(pageOffset);
      const pageEnd = Math.min(end, roundDown(offset, this.#pageSpan) + this.#pageSpan);
      for (let index = this.#indexOf(offset); offset < pageEnd; offset += this.#clusterSize, index++) {
        const isFree = page === undefined || getRefcount(page, 0, index, this.#bits) === 0;
        if (isFree && !visit(offset)) return;
      }
    }
  }

  /** Adds `change` to the count of each cluster, once for each span that it is in. Gives those that became free. */
  async adjust(spans: readonly Span[], change: 1 | -1): Promise<Span[]> {
    const byPage = new Map<number, number[]>();
    for (const { offset, length } of spans) {
      for (let cluster = offset; cluster < offset + length; cluster += this.#clusterSize) {
        const page = this.#pageOf(cluster);
        if (page === 0) throw this.#notCounted(cluster);
        if (!byPage.get(page)?.push(cluster)) byPage.set(page, [cluster]);
      }
    }
    const freed: Span[] = [];
    for (const [page, clusters] of byPage) {
      clusters.sort((one, other) => one - other);
      await this.#adjustPage(page, clusters, change, freed);
    }
    return freed;
  }

  /** The parts of some spans that are counted as used. */
  async usedWithin(spans: readonly Span[]): Promise<Span[]> {
    const used: Span[] = [];
    for (const { offset, length } of spans) {
      let start = offset;
      await this.scan(offset, offset + length, (free) => {
        if (free > start) addSpan(used, start, free - start);
        start = free + this.#clusterSize;
        return true;
      });
      if (start < offset + length) addSpan(used, start, offset + length - start);
    }
    return used;
  }

  /** Adds the blocks that are missing for a range. Gives the place of the refcount table, if it had to leave it. */
  async cover(start: number, end: number): Promise<Span | undefined> {
    const { header } = this.#image;
    const capacity = (header.refcountTableClusters * this.#clusterSize) / ENTRY_SIZE;
    const missing: number[] = [];
    for (let index = Math.floor(start / this.#blockSpan); index * this.#blockSpan < end; index++) {
      if (index < capacity && !this.#blocks[index]) missing.push(index);
    }
    if (missing.length > 0) await this.#addBlocks(missing);
    return end > capacity * this.#blockSpan ? (await this.appendArea(0, capacity)).oldTable : undefined;
  }

  /** Writes a new table beyond all that is counted so far, after `length` bytes that are the caller's. */
  async appendArea(length: number, leastBlocks = 0): Promise<{ offset: number; oldTable: Span }> {
    const { file, header, editor, metadata } = this.#image;
    const clusterSize = this.#clusterSize;
    const blockCount = Math.max(leastBlocks, this.#blocks.findLastIndex((block) => block !== 0) + 1);
    const blocks = Array.from({ length: blockCount }, (_, index) => this.#blocks[index] ?? 0);
    const area = layOutArea({ clusterSize, refcountBits: this.#bits, blocks, payloadClusters: length / clusterSize });
    if (area.tableClusters * clusterSize > MAX_REFCOUNT_TABLE_SIZE) throw file.full();
    await this.makeRoomFor(area);
    await file.writeBytes(area.tableOffset, area.bytes);

    const oldTable = { offset: header.refcountTableOffset, length: header.refcountTableClusters * clusterSize };
    await editor.change({ refcountTableOffset: area.tableOffset, refcountTableClusters: area.tableClusters });
    this.#blocks = area.blocks;
    metadata.add(area.tableOffset, area.bytes.length);
    metadata.remove(oldTable.offset, oldTable.length);
    return { offset: area.offset, oldTable };
  }

  /** Extends the file over clusters that are counted as free, if that can be believed. */
  async makeRoomFor({ offset, length }: Span): Promise<void> {
    const { file, metadata } = this.#image;
    metadata.check("a cluster that is counted as free", offset, length);
    if (offset + length > file.capacity) throw file.full();
    if (offset - file.length >= MAX_GAP) throw file.corrupt(`clusters far beyond the file's end are counted as used`);
    await file.growTo(offset + length);
  }

  /** Each block goes into the first cluster that it counts, so that it depends on no other. */
  async #addBlocks(indexes: readonly number[]): Promise<void> {
    const { file, header, metadata } = this.#image;
    const block = new Uint8Array(this.#clusterSize);
    setRefcount(viewOf(block), 0, 0, this.#bits, 1);
    for (const index of indexes) await this.makeRoomFor({ offset: index * this.#blockSpan, length: block.length });
    await allParts(indexes.map((index) => file.writeBytes(index * this.#blockSpan, block)));
    await file.flush();
    const link = async (index: number) => {
      const offset = index * this.#blockSpan;
      const entry = header.refcountTableOffset + index * ENTRY_SIZE;
      await this.#cache.update(entry, ENTRY_SIZE, (view, at) => setOffset(view, at, offset));
      while (this.#blocks.length < index) this.#blocks.push(0);
      this.#blocks[index] = offset;
      metadata.add(offset, block.length);
    };
    await allParts(indexes.map(link));
  }

  #adjustPage(page: number, clusters: readonly number[], change: number, freed: Span[]): Promise<void> {
    const byteOf = (cluster = 0) => Math.floor((this.#indexOf(cluster) * this.#bits) / 8);
    const first = byteOf(clusters[0]);
    const length = byteOf(clusters.at(-1)) - first + Math.ceil(this.#bits / 8);
    return this.#cache.update(page + first, length, (view, at) => {
      for (const cluster of clusters) {
        const count = getRefcount(view, at - first, this.#indexOf(cluster), this.#bits) + change;
        if (count < 0) throw this.#notCounted(cluster);
        setRefcount(view, at - first, this.#indexOf(cluster), this.#bits, count);
        if (count === 0) addSpan(freed, cluster, this.#clusterSize);
      }
    });
  }

  /** Where the page is that counts a cluster, or 0. */
  #pageOf(offset: number): number {
    const block = this.#blocks[Math.floor(offset / this.#blockSpan)];
    return block ? block + Math.floor((offset % this.#blockSpan) / this.#pageSpan) * this.#cache.pageSize : 0;
  }

  #indexOf(offset: number): number {
    return (offset % this.#pageSpan) / this.#clusterSize;
  }

  #notCounted(cluster: number): Error {
    return this.#image.file.corrupt(`the cluster at ${cluster} is in use, but its refcount is 0`);
  }
}
