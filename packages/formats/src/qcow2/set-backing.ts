import { type Disk, roundUp } from "@guestio/disk";
import { invalidArgument } from "@guestio/errors";
import { ImageFile } from "../image-file.ts";
import { SECTOR_SIZE } from "../units.ts";
import {
  type BackingReference,
  baseHeader,
  Extension,
  extensionHeader,
  MAX_BACKING_NAME,
  readExtensions,
  readHeader,
  version3Header,
} from "./header.ts";

const lengthOf = (extensions: Map<number, Uint8Array>) =>
  [...extensions.values()].reduce(
    (sum, data) => sum + extensionHeader.size + roundUp(data.length, 8),
    extensionHeader.size,
  );

/**
 * Changes the backing file that a header names, so that a crash leaves either the old one or the new. The change is
 * one write of the first sector. A name that does not fit there is first written to a part of the cluster that is free.
 */
export async function setQcow2Backing(
  disk: Disk,
  backing: BackingReference | undefined,
  { onlyCheck = false } = {},
): Promise<void> {
  const file = ImageFile.on(disk);
  const { version, clusterSize } = await readHeader(file);
  const cluster = await file.readBytes(0, clusterSize);
  const old = baseHeader.decode(cluster);
  const oldNameOffset = Number(old.backingNameOffset);
  const start = version === 3 ? version3Header.decode(cluster, baseHeader.size).headerLength : baseHeader.size;
  const extensions = readExtensions(file, cluster.subarray(0, oldNameOffset || clusterSize), start);
  const oldExtensionsEnd = start + lengthOf(extensions);

  extensions.delete(Extension.backingFormat);
  if (backing?.format) extensions.set(Extension.backingFormat, new TextEncoder().encode(backing.format));
  // The names of features are only for messages, and QEMU writes them again.
  if (start + lengthOf(extensions) > SECTOR_SIZE) extensions.delete(Extension.featureNames);
  const end = start + lengthOf(extensions);
  if (end > SECTOR_SIZE) throw file.unsupported("its header extensions are too long to be changed in one step");

  const name = new TextEncoder().encode(backing?.name);
  const afterExtensions = roundUp(oldExtensionsEnd, SECTOR_SIZE);
  const isRoomBefore = oldNameOffset === 0 || afterExtensions + roundUp(name.length, SECTOR_SIZE) <= oldNameOffset;
  const afterName = Math.max(afterExtensions, roundUp(oldNameOffset + old.backingNameLength, SECTOR_SIZE));
  const free = isRoomBefore ? afterExtensions : afterName;
  const nameOffset = end + name.length <= SECTOR_SIZE ? end : free;
  if (name.length > MAX_BACKING_NAME || nameOffset + name.length > clusterSize) {
    throw invalidArgument(`${disk.name}: a backing name of ${name.length} bytes does not fit in its header`);
  }
  if (onlyCheck) return;

  const next = new Uint8Array(roundUp(nameOffset + name.length, SECTOR_SIZE));
  next.set(cluster.subarray(0, start));
  Object.assign(baseHeader.view(next), {
    backingNameOffset: BigInt(name.length === 0 ? 0 : nameOffset),
    backingNameLength: name.length,
  });
  let at = start;
  for (const [type, data] of extensions) {
    extensionHeader.encode({ type, length: data.length }, next, at);
    next.set(data, at + extensionHeader.size);
    at += extensionHeader.size + roundUp(data.length, 8);
  }
  next.set(name, nameOffset);
  if (nameOffset !== end) await file.writeBytes(nameOffset, next.subarray(nameOffset));
  await file.flush();
  await file.writeBytes(0, next.subarray(0, SECTOR_SIZE));
  await file.flush();
}
