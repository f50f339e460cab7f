import { scratchFile } from "../../../test/support/scratch.ts";
import { ramDisk } from "../../disk/src/index.ts";
import { record } from "../../layers/src/index.ts";

export const sectors = (count, fill) => new Uint8Array(count * 512).fill(fill);

export async function bytesOf(disk, offset = 0, length = disk.size - offset) {
  const bytes = Buffer.alloc(length);
  await disk.read(offset, bytes);
  return bytes;
}

/** The path of a log of what `work` does to `below`. */
export async function logOf(work, below = ramDisk(2 ** 20)) {
  const path = scratchFile("crash.log");
  await using disk = record(below, { path });
  await work(disk);
  return path;
}
