import { DiskError, roundUp } from "@guestio/disk";
import { isPowerOfTwo } from "@guestio/guestmem";
import { field, struct, u32le, u64le } from "@guestio/layout";
import type { ImageFile } from "../image-file.ts";
import { SECTOR_SIZE } from "../units.ts";

/*
 *     | header | block map | extra, block | extra, block | ... |
 *
 * The map gives each block of the disk its number among the blocks in the file.
 */

export const ENTRY_SIZE = 4;

const SIGNATURE = 0xbeda_107f;
const VERSION = 0x1_0001;
const TYPES = [undefined, "dynamic", "fixed", "undo", "differencing"] as const;
const MAX_BLOCK_SIZE = 256 * 2 ** 20;
const MAX_SIZE = 2 ** 49;

const headerLayout = struct("VDI header", {
  signature: field(u32le, { offset: 0x40 }),
  version: u32le,
  type: field(u32le, { offset: 0x4c }),
  mapOffset: field(u32le, { offset: 0x154 }),
  dataOffset: u32le,
  sectorSize: field(u32le, { offset: 0x168 }),
  size: field(u64le, { offset: 0x170 }),
  blockSize: u32le,
  blockExtra: u32le,
  blockCount: u32le,
});

export interface VdiHeader {
  readonly type: NonNullable<(typeof TYPES)[number]>;
  readonly size: number;
  readonly mapOffset: number;
  readonly dataOffset: number;
  readonly blockSize: number;
  /** The bytes before each block that are not the guest's. */
  readonly blockExtra: number;
}

export async function readVdiHeader(file: ImageFile): Promise<VdiHeader> {
  const fields = headerLayout.decode(await file.readBytes(0, headerLayout.size));
  const { version, mapOffset, dataOffset, sectorSize, blockSize, blockExtra, blockCount } = fields;
  if (fields.signature !== SIGNATURE) throw new DiskError("DISK_OPEN_FAILED", `${file.disk.name}: not a VDI image`);
  if (version !== VERSION) throw file.unsupported(`VDI version ${version >>> 16}.${version & 0xffff} is not supported`);
  if (sectorSize !== SECTOR_SIZE) throw file.unsupported(`a VDI with sectors of ${sectorSize} bytes is not supported`);
  const type = TYPES[fields.type];
  if (!type) throw file.corrupt(`${fields.type} is no type of VDI`);
  if (blockSize < SECTOR_SIZE || blockSize > MAX_BLOCK_SIZE || !isPowerOfTwo(blockSize)) {
    throw file.corrupt(`the block size, ${blockSize}, is no power of two from ${SECTOR_SIZE} to ${MAX_BLOCK_SIZE}`);
  }
  for (const [what, value] of Object.entries({ map: mapOffset, data: dataOffset, "block's data": blockExtra })) {
    if (value % SECTOR_SIZE !== 0) throw file.corrupt(`the offset of the ${what}, ${value}, is not at a sector`);
  }
  if (fields.size > MAX_SIZE) throw file.corrupt(`the size, ${fields.size}, is above ${MAX_SIZE}`);
  // `VBoxManage convertfromraw` keeps a size that is not whole sectors.
  const size = roundUp(Number(fields.size), SECTOR_SIZE);
  if (blockCount * blockSize < size) throw file.corrupt(`${blockCount} blocks are too few for ${size} bytes`);
  if (mapOffset === 0 || mapOffset + blockCount * ENTRY_SIZE > Math.min(dataOffset, file.length)) {
    throw file.corrupt(`the map of ${blockCount} blocks at ${mapOffset} does not fit between the header and the data`);
  }
  return { type, size, mapOffset, dataOffset, blockSize, blockExtra };
}
