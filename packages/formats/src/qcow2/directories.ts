import { roundUp } from "@guestio/disk";
import { struct, u8, u16be, u32be, u64be } from "@guestio/layout";
import type { ImageFile } from "../image-file.ts";
import type { Qcow2Header } from "./header.ts";

// QEMU's limits.
const MAX_DIRECTORY_SIZE = 64 * 2 ** 20;
const MAX_BITMAPS = 65535;

const snapshotEntry = struct("qcow2 snapshot", {
  tableOffset: u64be,
  tableEntries: u32be,
  idLength: u16be,
  nameLength: u16be,
  dateSeconds: u32be,
  dateNs: u32be,
  vmClockNs: u64be,
  vmStateSize: u32be,
  extraLength: u32be,
});

const bitmapEntry = struct("qcow2 bitmap", {
  tableOffset: u64be,
  tableEntries: u32be,
  flags: u32be,
  type: u8,
  granularityBits: u8,
  nameLength: u16be,
  extraLength: u32be,
});

interface DirectoryEntry {
  readonly tableOffset: bigint;
  readonly tableEntries: number;
  readonly extraLength: number;
  readonly idLength?: number;
  readonly nameLength: number;
}

/** The list of snapshots, each with its L1 table, or that of bitmaps, each with the table of its clusters. */
export interface Directory {
  readonly offset: number;
  readonly length: number;
  /** `listedAt` is where the directory has its entry. */
  readonly tables: readonly { readonly offset: number; readonly entries: number; readonly listedAt: number }[];
}

export const readSnapshots = (file: ImageFile, { snapshotsOffset, snapshotCount }: Qcow2Header): Promise<Directory> =>
  readDirectory(file, "snapshot table", snapshotEntry, snapshotsOffset, snapshotCount);

export async function readBitmaps(file: ImageFile, { bitmaps }: Qcow2Header): Promise<Directory> {
  const { offset = 0, count = 0 } = bitmaps ?? {};
  if (count > MAX_BITMAPS) throw file.corrupt(`it has ${count} bitmaps, above ${MAX_BITMAPS}`);
  return readDirectory(file, "bitmap directory", bitmapEntry, offset, count);
}

async function readDirectory(
  file: ImageFile,
  what: string,
  layout: { readonly size: number; decode(bytes: Uint8Array): DirectoryEntry },
  offset: number,
  count: number,
): Promise<Directory> {
  const tables = [];
  let length = 0;
  while (tables.length < count) {
    length = roundUp(length, 8);
    if (offset + length >= file.length || length > MAX_DIRECTORY_SIZE) {
      throw file.corrupt(`the ${what} at ${offset} reaches beyond the file's end, or ${MAX_DIRECTORY_SIZE} bytes`);
    }
    const entry = layout.decode(await file.readBytes(offset + length, layout.size));
    tables.push({ offset: Number(entry.tableOffset), entries: entry.tableEntries, listedAt: offset + length });
    length += layout.size + entry.extraLength + (entry.idLength ?? 0) + entry.nameLength;
  }
  return { offset, length, tables };
}

export interface SnapshotInfo {
  readonly id: string;
  readonly name: string;
  readonly dateSeconds: number;
  readonly dateNs: number;
  readonly vmClockNs: number;
  readonly vmStateSize: number;
}

export interface BitmapInfo {
  readonly name: string;
  /** The bytes that one bit stands for. */
  readonly granularity: number;
  /** A program has it open, or ended without saving it. */
  readonly inUse: boolean;
  /** It is meant to record every write. */
  readonly auto: boolean;
}

const BitmapFlag = { inUse: 1, auto: 2 };

const textAt = async (file: ImageFile, offset: number, length: number) =>
  Buffer.from(await file.readBytes(offset, length)).toString();

export async function listSnapshots(file: ImageFile, header: Qcow2Header): Promise<SnapshotInfo[]> {
  const snapshots: SnapshotInfo[] = [];
  for (const { listedAt } of (await readSnapshots(file, header)).tables) {
    const bytes = await file.readBytes(listedAt, snapshotEntry.size + 8);
    const { dateSeconds, dateNs, vmClockNs, vmStateSize, extraLength, idLength, nameLength } =
      snapshotEntry.decode(bytes);
    const idAt = listedAt + snapshotEntry.size + extraLength;
    snapshots.push({
      id: await textAt(file, idAt, idLength),
      name: await textAt(file, idAt + idLength, nameLength),
      dateSeconds,
      dateNs,
      vmClockNs: Number(vmClockNs),
      // The extra data starts with a wider field for the same.
      vmStateSize: extraLength >= 8 ? Number(u64be.decode(bytes, snapshotEntry.size)) : vmStateSize,
    });
  }
  return snapshots;
}

export async function listBitmaps(file: ImageFile, header: Qcow2Header): Promise<BitmapInfo[]> {
  const bitmaps: BitmapInfo[] = [];
  for (const { listedAt } of (await readBitmaps(file, header)).tables) {
    const { flags, granularityBits, extraLength, nameLength } = bitmapEntry.decode(
      await file.readBytes(listedAt, bitmapEntry.size),
    );
    bitmaps.push({
      name: await textAt(file, listedAt + bitmapEntry.size + extraLength, nameLength),
      granularity: 2 ** granularityBits,
      inUse: (flags & BitmapFlag.inUse) !== 0,
      auto: (flags & BitmapFlag.auto) !== 0,
    });
  }
  return bitmaps;
}
