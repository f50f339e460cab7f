// Reads an image's dirty bitmaps. Damage makes a bitmap inconsistent, and never keeps a guest from its disk.
import { DirtyBitmap, eachInFlight, type NamedBitmap } from "@guestio/disk";
import { codeOf } from "@guestio/errors";
import { type ImageFile, viewOf } from "../../image-file.ts";
import { ENTRY_SIZE, isAllOnes, isBadBitmapEntry, targetOf } from "../entries.ts";
import { misplacementOf, type Qcow2Header } from "../header.ts";
import type { MetadataClusters } from "../metadata-clusters.ts";
import type { Span } from "../refcounts.ts";
import { type BitmapEntry, flawOf, readBitmapDirectory } from "./directory.ts";
import { BitmapBudget } from "./limits.ts";

/** A bitmap as the file has it: directory entry -> table -> clusters of bits. */
export interface StoredBitmap {
  readonly entry: BitmapEntry;
  /** Where its table and bits are. One that cannot be trusted owns nothing, so removing it leaks and frees no data. */
  readonly spans: readonly Span[];
}

interface FoundBitmap extends StoredBitmap {
  /** Its table, or else why it is inconsistent. */
  readonly table: DataView | string;
}

/** Finds where the bitmaps are, and adds that to `metadata`. Gives nothing if the directory itself is damaged. */
export async function findBitmaps(
  file: ImageFile,
  header: Qcow2Header,
  metadata: MetadataClusters,
): Promise<FoundBitmap[] | undefined> {
  const entries = await readBitmapDirectory(file, header).catch((error) => {
    if (codeOf(error) !== "DISK_CORRUPT") throw error;
  });
  if (entries === undefined) return undefined;
  const budget = new BitmapBudget(header.clusterSize);
  const found: FoundBitmap[] = [];
  for (const entry of entries) found.push(await examine(file, header, entry, budget));
  // Nothing is claimed until all has been read, so that a failed read can be tried again.
  if (header.bitmaps && !metadata.claim([header.bitmaps])) return undefined;
  return found.map((bitmap) =>
    metadata.claim(bitmap.spans) ? bitmap : { ...bitmap, spans: [], table: "it lies on another table" },
  );
}

async function examine(file: ImageFile, header: Qcow2Header, entry: BitmapEntry, budget: BitmapBudget) {
  const { clusterSize } = header;
  const untrusted = (problem: string): FoundBitmap => ({ entry, spans: [], table: problem });
  const place = { offset: entry.tableOffset, length: entry.tableEntries * ENTRY_SIZE };
  if (entry.isForeign) return untrusted("it is of a kind that is not supported");
  const flaw = flawOf(entry, header);
  if (flaw) return untrusted(`it ${flaw}`);
  const misplacement = misplacementOf(file, clusterSize, place.offset, place.length);
  if (misplacement) return untrusted(`its table ${misplacement}`);
  const limit = budget.take(entry.tableEntries);
  if (limit) return untrusted(limit);

  const table = viewOf(place.length === 0 ? new Uint8Array() : await file.readBytes(place.offset, place.length));
  const spans = [place];
  for (let at = 0; at < place.length; at += ENTRY_SIZE) {
    if (isBadBitmapEntry(table, at)) return untrusted("its table has reserved bits set");
    const offset = targetOf(table, at);
    if (offset === 0) continue;
    const problem = misplacementOf(file, clusterSize, offset, clusterSize);
    if (problem) return untrusted(`its cluster at ${offset} ${problem}`);
    spans.push({ offset, length: clusterSize });
  }
  return { entry, spans, table: entry.inUse ? "the program that last wrote the image did not store it" : table };
}

export async function readBits(
  file: ImageFile,
  header: Qcow2Header,
  found: readonly FoundBitmap[],
): Promise<Map<string, NamedBitmap>> {
  const bitmaps = new Map<string, NamedBitmap>();
  for (const { entry, table } of found) {
    const { name, granularity, auto: enabled } = entry;
    if (typeof table === "string") bitmaps.set(name, { granularity, enabled, bits: undefined, problem: table });
    else bitmaps.set(name, { granularity, enabled, bits: await bitsOf(file, header, granularity, table) });
  }
  return bitmaps;
}

async function bitsOf(file: ImageFile, { size, clusterSize }: Qcow2Header, granularity: number, table: DataView) {
  const bits = new DirtyBitmap(size, { granularity });
  const covered = clusterSize * 8 * granularity;
  const stored: number[] = [];
  for (let index = 0; index < table.byteLength / ENTRY_SIZE; index++) {
    if (targetOf(table, index * ENTRY_SIZE) !== 0) stored.push(index);
    else if (isAllOnes(table, index * ENTRY_SIZE)) bits.mark(index * covered, Math.min(covered, size));
  }
  await eachInFlight(stored, async (index) => {
    bits.mergeBytes(index * clusterSize, await file.readBytes(targetOf(table, index * ENTRY_SIZE), clusterSize));
  });
  return bits;
}
