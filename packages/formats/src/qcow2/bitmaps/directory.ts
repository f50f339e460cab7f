// The list of an image's dirty bitmaps ("Bitmap directory" in the specification).
import { isGranularity, MAX_BITMAP_BITS, roundUp } from "@guestio/disk";
import { struct, u8, u16be, u32be, u64be } from "@guestio/layout";
import type { ImageFile } from "../../image-file.ts";
import { misplacementOf, type Qcow2Header } from "../header.ts";

// QEMU's limits.
const MAX_LISTED = 65535;
const MAX_DIRECTORY_SIZE = 1024 * MAX_LISTED;

const DIRTY_TRACKING = 1;
const Flag = { inUse: 1, auto: 2, extraDataCompatible: 4 };

const entryHeader = struct("qcow2 bitmap", {
  tableOffset: u64be,
  tableEntries: u32be,
  flags: u32be,
  type: u8,
  granularityBits: u8,
  nameLength: u16be,
  extraLength: u32be,
});

export interface BitmapInfo {
  readonly name: string;
  /** The bytes that one bit stands for. */
  readonly granularity: number;
  /** A program has it open, or ended without saving it. */
  readonly inUse: boolean;
  /** It is meant to record every write. */
  readonly auto: boolean;
}

export interface BitmapEntry extends BitmapInfo {
  readonly tableOffset: number;
  readonly tableEntries: number;
  /** It has a type, a flag or extra data that we do not know, or a name that is not text. */
  readonly isForeign: boolean;
  /** All of the entry as the file has it, so that it can be written again without being understood. */
  readonly bytes: Uint8Array;
}

/** The clusters that the bits of a bitmap fill, each of which has an entry in its table. */
export const tableEntriesFor = (size: number, granularity: number, clusterSize: number): number =>
  Math.ceil(size / granularity / 8 / clusterSize);

function decodeEntry(bytes: Uint8Array): BitmapEntry {
  const { tableOffset, tableEntries, flags, type, granularityBits, nameLength, extraLength } =
    entryHeader.decode(bytes);
  const nameBytes = Buffer.from(bytes.subarray(entryHeader.size + extraLength).subarray(0, nameLength));
  const name = nameBytes.toString();
  const hasUnknownFlag = (flags & ~(Flag.inUse | Flag.auto | Flag.extraDataCompatible)) !== 0;
  return {
    name,
    granularity: 2 ** granularityBits,
    inUse: (flags & Flag.inUse) !== 0,
    auto: (flags & Flag.auto) !== 0,
    // An offset that `Number` rounds is far beyond the file's end.
    tableOffset: Number(tableOffset),
    tableEntries,
    isForeign: type !== DIRTY_TRACKING || hasUnknownFlag || extraLength !== 0 || !nameBytes.equals(Buffer.from(name)),
    bytes,
  };
}

export function encodeEntry(fields: Omit<BitmapEntry, "isForeign" | "bytes">): BitmapEntry {
  const name = Buffer.from(fields.name);
  const bytes = new Uint8Array(roundUp(entryHeader.size + name.length, 8));
  entryHeader.encode(
    {
      tableOffset: BigInt(fields.tableOffset),
      tableEntries: fields.tableEntries,
      flags: (fields.inUse ? Flag.inUse : 0) | (fields.auto ? Flag.auto : 0),
      type: DIRTY_TRACKING,
      granularityBits: Math.log2(fields.granularity),
      nameLength: name.length,
      extraLength: 0,
    },
    bytes,
  );
  bytes.set(name, entryHeader.size);
  return decodeEntry(bytes);
}

export function markedInUse(entry: BitmapEntry): BitmapEntry {
  const bytes = entry.bytes.slice();
  const fields = entryHeader.view(bytes);
  fields.flags = (fields.flags | Flag.inUse) >>> 0;
  return decodeEntry(bytes);
}

export async function readBitmapDirectory(file: ImageFile, header: Qcow2Header): Promise<BitmapEntry[]> {
  if (header.bitmaps === undefined) return [];
  const { count, offset, length } = header.bitmaps;
  const damaged = (problem: string) => file.corrupt(`the bitmap directory at ${offset} ${problem}`);
  if (count > MAX_LISTED) throw damaged(`has ${count} entries, above ${MAX_LISTED}`);
  if (length > MAX_DIRECTORY_SIZE) throw damaged(`has ${length} bytes, above ${MAX_DIRECTORY_SIZE}`);
  const misplacement = misplacementOf(file, header.clusterSize, offset, length);
  if (misplacement) throw damaged(misplacement);

  const directory = await file.readBytes(offset, length);
  const entries = new Map<string, BitmapEntry>();
  let at = 0;
  while (entries.size < count && at + entryHeader.size <= length) {
    const { extraLength, nameLength } = entryHeader.decode(directory, at);
    const end = at + roundUp(entryHeader.size + extraLength + nameLength, 8);
    if (end > length) break;
    const entry = decodeEntry(directory.subarray(at, end));
    if (entries.has(entry.name)) throw damaged(`lists ${JSON.stringify(entry.name)} twice`);
    entries.set(entry.name, entry);
    at = end;
  }
  if (entries.size < count || at < length) throw damaged(`does not hold ${count} entries in its ${length} bytes`);
  return [...entries.values()];
}

export async function listBitmaps(file: ImageFile, header: Qcow2Header): Promise<BitmapInfo[]> {
  const entries = await readBitmapDirectory(file, header);
  return entries.map(({ name, granularity, inUse, auto }) => ({ name, granularity, inUse, auto }));
}

/** What is wrong with an entry, if anything. One that is in use may be from before a resize. */
export function flawOf({ granularity, tableEntries, inUse }: BitmapEntry, header: Qcow2Header): string | undefined {
  if (!isGranularity(granularity)) return `has a granularity of ${granularity} bytes, outside 512 bytes to 2 GiB`;
  if (tableEntries * header.clusterSize * 8 > MAX_BITMAP_BITS) return `has more than ${MAX_BITMAP_BITS} bits`;
  const needed = tableEntriesFor(header.size, granularity, header.clusterSize);
  if (inUse || tableEntries === needed) return undefined;
  return `has a table of ${tableEntries} entries, where the disk's size needs ${needed}`;
}
