import { DiskError, roundDown } from "@guestio/disk";
import { isPowerOfTwo } from "@guestio/guestmem";
import { bytes, struct, u8, u16le, u32le, u64le, utf8, type ValueOf } from "@guestio/layout";
import { looksLikeDescriptor } from "../detect.ts";
import type { ImageFile } from "../image-file.ts";
import { SECTOR_SIZE } from "../units.ts";
import { type Descriptor, MAX_DESCRIPTOR_SIZE, MAX_SIZE, readDescriptor } from "./descriptor.ts";

/*
 * A descriptor lists the extents that a disk is made of. It is a file of its own, or lies in its only extent.
 *
 *     flat:               | data |
 *     sparse:             | header | descriptor | grain directory | grain tables | grain | grain | ... |
 *     stream-optimised:   | header | descriptor | grains | table | grains | table | ... | directory | footer | end |
 *
 * The directory gives the sector of each table, and a table that of each grain. In a stream each part after the
 * descriptor starts with a marker, and the grains are compressed.
 */

export const SPARSE_MAGIC = "KDMV";
const ESX_SPARSE_MAGIC = "COWD";
const SE_SPARSE_MAGIC = 0xcafe_babe;
export const ENTRY_SIZE = 4;
export const Flag = { lineEndTest: 1, zeroGrains: 4, compressed: 0x1_0000, markers: 0x2_0000 };
export const MarkerType = { end: 0, table: 1, directory: 2, footer: 3 };
export const DEFLATE = 1;
export const DIRECTORY_AT_END = 2n ** 64n - 1n;
/** A transfer in text mode changes these bytes, along with the disk's. */
export const LINE_ENDS = Buffer.from("\n \r\n");
export const MAX_GRAIN_SIZE = 2 * 2 ** 20;
const MAX_TABLE_ENTRIES = 4096;

export const headerLayout = struct(
  "VMDK sparse header",
  {
    magic: utf8(4),
    version: u32le,
    flags: u32le,
    sectors: u64le,
    grainSectors: u64le,
    descriptorSector: u64le,
    descriptorSectors: u64le,
    tableEntries: u32le,
    spareDirectorySector: u64le,
    directorySector: u64le,
    firstGrainSector: u64le,
    uncleanShutdown: u8,
    lineEnds: bytes(4),
    compression: u16le,
  },
  { size: SECTOR_SIZE },
);

const esxHeaderLayout = struct("VMDK ESX sparse header", {
  magic: utf8(4),
  version: u32le,
  flags: u32le,
  sectors: u32le,
  grainSectors: u32le,
  directorySector: u32le,
});

export const markerLayout = struct("VMDK marker", { sectors: u64le, size: u32le, type: u32le }, { size: SECTOR_SIZE });
export const grainMarkerLayout = struct("VMDK grain marker", { sector: u64le, size: u32le });

export interface SparseHeader {
  readonly size: number;
  readonly grainSize: number;
  readonly tableEntries: number;
  readonly directoryOffset: number;
  readonly isCompressed: boolean;
  /** An entry of 1 means zeroes, whatever the parent holds. */
  readonly hasZeroGrains: boolean;
}

/** What the file that a user names says. With `sparse`, that file is the only extent. */
export interface VmdkHeaders {
  readonly size: number;
  readonly descriptor: Descriptor;
  readonly sparse: SparseHeader | undefined;
}

const bytesIn = (sectors: bigint | number) => Number(sectors) * SECTOR_SIZE;

export async function readVmdkHeaders(file: ImageFile): Promise<VmdkHeaders> {
  const { magic, sectors, descriptorSector, descriptorSectors } = headerLayout.decode(await readFirstSector(file));
  if (magic !== SPARSE_MAGIC && magic !== ESX_SPARSE_MAGIC) {
    if (file.length > MAX_DESCRIPTOR_SIZE || !(await looksLikeDescriptor(file))) {
      throw new DiskError("DISK_OPEN_FAILED", `${file.disk.name}: not a VMDK image`);
    }
    return withExtentFiles(file, await readDescriptor(file, 0, file.length));
  }
  const offset = bytesIn(descriptorSector);
  const length = magic === SPARSE_MAGIC && offset > 0 ? bytesIn(descriptorSectors) : 0;
  if (length > 0 && offset + length > file.length)
    throw file.corrupt(`the descriptor at ${offset} is outside the file`);
  const descriptor = await readDescriptor(file, length > 0 ? offset : 0, length);
  if (sectors === 0n && descriptor.extents.some(({ size }) => size > 0)) return withExtentFiles(file, descriptor);
  const sparse = await readSparseHeader(file);
  return { size: sparse.size, descriptor, sparse };
}

function withExtentFiles(file: ImageFile, descriptor: Descriptor): VmdkHeaders {
  if (descriptor.extents.length === 0) throw file.corrupt("the descriptor lists no extent");
  const size = descriptor.extents.reduce((sum, extent) => sum + extent.size, 0);
  if (size > MAX_SIZE) throw file.corrupt(`the extents have ${size} bytes, above ${MAX_SIZE}`);
  return { size, descriptor, sparse: undefined };
}

async function readFirstSector(file: ImageFile): Promise<Uint8Array> {
  const sector = await file.readBytes(0, SECTOR_SIZE);
  if (u32le.decode(sector) === SE_SPARSE_MAGIC) throw file.unsupported("a seSparse VMDK extent is not supported");
  return sector;
}

export async function readSparseHeader(file: ImageFile): Promise<SparseHeader> {
  const sector = await readFirstSector(file);
  const first = headerLayout.decode(sector);
  if (first.magic === ESX_SPARSE_MAGIC) {
    return checked(file, { ...esxHeaderLayout.decode(sector), tableEntries: 4096 }, false, false);
  }
  if (first.magic !== SPARSE_MAGIC) throw file.corrupt("it is not a sparse VMDK extent");
  if (first.flags & Flag.lineEndTest && !LINE_ENDS.equals(first.lineEnds)) {
    throw file.corrupt("its line ends were changed, as by a transfer in text mode");
  }
  const fields = first.directorySector === DIRECTORY_AT_END ? await readFooter(file) : first;
  const { version, flags, compression } = fields;
  if (version > 3) throw file.unsupported(`VMDK version ${version} is not supported`);
  if (compression > DEFLATE) throw file.unsupported(`VMDK compression method ${compression} is not supported`);
  const isCompressed = compression === DEFLATE || (flags & Flag.compressed) !== 0;
  if (isCompressed && !(flags & Flag.markers)) {
    throw file.unsupported("a compressed VMDK without markers is not supported");
  }
  return checked(file, fields, isCompressed, (flags & Flag.zeroGrains) !== 0);
}

/** A stream's header is written before the directory's place is known, so a second one follows the directory. */
async function readFooter(file: ImageFile): Promise<ValueOf<typeof headerLayout>> {
  const start = Math.max(0, roundDown(file.length, SECTOR_SIZE) - 3 * SECTOR_SIZE);
  const tail = await file.readBytes(start, 3 * SECTOR_SIZE);
  const marker = markerLayout.decode(tail);
  const footer = headerLayout.decode(tail, SECTOR_SIZE);
  if (marker.size === 0 && marker.type === MarkerType.footer && footer.magic === SPARSE_MAGIC) return footer;
  throw file.corrupt("the stream does not end in a footer (was it cut short?)");
}

type Counts = Record<"sectors" | "grainSectors" | "directorySector", bigint | number> & { tableEntries: number };

function checked(file: ImageFile, counts: Counts, isCompressed: boolean, hasZeroGrains: boolean): SparseHeader {
  const { tableEntries } = counts;
  const size = bytesIn(counts.sectors);
  const grainSize = bytesIn(counts.grainSectors);
  const directoryOffset = bytesIn(counts.directorySector);
  if (size > MAX_SIZE) throw file.corrupt(`the size, ${size}, is above ${MAX_SIZE}`);
  if (grainSize > MAX_GRAIN_SIZE || !isPowerOfTwo(grainSize)) {
    throw file.corrupt(`the grain size, ${grainSize}, is no power of two up to ${MAX_GRAIN_SIZE}`);
  }
  if (tableEntries > MAX_TABLE_ENTRIES || !isPowerOfTwo(tableEntries)) {
    throw file.corrupt(
      `a grain table has ${tableEntries} entries, which is no power of two up to ${MAX_TABLE_ENTRIES}`,
    );
  }
  const directorySize = Math.ceil(size / grainSize / tableEntries) * ENTRY_SIZE;
  if (directoryOffset === 0 || directoryOffset + directorySize > file.length) {
    throw file.corrupt(`the grain directory, ${directorySize} bytes at ${directoryOffset}, is outside the file`);
  }
  return { size, grainSize, tableEntries, directoryOffset, isCompressed, hasZeroGrains };
}
