import { DiskError, openFile, roundUp } from "@guestio/disk";
import { checkOptions, invalidArgument } from "@guestio/errors";
import { formatOfFile, openDisk, parseSource } from "@guestio/source";
import { borrowed, checkPath, linksOn } from "./open.ts";
import { SECTOR_SIZE } from "./parts.ts";
import { openAlone } from "./qcow2.ts";
import type { ReadOptions, TaskOptions } from "./task.ts";

export interface ResizeOptions extends Pick<ReadOptions, "format" | "trustBacking">, Pick<TaskOptions, "onNote"> {
  /** `size` is what to add to the present size, and may be negative. The default is false. */
  readonly relative?: boolean | undefined;
  /** Allow a smaller size, which destroys what lies beyond it. The default is false. */
  readonly shrink?: boolean | undefined;
}

/** Gives a raw or qcow2 file, or an image in Ceph, another size, which is rounded up to whole sectors. */
export async function resizeImage(
  path: string,
  size: number,
  options: ResizeOptions = {},
): Promise<{ readonly oldSize: number; readonly size: number }> {
  checkOptions("resizeImage", options, ["format", "trustBacking", "relative", "shrink", "onNote"]);
  if (!Number.isSafeInteger(size)) throw invalidArgument(`${path}: a size is a whole number of bytes, not ${size}`);
  if (parseSource(path).kind === "rbd") return resizeInCeph(path, size, options);
  checkPath(path, "resized");
  const format = await formatOfFile(path, { format: options.format });
  await using file = await openFile(path);
  await using image = (await linksOn(borrowed(file), format, path, options))[0].disk;
  const oldSize = image.size;
  const newSize = newSizeOf(path, oldSize, size, options);
  if (newSize === oldSize) return { oldSize, size: newSize };
  if (!image.supports("resize")) {
    const what = format === "raw" ? "a device" : `a ${format} image`;
    throw new DiskError("DISK_UNSUPPORTED", `${path}: ${what} cannot be resized; convert it to raw or qcow2 first`);
  }
  checkShrink(path, oldSize, newSize, options);
  if (newSize < oldSize && format === "qcow2") {
    await image.close();
    await using alone = await openAlone(file, { allowShrink: true });
    await alone.resize(newSize);
    await alone.flush();
  } else {
    await image.resize(newSize);
    await image.close();
  }
  await file.flush();
  return { oldSize, size: newSize };
}

function newSizeOf(name: string, oldSize: number, size: number, { relative }: ResizeOptions): number {
  const asked = relative ? oldSize + size : size;
  if (asked < 0) throw invalidArgument(`${name}: it has ${oldSize} bytes, and cannot be made ${asked}`);
  return roundUp(asked, SECTOR_SIZE);
}

function checkShrink(name: string, oldSize: number, newSize: number, { shrink }: ResizeOptions): void {
  if (newSize >= oldSize || shrink === true) return;
  throw invalidArgument(`${name}: that would destroy its last ${oldSize - newSize} bytes; --shrink allows it`);
}

async function resizeInCeph(source: string, size: number, options: ResizeOptions) {
  if ((options.format ?? "raw") !== "raw") throw invalidArgument(`${source}: in Ceph, only a raw image can be resized`);
  await using image = await openDisk(source);
  const oldSize = image.size;
  const newSize = newSizeOf(image.name, oldSize, size, options);
  checkShrink(image.name, oldSize, newSize, options);
  if (newSize !== oldSize) await image.resize(newSize);
  return { oldSize, size: newSize };
}
