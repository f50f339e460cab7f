import { DiskError, roundDown, roundUp } from "@guestio/disk";
import { isPowerOfTwo } from "@guestio/guestmem";
import { bytes, struct, u8, u16be, u32be, u64be, utf8 } from "@guestio/layout";
import { FOOTER_COOKIE, lastSectorOf } from "../detect.ts";
import type { ImageFile } from "../image-file.ts";
import { SECTOR_SIZE } from "../units.ts";

/*
 *     fixed:     | data | footer |
 *     dynamic:   | footer's copy | header | block table | bitmap, block | bitmap, block | ... | footer |
 */

export const DYNAMIC_COOKIE = "cxsparse";
export const DiskType = { fixed: 2, dynamic: 3, differencing: 4 };
export const ENTRY_SIZE = 4;
export const NO_BLOCK = 0xffff_ffff;
export const MAX_SIZE = 2040 * 2 ** 30;
/** A geometry that says "too large for cylinders", which makes every program go by the size field. */
export const MAX_GEOMETRY = { cylinders: 65535, heads: 16, sectorsPerTrack: 255 };

/** The largest image, in the smallest blocks that programs make (512 KiB), needs just under this. */
const MAX_BLOCKS = 2 ** 22;
const MAX_BLOCK_SIZE = 256 * 2 ** 20;

/** These programs go by the geometry, which is a little smaller than the size field. Hyper-V and Azure do not. */
const CREATORS_WITH_CYLINDERS = ["vpc ", "qemu"];

export const footerLayout = struct(
  "VHD footer",
  {
    cookie: utf8(8),
    features: u32be,
    version: u32be,
    headerOffset: u64be,
    timestamp: u32be,
    creator: utf8(4),
    creatorVersion: u32be,
    creatorHost: utf8(4),
    originalSize: u64be,
    currentSize: u64be,
    cylinders: u16be,
    heads: u8,
    sectorsPerTrack: u8,
    type: u32be,
    checksum: u32be,
    id: bytes(16),
  },
  { size: 512 },
);

export const dynamicLayout = struct(
  "VHD dynamic header",
  {
    cookie: utf8(8),
    nextOffset: u64be,
    tableOffset: u64be,
    version: u32be,
    tableEntries: u32be,
    blockSize: u32be,
    checksum: u32be,
  },
  { size: 1024 },
);

export interface BlockLayout {
  readonly headerOffset: number;
  readonly tableOffset: number;
  readonly tableEntries: number;
  readonly blockSize: number;
  /** Before each block is a bit for each of its sectors, which says that it was written. */
  readonly bitmapSize: number;
}

export interface VhdHeaders {
  readonly type: keyof typeof DiskType;
  readonly size: number;
  readonly footer: Uint8Array;
  /** False if only its copy at the start was found, as after a crash. */
  readonly endsInFooter: boolean;
  /** A fixed image has none. */
  readonly blocks: BlockLayout | undefined;
}

/** The complement of the sum of a structure's bytes, without those of the checksum itself. */
export function checksumOf(structure: Uint8Array, checksumOffset: number): number {
  const isChecksum = (at: number) => at >= checksumOffset && at < checksumOffset + 4;
  return ~structure.reduce((sum, byte, at) => (isChecksum(at) ? sum : sum + byte), 0) >>> 0;
}

function isIntact(footer: Uint8Array): boolean {
  const { cookie, checksum } = footerLayout.decode(footer);
  return cookie === FOOTER_COOKIE && checksum === checksumOf(footer, footerLayout.offsetOf("checksum"));
}

export async function readHeaders(file: ImageFile): Promise<VhdHeaders> {
  const headers = await readAnyHeaders(file);
  if (headers.type === "differencing") throw file.unsupported("a differencing VHD is not supported");
  return headers;
}

/** Also those of an image that can only be described. */
export async function readAnyHeaders(file: ImageFile): Promise<VhdHeaders> {
  const { footer, endsInFooter } = await findFooter(file);
  const fields = footerLayout.decode(footer);
  const type = (["fixed", "dynamic", "differencing"] as const).find((name) => DiskType[name] === fields.type);
  if (!type) throw file.corrupt(`the VHD's type is ${fields.type}, which is neither fixed nor dynamic`);
  const sectors = fields.cylinders * fields.heads * fields.sectorsPerTrack;
  const isTooLarge = sectors === MAX_GEOMETRY.cylinders * MAX_GEOMETRY.heads * MAX_GEOMETRY.sectorsPerTrack;
  const goesByGeometry = CREATORS_WITH_CYLINDERS.includes(fields.creator) && !isTooLarge;
  const claimed = goesByGeometry ? sectors * SECTOR_SIZE : Number(fields.currentSize);
  const size = roundDown(claimed, SECTOR_SIZE);

  if (type !== "fixed") {
    return { type, size, footer, endsInFooter, blocks: await readBlockLayout(file, Number(fields.headerOffset), size) };
  }
  if (size > lastSectorOf(file))
    throw file.corrupt(`the footer says ${size} bytes, but ${lastSectorOf(file)} precede it`);
  return { type, size, footer, endsInFooter, blocks: undefined };
}

/** The last sector comes first, because a fixed image's first sector is the guest's. */
async function findFooter(file: ImageFile): Promise<{ footer: Uint8Array; endsInFooter: boolean }> {
  const last = await file.readBytes(lastSectorOf(file), SECTOR_SIZE);
  if (isIntact(last)) return { footer: last, endsInFooter: true };
  const { cookie, type } = footerLayout.decode(last);
  const first = await file.readBytes(0, SECTOR_SIZE);
  const mayHaveCopy = cookie !== FOOTER_COOKIE || type !== DiskType.fixed;
  if (mayHaveCopy && isIntact(first) && footerLayout.decode(first).type !== DiskType.fixed) {
    return { footer: first, endsInFooter: false };
  }
  if ([cookie, footerLayout.decode(first).cookie].includes(FOOTER_COOKIE)) {
    throw file.corrupt("the VHD footer is missing, or its checksum is wrong");
  }
  throw new DiskError("DISK_OPEN_FAILED", `${file.disk.name}: not a VHD image`);
}

async function readBlockLayout(file: ImageFile, headerOffset: number, size: number): Promise<BlockLayout> {
  const checkPlace = (what: string, offset: number, length: number) => {
    if (offset > 0 && offset % SECTOR_SIZE === 0 && offset + length <= file.length) return;
    throw file.corrupt(`the ${what}, ${length} bytes at ${offset}, is misaligned or outside the file`);
  };
  checkPlace("dynamic header", headerOffset, dynamicLayout.size);
  const header = await file.readBytes(headerOffset, dynamicLayout.size);
  const { cookie, checksum, blockSize, tableEntries, ...fields } = dynamicLayout.decode(header);
  if (cookie !== DYNAMIC_COOKIE || checksum !== checksumOf(header, dynamicLayout.offsetOf("checksum"))) {
    throw file.corrupt(`there is no intact dynamic header at ${headerOffset}`);
  }
  if (blockSize < SECTOR_SIZE || blockSize > MAX_BLOCK_SIZE || !isPowerOfTwo(blockSize)) {
    throw file.corrupt(`the block size, ${blockSize}, is no power of two from ${SECTOR_SIZE} to ${MAX_BLOCK_SIZE}`);
  }
  if (tableEntries > MAX_BLOCKS) throw file.corrupt(`the block table has ${tableEntries} entries, above ${MAX_BLOCKS}`);
  if (tableEntries * blockSize < size) throw file.corrupt(`${tableEntries} blocks are too few for ${size} bytes`);
  const tableOffset = Number(fields.tableOffset);
  checkPlace("block table", tableOffset, tableEntries * ENTRY_SIZE);
  const bitmapSize = roundUp(Math.ceil(blockSize / SECTOR_SIZE / 8), SECTOR_SIZE);
  return { headerOffset, tableOffset, tableEntries, blockSize, bitmapSize };
}
