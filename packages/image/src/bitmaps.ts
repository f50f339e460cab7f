import { allParts, type Disk, dirtyBitmapsOf } from "@guestio/disk";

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
