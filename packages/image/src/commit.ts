import { type Disk, DiskError, eachInFlight, openFile, roundDown } from "@guestio/disk";
import { checkOptions } from "@guestio/errors";
import { inSmallSectors, qcow2Mapper } from "@guestio/formats";
import { BounceBuffer } from "@guestio/guestmem";
import { borrowed, linksOn } from "./open.ts";
import { PART_SIZE, PARTS_IN_FLIGHT, type Range } from "./parts.ts";
import { openAlone, openQcow2File, withoutRecording } from "./qcow2.ts";
import { type ReadOptions, TASK_OPTIONS, type TaskOptions } from "./task.ts";

export interface CommitOptions extends TaskOptions, Pick<ReadOptions, "format" | "trustBacking"> {
  /** Leave the image as it is, and do not empty it afterwards. The default is false. */
  readonly keep?: boolean | undefined;
}

/** What an image holds itself, with its data cut into parts. */
async function* ownParts(file: Disk, size: number): AsyncGenerator<Range & { readonly isZero: boolean }> {
  for await (const { offset, length, kind } of (await qcow2Mapper(file))(0, size)) {
    if (kind === "zero") yield { offset, length, isZero: true };
    for (let at = offset; kind === "data" && at < offset + length; ) {
      const end = Math.min(offset + length, roundDown(at, PART_SIZE) + PART_SIZE);
      yield { offset: at, length: end - at, isZero: false };
      at = end;
    }
  }
}

async function copyDown(file: Disk, top: Disk, base: Disk, { onProgress, signal }: TaskOptions): Promise<number> {
  const bounces: BounceBuffer[] = [];
  let [copied, furthest] = [0, 0];
  async function copyPart({ offset, length, isZero }: Range & { isZero: boolean }, slot: number): Promise<void> {
    signal?.throwIfAborted();
    if (isZero) {
      await base.writeZeroes(offset, length);
    } else {
      bounces[slot] ??= new BounceBuffer(PART_SIZE);
      const buffers = bounces[slot].buffers.subrange(0, length);
      await top.read(offset, buffers);
      await base.write(offset, buffers);
    }
    copied += length;
    furthest = Math.max(furthest, offset + length);
    onProgress?.(furthest, top.size);
  }
  onProgress?.(0, top.size);
  await eachInFlight(ownParts(file, top.size), copyPart, PARTS_IN_FLIGHT);
  onProgress?.(top.size, top.size);
  return copied;
}

/**
 * Writes what a qcow2 image holds into its backing file, and then empties the image. The image reads the same at every
 * moment, as only what it covers changes below it, and it lets go of that only once the backing file is durable.
 */
export async function commitImage(
  path: string,
  options: CommitOptions = {},
): Promise<{ readonly backingFile: string; readonly bytes: number }> {
  checkOptions("commitImage", options, ["format", "trustBacking", "keep", ...TASK_OPTIONS]);
  await using file = await openQcow2File(path, options.format, "committed");
  // This checks that the whole chain stays where it may.
  const [whole, backing] = await linksOn(borrowed(file, true), "qcow2", path, options);
  await whole.disk.close();
  if (!backing) throw new DiskError("DISK_UNSUPPORTED", `${path}: it has no backing file to commit to`);

  await using top = await openAlone(borrowed(file, options.keep === true));
  await using baseFile = await openFile(backing.file.name);
  const [{ disk }] = await linksOn(borrowed(baseFile), backing.format, baseFile.name, { trustBacking: true });
  await using base = inSmallSectors(disk);
  if (base.size < top.size) await base.resize(top.size);
  const bytes = await copyDown(file, top, base, options);
  await base.flush();
  if (options.keep !== true) {
    await withoutRecording(top, () => top.writeZeroes(0, top.size));
    await top.flush();
  }
  return { backingFile: baseFile.name, bytes };
}
