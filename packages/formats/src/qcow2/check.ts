import type { Disk } from "@guestio/disk";
import { checkOptions } from "@guestio/errors";
import { type CheckReport, ErrorList } from "../check-report.ts";
import { ImageFile, viewOf } from "../image-file.ts";
import { misplacementOf, type Qcow2Header, readHeader } from "./header.ts";
import { readRefcountTable } from "./metadata-clusters.ts";
import { rebuildRefcounts } from "./rebuild.ts";
import { getRefcount, setRefcount } from "./refcount-area.ts";
import { Claim, References } from "./references.ts";

/** Compares the refcounts in a qcow2 image with what its tables point to. The backing file is not opened. */
export async function checkQcow2(disk: Disk, options: { readonly repair?: boolean } = {}): Promise<CheckReport> {
  checkOptions("checkQcow2", options, ["repair"]);
  const file = ImageFile.on(disk);
  let header = await readHeader(file);
  // If that cannot be done, the check below says why.
  if (options.repair && header.isDirty && !header.isCorrupt && (await rebuildRefcounts(file, header)) === undefined) {
    header = await readHeader(file);
  }
  const errors = new ErrorList();
  if (header.isCorrupt) errors.add("the image is marked as corrupt");
  if (header.isDirty) errors.add("the image is marked as dirty, so its refcounts may be stale; --repair rebuilds them");
  const blocks = await readRefcountTable(file, header);
  const references = new References(file, header, errors);
  await references.count(blocks);

  let leaks = 0;
  await forEachRefcount(file, header, blocks, references, (cluster, refcount) => {
    const count = references.counts[cluster] ?? 0;
    const problem = problemOf(refcount, count, references.claims[cluster] ?? Claim.none);
    if (problem) errors.add(`the cluster at ${cluster * header.clusterSize} ${problem}`);
    if (refcount > count) leaks++;
    return refcount;
  });

  let repaired = 0;
  // With a table damaged, what looks like a leak may be the only copy of its data.
  if (options.repair && leaks > 0 && errors.errorCount === 0) {
    await file.flush(); // A killed writer's last unmappings may not be durable yet.
    await forEachRefcount(file, header, blocks, references, (cluster, refcount) => {
      const count = references.counts[cluster] ?? 0;
      // Such a cluster's entry would have to be marked as exclusive in the same instant.
      const wouldContradict = count === 1 && references.claims[cluster] === Claim.shared;
      if (refcount === count || wouldContradict) return refcount;
      repaired++;
      return count;
    });
    await file.flush();
  }
  return { ...errors, leakedClusters: leaks - repaired, repairedClusters: repaired };
}

function problemOf(refcount: number, count: number, claims: number): string | undefined {
  if (claims & Claim.metadata && count > 1) return "holds a table, and something else too";
  if (refcount < count) return `has a refcount of ${refcount}, but ${count} references`;
  if (claims & Claim.exclusive && refcount !== 1) return `is marked as writable, but has a refcount of ${refcount}`;
  if (claims & Claim.shared && refcount === 1) return "is marked as shared, but has a refcount of 1";
  return undefined;
}

/** Calls `revise` for each cluster of the file, and stores the refcounts that it changes. */
async function forEachRefcount(
  file: ImageFile,
  { clusterSize, refcountBits }: Qcow2Header,
  blocks: readonly number[],
  { counts }: References,
  revise: (cluster: number, refcount: number) => number,
): Promise<void> {
  const perBlock = (clusterSize * 8) / refcountBits;
  const allFree = new Uint8Array(clusterSize);
  for (let first = 0; first < counts.length; first += perBlock) {
    const offset = blocks[first / perBlock] ?? 0;
    const exists = misplacementOf(file, clusterSize, offset, clusterSize) === undefined;
    const block = exists ? await file.readBytes(offset, clusterSize) : allFree;
    const view = viewOf(block);
    let hasChanged = false;
    for (let index = 0; index < perBlock && first + index < counts.length; index++) {
      const refcount = getRefcount(view, 0, index, refcountBits);
      const revised = revise(first + index, refcount);
      if (revised === refcount) continue;
      setRefcount(view, 0, index, refcountBits, revised);
      hasChanged = true;
    }
    if (hasChanged) await file.writeBytes(offset, block);
  }
}
