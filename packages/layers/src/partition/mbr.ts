import type { Disk } from "@guestio/disk";
import { array, bytes, struct, u8, u16le, u32le } from "@guestio/layout";
import { badTable, bytesAt, type Partition } from "./table.ts";

const entry = struct("MBR entry", {
  status: u8,
  firstCylinder: bytes(3),
  type: u8,
  lastCylinder: bytes(3),
  firstSector: u32le,
  sectorCount: u32le,
});
const bootRecord = struct("boot record", { code: bytes(446), entries: array(entry, 4), signature: u16le });

type Entry = ReturnType<typeof entry.decode>;

const SIGNATURE = 0xaa55;
const BOOTABLE = 0x80;
const EXTENDED_TYPES = [0x05, 0x0f, 0x85];
const GPT_TYPE = 0xee;
const FIRST_LOGICAL = 5;
/** Linux stops at 256 partitions. */
const MAX_LOGICAL = 256;

const isExtended = ({ type, sectorCount }: Entry) => sectorCount > 0 && EXTENDED_TYPES.includes(type);
const holdsData = (entry: Entry) => entry.sectorCount > 0 && !isExtended(entry);

async function entriesAt(disk: Disk, offset: number): Promise<Entry[] | undefined> {
  const sector = await bytesAt(disk, offset, bootRecord.size);
  const record = sector && bootRecord.decode(sector);
  return record?.signature === SIGNATURE ? record.entries : undefined;
}

/** Each record in the chain places its partition from itself, and the next record from the start of the chain. */
async function logicalPartitions(disk: Disk, chainStart: number, sectorSize: number): Promise<Partition[]> {
  const partitions: Partition[] = [];
  let offset = chainStart;
  for (let links = 0; links < MAX_LOGICAL; links++) {
    const entries = (await entriesAt(disk, offset)) ?? [];
    const data = entries.find(holdsData);
    if (data) {
      const [start, size] = [offset + data.firstSector * sectorSize, data.sectorCount * sectorSize];
      partitions.push({ number: FIRST_LOGICAL + partitions.length, start, size });
    }
    const next = entries.find(isExtended);
    if (!next) return partitions;
    offset = chainStart + next.firstSector * sectorSize;
  }
  throw badTable(disk, `the chain of logical partitions has no end after ${MAX_LOGICAL} links`);
}

/** The partitions that hold data, or "gpt" if the MBR only protects a GPT, or nothing if there is no MBR. */
export async function readMbr(disk: Disk): Promise<Partition[] | "gpt" | undefined> {
  const entries = await entriesAt(disk, 0);
  // A file system's boot sector has the same signature, and code where the entries would be.
  if (!entries || entries.some(({ status }) => status !== 0 && status !== BOOTABLE)) return undefined;
  if (entries.some(({ type }) => type === GPT_TYPE)) return "gpt";
  const sectorSize = Math.max(disk.sectorSize, 512);
  const primary = entries.flatMap((entry, index) =>
    holdsData(entry)
      ? [{ number: index + 1, start: entry.firstSector * sectorSize, size: entry.sectorCount * sectorSize }]
      : [],
  );
  const extended = entries.find(isExtended);
  return extended
    ? [...primary, ...(await logicalPartitions(disk, extended.firstSector * sectorSize, sectorSize))]
    : primary;
}
