import { type ImageFile, viewOf } from "../image-file.ts";
import { ENTRY_SIZE, targetOf } from "./entries.ts";
import { misplacementOf, type Qcow2Header } from "./header.ts";

/** The offsets in a table of 64-bit entries. */
export async function readTargets(file: ImageFile, offset: number, entries: number): Promise<number[]> {
  const view = viewOf(await file.readBytes(offset, entries * ENTRY_SIZE));
  const targets: number[] = [];
  for (let index = 0; index < entries; index++) targets.push(targetOf(view, index * ENTRY_SIZE));
  return targets;
}

export const readRefcountTable = (file: ImageFile, header: Qcow2Header): Promise<number[]> =>
  readTargets(file, header.refcountTableOffset, (header.refcountTableClusters * header.clusterSize) / ENTRY_SIZE);

/** The clusters that hold the image's own tables, so that a bad entry or refcount cannot get one overwritten. */
export class MetadataClusters {
  readonly #file: ImageFile;
  readonly #clusterSize: number;
  readonly #clusters = new Set([0]);

  constructor(file: ImageFile, header: Qcow2Header, l2Tables: readonly number[], refcountBlocks: readonly number[]) {
    const { clusterSize } = header;
    this.#file = file;
    this.#clusterSize = clusterSize;
    const addChecked = (what: string, offset: number, length: number) => {
      const problem = misplacementOf(file, clusterSize, offset, length);
      if (problem) throw file.corrupt(`${what} at ${offset} ${problem}`);
      this.check(what, offset, length);
      this.add(offset, length);
    };
    addChecked("the L1 table", header.l1Offset, header.l1Entries * ENTRY_SIZE);
    addChecked("the refcount table", header.refcountTableOffset, header.refcountTableClusters * clusterSize);
    addChecked("the snapshot table", header.snapshotsOffset, header.snapshotCount);
    for (const block of refcountBlocks) if (block !== 0) addChecked("a refcount block", block, clusterSize);
    for (const table of l2Tables) if (table !== 0) addChecked("an L2 table", table, clusterSize);
  }

  add(offset: number, length: number): void {
    for (let done = 0; done < length; done += this.#clusterSize)
      this.#clusters.add((offset + done) / this.#clusterSize);
  }

  /** Adds all of some ranges, or none if one of them overlaps a table or another. */
  claim(ranges: readonly { readonly offset: number; readonly length: number }[]): boolean {
    const clusters = new Set<number>();
    for (const { offset, length } of ranges) {
      for (let done = 0; done < length; done += this.#clusterSize) {
        const cluster = (offset + done) / this.#clusterSize;
        if (this.#clusters.has(cluster) || clusters.has(cluster)) return false;
        clusters.add(cluster);
      }
    }
    for (const cluster of clusters) this.#clusters.add(cluster);
    return true;
  }

  remove(offset: number, length: number): void {
    for (let done = 0; done < length; done += this.#clusterSize) {
      this.#clusters.delete((offset + done) / this.#clusterSize);
    }
  }

  /** Refuses a range that overlaps a table. */
  check(what: string, offset: number, length: number): void {
    if (length === 0) return;
    for (
      let cluster = Math.floor(offset / this.#clusterSize);
      cluster * this.#clusterSize < offset + length;
      cluster++
    ) {
      if (!this.#clusters.has(cluster)) continue;
      throw this.#file.corrupt(`${what} at ${cluster * this.#clusterSize} lies on the header or a table`);
    }
  }
}
