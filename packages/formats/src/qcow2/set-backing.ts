import type { Disk } from "@guestio/disk";
import { invalidArgument } from "@guestio/errors";
import { ImageFile } from "../image-file.ts";
import { type BackingReference, Extension, MAX_BACKING_NAME, readHeader } from "./header.ts";
import { layOutHeader } from "./header-layout.ts";

/** Changes the backing file that a header names, so that a crash leaves either the old one or the new. */
export async function setQcow2Backing(
  disk: Disk,
  backing: BackingReference | undefined,
  { onlyCheck = false } = {},
): Promise<void> {
  const file = ImageFile.on(disk);
  const { clusterSize } = await readHeader(file);
  const backingName = new TextEncoder().encode(backing?.name);
  const format = backing?.format ? new TextEncoder().encode(backing.format) : undefined;
  const { sector, end, movedName } = layOutHeader(file, await file.readBytes(0, clusterSize), {
    extension: { type: Extension.backingFormat, data: format },
    backingName,
  });
  if (backingName.length > MAX_BACKING_NAME || end > clusterSize) {
    throw invalidArgument(`${disk.name}: a backing name of ${backingName.length} bytes does not fit in its header`);
  }
  if (onlyCheck) return;
  if (movedName) await file.writeBytes(movedName.offset, movedName.bytes);
  await file.flush();
  await file.writeBytes(0, sector);
  await file.flush();
}
