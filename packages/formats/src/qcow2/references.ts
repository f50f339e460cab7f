import type { ErrorList } from "../check-report.ts";
import { type ImageFile, viewOf } from "../image-file.ts";
import { flawOf, readBitmapDirectory } from "./bitmaps/directory.ts";
import {
  compressedRangeOf,
  ENTRY_SIZE,
  hasBadBitmap,
  hasReservedBits,
  isBadBitmapEntry,
  isCompressed,
  isExclusive,
  readsAsZeroes,
  targetOf,
} from "./entries.ts";
import { MAX_L1_ENTRIES, misplacementOf, type Qcow2Header } from "./header.ts";
import { readSnapshots } from "./snapshots.ts";

/** A file of 16 TiB in 64 KiB clusters. Counting takes five bytes for each cluster in use. */
const MAX_CLUSTERS = 2 ** 28;

/** What the current tables, as opposed to a snapshot's, say of a cluster. */
export const Claim = { none: 0, exclusive: 1, shared: 2, metadata: 4 };

/** Follows every table of an image, and counts how often each cluster is pointed to. */
export class References {
  readonly counts: Uint32Array;
  readonly claims: Uint8Array;
  readonly #file: ImageFile;
  readonly #header: Qcow2Header;
  readonly #errors: ErrorList;
  /** Each is read once, however many snapshots share it. */
  readonly #l2Tables = new Map<number, { times: number; isCurrent: boolean }>();
  /** Tables that do not overlap cannot add up to more than the file, which bounds the reading. */
  #unreadBytes: number;

  constructor(file: ImageFile, header: Qcow2Header, errors: ErrorList) {
    const clusters = Math.ceil(file.length / header.clusterSize);
    if (clusters > MAX_CLUSTERS)
      throw file.unsupported(`${clusters} clusters are too many to check, above ${MAX_CLUSTERS}`);
    this.counts = new Uint32Array(clusters);
    this.claims = new Uint8Array(clusters);
    this.#file = file;
    this.#header = header;
    this.#errors = errors;
    this.#unreadBytes = file.length;
  }

  /** Without `refcountBlocks`, the refcount table and its blocks are left out, as they are to be replaced. */
  async count(refcountBlocks: readonly number[] | undefined): Promise<void> {
    const header = this.#header;
    const { clusterSize } = header;
    this.#add(0, 1, 1, Claim.metadata);
    if (refcountBlocks) {
      this.#addTable("the refcount table", header.refcountTableOffset, header.refcountTableClusters * clusterSize);
      for (const block of refcountBlocks) if (block !== 0) this.#addTable("a refcount block", block, clusterSize);
    }
    await this.#countL1(header.l1Offset, header.l1Entries, true);

    const snapshots = await readSnapshots(this.#file, header);
    this.#addTable("the snapshot table", snapshots.offset, snapshots.length);
    for (const { offset, entries } of snapshots.tables) await this.#countL1(offset, entries, false);
    for (const [offset, { times, isCurrent }] of this.#l2Tables) await this.#countL2(offset, times, isCurrent);
    await this.#countBitmaps();
  }

  async #countBitmaps(): Promise<void> {
    const header = this.#header;
    const entries = await readBitmapDirectory(this.#file, header);
    if (header.bitmaps) this.#addTable("the bitmap directory", header.bitmaps.offset, header.bitmaps.length);
    for (const entry of entries) {
      const flaw = flawOf(entry, header);
      if (flaw) this.#errors.add(`the bitmap ${JSON.stringify(entry.name)} ${flaw}`);
      const table = await this.#readTable("a bitmap table", entry.tableOffset, entry.tableEntries);
      for (let at = 0; at < table.byteLength; at += ENTRY_SIZE) {
        if (isBadBitmapEntry(table, at)) {
          this.#errors.add(`the bitmap table entry at ${entry.tableOffset + at} has reserved bits set`);
        }
        this.#addCluster("a bitmap", targetOf(table, at), 1, Claim.metadata);
      }
    }
  }

  async #countL1(offset: number, entries: number, isCurrent: boolean): Promise<void> {
    const table = await this.#readTable(isCurrent ? "the L1 table" : "a snapshot's L1 table", offset, entries);
    for (let at = 0; at < table.byteLength; at += ENTRY_SIZE) {
      const target = targetOf(table, at);
      if (hasReservedBits(table, at) || isCompressed(table, at) || readsAsZeroes(table, at)) {
        this.#errors.add(`the L1 entry at ${offset + at} has reserved bits set`);
      }
      if (!this.#addCluster("an L2 table", target, 1, claimOf(table, at, isCurrent))) continue;
      const known = this.#l2Tables.get(target);
      this.#l2Tables.set(target, { times: (known?.times ?? 0) + 1, isCurrent: isCurrent || known?.isCurrent === true });
    }
  }

  async #countL2(offset: number, times: number, isCurrent: boolean): Promise<void> {
    const { clusterSize, version, l2EntrySize } = this.#header;
    const table = viewOf(await this.#file.readBytes(offset, clusterSize));
    for (let at = 0; at < clusterSize; at += l2EntrySize) {
      if (isCompressed(table, at)) {
        const range = compressedRangeOf(table, at, clusterSize);
        if (isExclusive(table, at)) this.#errors.add(`the compressed cluster at ${range.offset} is marked as writable`);
        if (range.offset < this.#file.length) this.#add(range.offset, range.length, times, Claim.none);
        else this.#errors.add(`a compressed cluster at ${range.offset} is beyond the end of the file`);
        continue;
      }
      if (hasReservedBits(table, at) || (version === 2 && readsAsZeroes(table, at))) {
        this.#errors.add(`the L2 entry at ${offset + at} has reserved bits set`);
      }
      if (l2EntrySize !== ENTRY_SIZE && hasBadBitmap(table, at)) {
        this.#errors.add(`the L2 entry at ${offset + at} has subclusters that contradict it`);
      }
      this.#addCluster("a data cluster", targetOf(table, at), times, claimOf(table, at, isCurrent));
    }
  }

  /** Counts a table and reads it. One that cannot be right is reported, and given as empty. */
  async #readTable(what: string, offset: number, entries: number): Promise<DataView> {
    const length = entries * ENTRY_SIZE;
    const fits = entries <= MAX_L1_ENTRIES && length <= this.#unreadBytes;
    if (!fits) this.#errors.add(`${what} at ${offset} is too large, with ${entries} entries`);
    if (!fits || !this.#addTable(what, offset, length)) return viewOf(new Uint8Array());
    this.#unreadBytes -= length;
    return viewOf(await this.#file.readBytes(offset, length));
  }

  #addTable(what: string, offset: number, length: number): boolean {
    if (length === 0 || !this.#isWellPlaced(what, offset, length)) return false;
    this.#add(offset, length, 1, Claim.metadata);
    return true;
  }

  /** The file may end within its last cluster. */
  #addCluster(what: string, offset: number, times: number, claim: number): boolean {
    if (offset === 0 || !this.#isWellPlaced(what, offset, 1)) return false;
    this.#add(offset, 1, times, claim);
    return true;
  }

  #isWellPlaced(what: string, offset: number, length: number): boolean {
    const problem = misplacementOf(this.#file, this.#header.clusterSize, offset, length);
    if (problem) this.#errors.add(`${what} at ${offset} ${problem}`);
    return problem === undefined;
  }

  #add(offset: number, length: number, times: number, claim: number): void {
    const { clusterSize } = this.#header;
    for (let cluster = Math.floor(offset / clusterSize); cluster * clusterSize < offset + length; cluster++) {
      this.counts[cluster] = Math.min(2 ** 32 - 1, (this.counts[cluster] ?? 0) + times);
      this.claims[cluster] = (this.claims[cluster] ?? 0) | claim;
    }
  }
}

function claimOf(table: DataView, at: number, isCurrent: boolean): number {
  if (!isCurrent) return Claim.none;
  return isExclusive(table, at) ? Claim.exclusive : Claim.shared;
}
