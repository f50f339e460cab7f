import { viewOf } from "../image-file.ts";
import { ENTRY_SIZE, setOffset } from "./entries.ts";

/** The refcount of entry `index`, counted from byte `start`. One of more than 53 bits is rounded. */
export function getRefcount(view: DataView, start: number, index: number, bits: number): number {
  const at = start + Math.floor((index * bits) / 8);
  if (bits === 16) return view.getUint16(at);
  if (bits === 32) return view.getUint32(at);
  if (bits === 64) return view.getUint32(at) * 2 ** 32 + view.getUint32(at + 4);
  return (view.getUint8(at) >> ((index * bits) % 8)) & (2 ** bits - 1);
}

export function setRefcount(view: DataView, start: number, index: number, bits: number, count: number): void {
  const at = start + Math.floor((index * bits) / 8);
  if (bits === 16) view.setUint16(at, count);
  else if (bits === 32) view.setUint32(at, count);
  else if (bits === 64) setOffset(view, at, count);
  else {
    const shift = (index * bits) % 8;
    view.setUint8(at, (view.getUint8(at) & ~((2 ** bits - 1) << shift)) | (count << shift));
  }
}

interface AreaOptions {
  readonly clusterSize: number;
  readonly refcountBits: number;
  /** The offsets of the refcount blocks so far. The area starts at the first cluster beyond those that they count. */
  readonly blocks: readonly number[];
  readonly payloadClusters: number;
}

export interface RefcountArea {
  readonly offset: number;
  readonly length: number;
  readonly tableOffset: number;
  readonly tableClusters: number;
  /** The offsets of all blocks, old and new. */
  readonly blocks: number[];
  /** What belongs at `tableOffset`: the table and the new blocks. */
  readonly bytes: Uint8Array;
}

/**
 * Lays out clusters that count themselves, which is how an image starts and how its refcount table grows:
 *
 *     | payload | a new refcount table, half empty | new refcount blocks |
 */
export function layOutArea({ clusterSize, refcountBits, blocks, payloadClusters }: AreaOptions): RefcountArea {
  const perBlock = (clusterSize * 8) / refcountBits;
  let newBlocks = 0;
  let tableClusters = 0;
  do {
    newBlocks++;
    tableClusters = Math.ceil((2 * (blocks.length + newBlocks) * ENTRY_SIZE) / clusterSize);
  } while (newBlocks * perBlock < payloadClusters + tableClusters + newBlocks);

  const offset = blocks.length * perBlock * clusterSize;
  const tableOffset = offset + payloadClusters * clusterSize;
  const tableLength = tableClusters * clusterSize;
  const added = Array.from({ length: newBlocks }, (_, index) => tableOffset + tableLength + index * clusterSize);
  const allBlocks = blocks.concat(added);
  const clusters = payloadClusters + tableClusters + newBlocks;

  const bytes = new Uint8Array(tableLength + newBlocks * clusterSize);
  const view = viewOf(bytes);
  for (const [index, block] of allBlocks.entries()) setOffset(view, index * ENTRY_SIZE, block);
  for (let index = 0; index < clusters; index++) setRefcount(view, tableLength, index, refcountBits, 1);
  return { offset, length: clusters * clusterSize, tableOffset, tableClusters, blocks: allBlocks, bytes };
}

/**
 * Lays out a refcount table and its blocks from cluster `first` on, for an image whose earlier clusters have `counts`.
 * `parts` are their bytes in order, made one at a time.
 */
export function encodeRefcounts(
  { clusterSize, refcountBits }: Pick<AreaOptions, "clusterSize" | "refcountBits">,
  counts: ArrayLike<number>,
  first: number,
): { tableClusters: number; clusters: number; parts: Iterable<Uint8Array> } {
  const perBlock = (clusterSize * 8) / refcountBits;
  const clustersOfTable = (blocks: number) => Math.ceil((blocks * ENTRY_SIZE) / clusterSize);
  let blocks = 1;
  while (blocks * perBlock < first + clustersOfTable(blocks) + blocks) blocks++;
  const tableClusters = clustersOfTable(blocks);
  const end = first + tableClusters + blocks;

  function* parts(): Generator<Uint8Array> {
    const table = new Uint8Array(tableClusters * clusterSize);
    for (let block = 0; block < blocks; block++) {
      setOffset(viewOf(table), block * ENTRY_SIZE, (first + tableClusters + block) * clusterSize);
    }
    yield table;
    for (let start = 0; start < blocks * perBlock; start += perBlock) {
      const block = new Uint8Array(clusterSize);
      const view = viewOf(block);
      for (let cluster = start; cluster < Math.min(end, start + perBlock); cluster++) {
        setRefcount(view, 0, cluster - start, refcountBits, cluster < first ? (counts[cluster] ?? 0) : 1);
      }
      yield block;
    }
  }
  return { tableClusters, clusters: end - first, parts: parts() };
}
