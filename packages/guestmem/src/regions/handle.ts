import { hex } from "@guestio/errors";
import { checkCount, wrongArgument } from "../arguments.ts";
import { MemoryError } from "../errors.ts";
import { Lifetime } from "../lifetime.ts";
import { trackerFromHandle } from "../writes/tracker.ts";
import { MappedRegion } from "./mapped-region.ts";
import type { Region } from "./region.ts";

interface RegionHandle {
  readonly start: number;
  readonly length: number;
  readonly backingOffset: number;
  readonly buffer: ArrayBufferLike;
  readonly byteOffset: number;
  readonly readOnly: boolean;
  readonly baseIova: number | undefined;
  readonly lifetime: Int32Array | undefined;
  readonly pageMaps: ArrayBufferLike;
}

/** A `GuestMemory` as data that `postMessage` can clone. Its fields are private to guestio. */
export interface GuestMemoryHandle {
  readonly name: string;
  readonly size: number;
  readonly regions: readonly RegionHandle[];
}

export function packRegion(region: Region): RegionHandle {
  if (!(region instanceof MappedRegion)) throw notShareable(region, "is reached through callbacks");
  const { start, end, backingOffset, readOnly, traits, lifetime, bytes } = region;
  const callback = (["pageAccess", "onFault", "onLock", "onUnlock"] as const).find((name) => traits[name]);
  if (callback !== undefined) throw notShareable(region, `has the callback ${callback}`);
  if (!region.isShared) throw notShareable(region, "is not shared memory");
  return {
    start,
    length: end - start,
    backingOffset,
    buffer: bytes.buffer,
    byteOffset: bytes.byteOffset,
    readOnly,
    baseIova: traits.baseIova,
    lifetime: lifetime?.words,
    pageMaps: region.tracker.maps.buffer,
  };
}

export function unpackRegions(handle: GuestMemoryHandle): Region[] {
  const owner = "GuestMemory.fromHandle";
  const isHandle =
    Array.isArray(handle?.regions) &&
    handle.regions.every((r) => r?.buffer instanceof SharedArrayBuffer && r.pageMaps instanceof SharedArrayBuffer);
  if (!isHandle) throw wrongArgument(owner, "the handle", "the result of toHandle(), or a clone of it", handle);
  checkCount(owner, "the size", handle.size, 2 ** 53);

  return handle.regions.map(({ buffer, byteOffset, readOnly, baseIova, lifetime: words, pageMaps, ...place }) => {
    const bytes = new Uint8Array(buffer, byteOffset, place.length);
    const window = { bytes, lifetime: words && new Lifetime(words), tracker: trackerFromHandle(buffer, pageMaps) };
    return new MappedRegion({ memoryName: handle.name, ...place }, { baseIova }, readOnly, window);
  });
}

function notShareable({ memoryName, start }: Region, reason: string): MemoryError {
  const message = `${memoryName}: cannot pass to another thread, as the backing at ${hex(start)} ${reason}`;
  return new MemoryError("MEMORY_NOT_SHAREABLE", message, { memoryName, gpa: start });
}
