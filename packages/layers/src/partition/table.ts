import { type Disk, DiskError } from "@guestio/disk";

export interface Partition {
  /** As Linux counts: from 1, and the logical partitions of an MBR from 5. */
  readonly number: number;
  /** In bytes. */
  readonly start: number;
  readonly size: number;
}

export function badTable(disk: Disk, problem: string): DiskError {
  return new DiskError("DISK_CORRUPT", `${disk.name}: the partition table is damaged: ${problem}`);
}

/** Reads bytes at any offset, or gives nothing if they are not all on the disk. */
export async function bytesAt(disk: Disk, offset: number, length: number): Promise<Uint8Array | undefined> {
  if (offset < 0 || offset + length > disk.size) return undefined;
  const lead = offset % disk.sectorSize;
  const sectors = new Uint8Array(Math.ceil((lead + length) / disk.sectorSize) * disk.sectorSize);
  await disk.read(offset - lead, sectors);
  return sectors.subarray(lead, lead + length);
}
