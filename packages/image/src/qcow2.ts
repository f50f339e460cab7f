// What the chores that change a qcow2 image share.
import { allParts, type Disk, DiskError, dirtyBitmapsOf, nullDisk, openFile } from "@guestio/disk";
import { openQcow2, type Qcow2Options } from "@guestio/formats";
import { formatOfFile } from "@guestio/source";
import { checkPath } from "./open.ts";
import type { ReadOptions } from "./task.ts";

/** Opens the file of a qcow2 image for writing, which keeps everyone else out until the chore is done. */
export async function openQcow2File(path: string, format: ReadOptions["format"], chore: string): Promise<Disk> {
  checkPath(path, chore);
  const found = await formatOfFile(path, { format });
  if (found === "qcow2") return openFile(path);
  throw new DiskError("DISK_UNSUPPORTED", `${path}: only a qcow2 image can be ${chore}, and this is ${found}`);
}

/** A qcow2 image as if its backing file were empty. Zeroing a cluster then hands it back to the real one. */
export const openAlone = (file: Disk, options: Qcow2Options = {}): Promise<Disk> =>
  openQcow2(file, { ...options, keepOpen: true, openBacking: async () => nullDisk(0, { readOnly: true }) });

/** Runs writes that leave the guest's content as it was, so that the image's dirty bitmaps need not record them. */
export async function withoutRecording(image: Disk, task: () => Promise<void>): Promise<void> {
  const bitmaps = await dirtyBitmapsOf(image);
  if (!bitmaps) return task();
  const names = bitmaps.list().flatMap(({ name, enabled, inconsistent }) => (enabled && !inconsistent ? [name] : []));
  try {
    await allParts(names.map((name) => bitmaps.disable(name)));
    await task();
  } finally {
    await allParts(names.map((name) => bitmaps.enable(name)));
  }
}
