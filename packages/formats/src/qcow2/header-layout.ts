import { roundUp } from "@guestio/disk";
import type { ImageFile } from "../image-file.ts";
import { SECTOR_SIZE } from "../units.ts";
import { baseHeader, Extension, extensionHeader, readExtensions, version3Header } from "./header.ts";

export interface HeaderChanges {
  /** The type of an extension, and its new data. Without data it is removed. */
  readonly extension: { readonly type: number; readonly data: Uint8Array | undefined };
  /** The default is to keep it. */
  readonly backingName?: Uint8Array;
}

export interface HeaderLayout {
  readonly sector: Uint8Array;
  /** Where the backing name ends, which may be beyond the cluster. */
  readonly end: number;
  /** A backing name that is to be durable before the sector is written. */
  readonly movedName: { readonly offset: number; readonly bytes: Uint8Array } | undefined;
}

const lengthOf = (extensions: Map<number, Uint8Array>) =>
  [...extensions.values()].reduce(
    (sum, data) => sum + extensionHeader.size + roundUp(data.length, 8),
    extensionHeader.size,
  );

/**
 * Lays out the first cluster anew, so that one write of its first sector changes the extensions and the backing name.
 * A name that does not fit in that sector goes to a part of the cluster that is free.
 */
export function layOutHeader(file: ImageFile, cluster: Uint8Array, changes: HeaderChanges): HeaderLayout {
  const old = baseHeader.decode(cluster);
  const oldNameOffset = Number(old.backingNameOffset);
  const oldNameEnd = oldNameOffset && oldNameOffset + old.backingNameLength;
  const start = old.version === 3 ? version3Header.decode(cluster, baseHeader.size).headerLength : baseHeader.size;
  const extensions = readExtensions(file, cluster.subarray(0, oldNameOffset || cluster.length), start);
  const afterExtensions = roundUp(start + lengthOf(extensions), SECTOR_SIZE);

  extensions.delete(changes.extension.type);
  if (changes.extension.data) extensions.set(changes.extension.type, changes.extension.data);
  // The names of features are only for messages, and QEMU writes them again.
  if (start + lengthOf(extensions) > SECTOR_SIZE) extensions.delete(Extension.featureNames);
  const end = start + lengthOf(extensions);
  if (end > SECTOR_SIZE) throw file.unsupported("its header extensions are too long to be changed in one step");

  const name = changes.backingName ?? cluster.subarray(oldNameOffset, oldNameEnd);
  const isInSector = end + name.length <= SECTOR_SIZE;
  const stays = !isInSector && changes.backingName === undefined && oldNameOffset >= SECTOR_SIZE;
  const isRoomBefore = oldNameOffset === 0 || afterExtensions + roundUp(name.length, SECTOR_SIZE) <= oldNameOffset;
  const free = isRoomBefore ? afterExtensions : Math.max(afterExtensions, roundUp(oldNameEnd, SECTOR_SIZE));
  const nameOffset = isInSector ? end : stays ? oldNameOffset : free;

  const sector = new Uint8Array(SECTOR_SIZE);
  sector.set(cluster.subarray(0, start));
  Object.assign(baseHeader.view(sector), {
    backingNameOffset: BigInt(name.length === 0 ? 0 : nameOffset),
    backingNameLength: name.length,
  });
  let at = start;
  for (const [type, data] of extensions) {
    extensionHeader.encode({ type, length: data.length }, sector, at);
    sector.set(data, at + extensionHeader.size);
    at += extensionHeader.size + roundUp(data.length, 8);
  }
  if (isInSector) sector.set(name, end);
  const bytes = Buffer.concat([name], roundUp(name.length, SECTOR_SIZE));
  return {
    sector,
    end: nameOffset + name.length,
    movedName: isInSector || stays ? undefined : { offset: nameOffset, bytes },
  };
}
