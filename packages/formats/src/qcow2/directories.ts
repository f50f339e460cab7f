import { roundUp } from "@guestio/disk";
import { bytes, struct, u8, u16be, u32be, u64be } from "@guestio/layout";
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
  times: bytes(16),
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
  readonly tables: readonly { readonly offset: number; readonly entries: number }[];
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
    tables.push({ offset: Number(entry.tableOffset), entries: entry.tableEntries });
    length += layout.size + entry.extraLength + (entry.idLength ?? 0) + entry.nameLength;
  }
  return { offset, length, tables };
}
