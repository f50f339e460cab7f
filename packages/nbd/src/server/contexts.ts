// Metadata contexts: what a client can ask block status about.
import { DiskError, dirtyBitmapsOf } from "@guestio/disk";
import { ALLOCATION_CONTEXT, BITMAP_CONTEXT_PREFIX, DIRTY_EXTENT, ExtentFlag } from "../protocol.ts";
import type { Export } from "./export.ts";

/** Each adds a chunk to every reply. The protocol lets a server choose fewer than were asked for. */
const MAX_CHOSEN = 16;
/** In a list, these stand for all that starts with them. */
const NAMESPACES = ["base:", "qemu:", BITMAP_CONTEXT_PREFIX];

export interface Descriptor {
  readonly length: number;
  readonly flags: number;
}

/** A context's number is its place among those that were chosen, from 1. */
export const contextId = (index: number): number => index + 1;

/** The contexts of an export that some queries ask for. A list without queries has all. */
export async function matchContexts(chosen: Export, queries: readonly string[], isChoice: boolean): Promise<string[]> {
  const asked = new Set(isChoice || queries.length > 0 ? queries : NAMESPACES);
  const namespaces = isChoice ? [] : NAMESPACES.filter((namespace) => asked.has(namespace));
  const wantsBitmaps = [...asked].some((query) => query.startsWith("qemu:"));
  const bitmaps = (wantsBitmaps && (await dirtyBitmapsOf(chosen.disk))?.list()) || [];
  const usable = bitmaps.filter(({ inconsistent }) => !inconsistent);
  const matching = [ALLOCATION_CONTEXT, ...usable.map(({ name }) => BITMAP_CONTEXT_PREFIX + name)].filter(
    (context) => asked.has(context) || namespaces.some((namespace) => context.startsWith(namespace)),
  );
  return isChoice ? matching.slice(0, MAX_CHOSEN) : matching;
}

/** Describes a range from its start on, in at most `limit` extents. */
export async function statusOf(
  { disk, unalignedView }: Export,
  context: string,
  { offset, length }: { readonly offset: number; readonly length: number },
  limit: number,
): Promise<Descriptor[]> {
  if (context === ALLOCATION_CONTEXT) {
    return (await unalignedView.extents(offset, length, { limit })).map((extent) => ({
      length: extent.length,
      flags: (extent.allocated ? 0 : ExtentFlag.hole) | (extent.zero ? ExtentFlag.zero : 0),
    }));
  }
  const bitmaps = await dirtyBitmapsOf(disk);
  if (!bitmaps) throw new DiskError("DISK_IO", `${disk.name}: it no longer has dirty bitmaps`);
  const descriptors: Descriptor[] = [];
  let at = offset;
  for (const dirty of bitmaps.ranges(context.slice(BITMAP_CONTEXT_PREFIX.length), offset, length)) {
    if (dirty.offset > at) descriptors.push({ length: dirty.offset - at, flags: 0 });
    descriptors.push({ length: dirty.length, flags: DIRTY_EXTENT });
    at = dirty.offset + dirty.length;
    if (descriptors.length >= limit) return descriptors.slice(0, limit);
  }
  return at < offset + length ? [...descriptors, { length: offset + length - at, flags: 0 }] : descriptors;
}
