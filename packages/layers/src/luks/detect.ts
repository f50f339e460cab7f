import { type Disk, roundDown, roundUp } from "@guestio/disk";

export const MAGIC = "LUKS\xba\xbe";

/** Reads at any offset, and gives zeroes for what is beyond the disk's end. */
export async function readBytes(disk: Disk, offset: number, length: number): Promise<Buffer> {
  const start = roundDown(offset, disk.sectorSize);
  const bytes = Buffer.alloc(roundUp(offset + length, disk.sectorSize) - start);
  if (start < disk.size) await disk.read(start, bytes.subarray(0, Math.min(bytes.length, disk.size - start)));
  return bytes.subarray(offset - start, offset - start + length);
}

/** The version of the LUKS header that a disk starts with, if it starts with one. */
export async function luksVersionOf(disk: Disk): Promise<number | undefined> {
  const start = await readBytes(disk, 0, MAGIC.length + 2);
  return start.toString("latin1").startsWith(MAGIC) ? start.readUInt16BE(MAGIC.length) : undefined;
}
