import { roundUp } from "@guestio/disk";
import { struct, u16be, u32be, u64be } from "@guestio/layout";
import type { ImageFile } from "../image-file.ts";
import type { Qcow2Header } from "./header.ts";

/** QEMU's limit. */
const MAX_TABLE_SIZE = 64 * 2 ** 20;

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

/** The list of snapshots, each with its L1 table. */
interface SnapshotTable {
  readonly offset: number;
  readonly length: number;
  /** `listedAt` is where the list has its entry. */
  readonly tables: readonly { readonly offset: number; readonly entries: number; readonly listedAt: number }[];
}

export async function readSnapshots(file: ImageFile, header: Qcow2Header): Promise<SnapshotTable> {
  const { snapshotsOffset: offset, snapshotCount } = header;
  const tables = [];
  let length = 0;
  while (tables.length < snapshotCount) {
    length = roundUp(length, 8);
    if (offset + length >= file.length || length > MAX_TABLE_SIZE) {
      throw file.corrupt(`the snapshot table at ${offset} reaches beyond the file's end, or ${MAX_TABLE_SIZE} bytes`);
    }
    const entry = snapshotEntry.decode(await file.readBytes(offset + length, snapshotEntry.size));
    tables.push({ offset: Number(entry.tableOffset), entries: entry.tableEntries, listedAt: offset + length });
    length += snapshotEntry.size + entry.extraLength + entry.idLength + entry.nameLength;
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
