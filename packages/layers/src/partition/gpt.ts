import { crc32 } from "node:zlib";
import type { Disk } from "@guestio/disk";
import { bytes, struct, u32le, u64le, utf8 } from "@guestio/layout";
import { badTable, bytesAt, type Partition } from "./table.ts";

const header = struct("GPT header", {
  signature: utf8(8),
  revision: u32le,
  headerSize: u32le,
  headerCrc: u32le,
  reserved: u32le,
  ownSector: u64le,
  otherHeaderSector: u64le,
  firstUsableSector: u64le,
  lastUsableSector: u64le,
  diskGuid: bytes(16),
  entriesSector: u64le,
  entryCount: u32le,
  entrySize: u32le,
  entriesCrc: u32le,
});
const entry = struct("GPT entry", { typeGuid: bytes(16), guid: bytes(16), firstSector: u64le, lastSector: u64le });

const SIGNATURE = "EFI PART";
const MIN_ENTRY_SIZE = 128;
/** The usual table takes 16 KiB. */
const MAX_TABLE_SIZE = 4 * 2 ** 20;

/** Too large to be exact means beyond any disk, which the callers check. */
const toBytes = (sectors: bigint, sectorSize: number) => Number(sectors) * sectorSize;

/** The table whose header is in `sector`, or what is wrong with it, or nothing if there is no header. */
async function readTable(disk: Disk, sector: number, sectorSize: number): Promise<Partition[] | string | undefined> {
  const stored = await bytesAt(disk, sector * sectorSize, sectorSize);
  const fields = stored && header.decode(stored);
  if (!stored || fields?.signature !== SIGNATURE) return undefined;
  const { headerSize, entryCount, entrySize } = fields;
  if (headerSize < header.size || headerSize > sectorSize) return `its header claims to have ${headerSize} bytes`;
  stored.fill(0, header.offsetOf("headerCrc"), header.offsetOf("reserved"));
  if (crc32(stored.subarray(0, headerSize)) !== fields.headerCrc) return "its header's checksum is wrong";
  if (fields.ownSector !== BigInt(sector)) return `its header belongs in sector ${fields.ownSector}`;
  if (entrySize < MIN_ENTRY_SIZE || entryCount * entrySize > MAX_TABLE_SIZE) {
    return `it claims to have ${entryCount} entries of ${entrySize} bytes`;
  }
  const table = await bytesAt(disk, toBytes(fields.entriesSector, sectorSize), entryCount * entrySize);
  if (!table) return `its entries, at sector ${fields.entriesSector}, are beyond the disk`;
  if (crc32(table) !== fields.entriesCrc) return "its entries' checksum is wrong";

  const partitions: Partition[] = [];
  for (let index = 0; index < entryCount; index++) {
    const { typeGuid, firstSector, lastSector } = entry.decode(table, index * entrySize);
    if (typeGuid.every((byte) => byte === 0)) continue;
    if (lastSector < firstSector) return `partition ${index + 1} ends before it starts`;
    const size = toBytes(lastSector - firstSector + 1n, sectorSize);
    partitions.push({ number: index + 1, start: toBytes(firstSector, sectorSize), size });
  }
  return partitions;
}

/** An image file does not tell the sector size that its table was made for, so both of the usual ones are tried. */
export async function readGpt(disk: Disk): Promise<Partition[]> {
  const problems: string[] = [];
  for (const sectorSize of new Set([512, 4096, Math.max(512, disk.sectorSize)])) {
    const copies = { primary: 1, backup: Math.floor(disk.size / sectorSize) - 1 };
    for (const [copy, sector] of Object.entries(copies)) {
      const table = await readTable(disk, sector, sectorSize);
      if (Array.isArray(table)) return table;
      if (table) problems.push(`in the ${copy} GPT, ${table}`);
    }
  }
  throw badTable(disk, problems.join("; ") || "the MBR announces a GPT, but there is none");
}
