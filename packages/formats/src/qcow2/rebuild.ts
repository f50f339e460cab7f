import { ErrorList } from "../check-report.ts";
import type { ImageFile } from "../image-file.ts";
import { SECTOR_SIZE } from "../units.ts";
import { baseHeader, Incompatible, MAX_REFCOUNT_TABLE_SIZE, type Qcow2Header, version3Header } from "./header.ts";
import { readRefcountTable } from "./metadata-clusters.ts";
import { encodeRefcounts } from "./refcount-area.ts";
import { Claim, References } from "./references.ts";

/**
 * Counts the references of an image that was left dirty, and gives it new refcounts. They go where nothing else is,
 * and one write of the header both points to them and marks the image clean. So a crash leaves it dirty or right.
 * If its tables are damaged too, it changes nothing and gives the first problem.
 */
export async function rebuildRefcounts(file: ImageFile, header: Qcow2Header): Promise<string | undefined> {
  const { clusterSize } = header;
  const errors = new ErrorList();
  const references = new References(file, header, errors);
  await references.count(undefined);
  const problem = errors.errors[0] ?? conflictIn(references, header);
  if (problem !== undefined) return problem;

  const oldTableEnd = header.refcountTableOffset / clusterSize + header.refcountTableClusters;
  let first = Math.max(references.counts.findLastIndex((count) => count > 0) + 1, oldTableEnd);
  for (const block of await readRefcountTable(file, header)) {
    if (block < file.length) first = Math.max(first, Math.floor(block / clusterSize) + 1);
  }
  const { tableClusters, clusters, parts } = encodeRefcounts(header, references.counts, first);
  if (tableClusters * clusterSize > MAX_REFCOUNT_TABLE_SIZE) throw file.full();
  await file.growTo((first + clusters) * clusterSize);
  let offset = first * clusterSize;
  for (const part of parts) {
    await file.writeBytes(offset, part);
    offset += part.length;
  }
  await file.flush();

  const sector = await file.readBytes(0, SECTOR_SIZE);
  Object.assign(baseHeader.view(sector), {
    refcountTableOffset: BigInt(first * clusterSize),
    refcountTableClusters: tableClusters,
  });
  version3Header.view(sector, baseHeader.size).incompatibleFeatures &= ~(1n << BigInt(Incompatible.dirty));
  await file.writeBytes(0, sector);
  await file.flush();
  return undefined;
}

function conflictIn({ counts, claims }: References, { clusterSize, refcountBits }: Qcow2Header): string | undefined {
  const isSole = (cluster: number) => ((claims[cluster] ?? 0) & (Claim.exclusive | Claim.metadata)) !== 0;
  const cluster = counts.findIndex((count, index) => count > 1 && (count >= 2 ** refcountBits || isSole(index)));
  return cluster < 0
    ? undefined
    : `the cluster at ${cluster * clusterSize} cannot have its ${counts[cluster]} references`;
}
