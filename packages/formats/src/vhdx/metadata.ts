import { isPowerOfTwo } from "@guestio/guestmem";
import { bytes, field, flag, type Layout, struct, u16le, u32le, u64le, utf8 } from "@guestio/layout";
import type { ImageFile } from "../image-file.ts";
import { checkRegion, guid, isIntact, isSameGuid, MiB, type Region } from "./header.ts";

export const TABLE_SIZE = 64 * 1024;
export const REGION_TABLE_OFFSETS = [192 * 1024, 256 * 1024] as const;
export const MAX_SIZE = 64 * 2 ** 40;
const MAX_BLOCK_SIZE = 256 * MiB;
export const SECTOR_SIZES = [512, 4096];
const MAX_TABLE_ENTRIES = 2047;

export const RegionId = {
  BAT: guid("2DC27766-F623-4200-9D64-115E9BFD4A08"),
  metadata: guid("8B7CA206-4790-4B9A-B8FE-575F050F886E"),
};

export const ItemId = {
  parameters: guid("CAA16737-FA36-4D43-B3B6-33F0AA44E76B"),
  size: guid("2FA54224-CD1B-4876-B211-5DBED83BF4B8"),
  diskId: guid("BECA12AB-B2E6-4523-93EF-C309E000C746"),
  sectorSize: guid("8141BF1D-A96F-4709-BA47-F233A8FAAB5F"),
  physicalSectorSize: guid("CDA348C7-445D-4471-9CC9-E9885251C556"),
  parentLocator: guid("A8D35F2D-B30B-454D-ABF7-D3D84834AB0C"),
};

export const regionTableLayout = struct(
  "VHDX region table",
  { signature: utf8(4), checksum: u32le, count: u32le },
  { size: 16 },
);
export const regionLayout = struct("VHDX region", {
  id: bytes(16),
  offset: u64le,
  length: u32le,
  isRequired: flag(u32le),
});
export const itemTableLayout = struct(
  "VHDX metadata table",
  { signature: utf8(8), count: field(u16le, { offset: 10 }) },
  { size: 32 },
);
export const itemLayout = struct(
  "VHDX metadata item",
  { id: bytes(16), offset: u32le, length: u32le, isUsers: flag(u32le), isOfDisk: flag(u32le), isRequired: flag(u32le) },
  { size: 32 },
);
export const parametersLayout = struct("VHDX file parameters", {
  blockSize: u32le,
  keepsBlocks: flag(u32le),
  hasParent: flag(u32le),
});

export interface Metadata {
  readonly type: "dynamic" | "fixed" | "differencing";
  readonly size: number;
  readonly blockSize: number;
  readonly sectorSize: number;
  readonly physicalSectorSize: number;
  readonly bat: Region;
  /** All that is not a block, in the file's order. */
  readonly regions: readonly NamedRegion[];
}

export interface NamedRegion extends Region {
  readonly name: string;
}

export const isBlockSize = (size: number): boolean => size >= MiB && size <= MAX_BLOCK_SIZE && isPowerOfTwo(size);

function entriesOf<Entry>(file: ImageFile, table: Uint8Array, start: number, count: number, layout: Layout<Entry>) {
  if (count > MAX_TABLE_ENTRIES) throw file.corrupt(`a table has ${count} entries, above ${MAX_TABLE_ENTRIES}`);
  return Array.from({ length: count }, (_, index) => layout.decode(table, start + index * layout.size));
}

function theOne<Entry>(file: ImageFile, what: string, [entry, ...others]: readonly Entry[]): Entry {
  if (entry === undefined || others.length > 0) throw file.corrupt(`the ${what} is ${entry ? "repeated" : "missing"}`);
  return entry;
}

async function readRegionTable(file: ImageFile): Promise<Uint8Array> {
  for (const offset of REGION_TABLE_OFFSETS) {
    const table = await file.readBytes(offset, TABLE_SIZE);
    if (isIntact(table, "regi")) return table;
  }
  throw file.corrupt("neither region table is intact");
}

async function readRegions(file: ImageFile, log: Region): Promise<NamedRegion[]> {
  const table = await readRegionTable(file);
  const entries = entriesOf(file, table, regionTableLayout.size, regionTableLayout.decode(table).count, regionLayout);
  const regions = entries.map(({ id, offset, length, isRequired }) => {
    const [name] = Object.entries(RegionId).find(([, known]) => isSameGuid(known, id)) ?? [];
    if (!name && isRequired) throw file.unsupported("the VHDX needs a region that is not known");
    const region = { name: name ?? "unknown region", offset: Number(offset), length };
    checkRegion(file, region.name, region);
    return region;
  });
  const all = [{ name: "headers", offset: 0, length: MiB }, { name: "log", ...log }, ...regions]
    .filter(({ length }) => length > 0)
    .sort((one, other) => one.offset - other.offset);
  for (const [index, { name, offset, length }] of all.entries()) {
    const next = all[index + 1];
    if (next && next.offset < offset + length) throw file.corrupt(`the ${next.name} lies on the ${name}`);
  }
  return all;
}

/** Gives a function that reads one of the items of the metadata region. */
async function itemReader(file: ImageFile, region: Region) {
  const table = await file.readBytes(region.offset, TABLE_SIZE);
  const { signature, count } = itemTableLayout.decode(table);
  if (signature !== "metadata") throw file.corrupt(`there is no metadata table at ${region.offset}`);
  const items = entriesOf(file, table, itemTableLayout.size, count, itemLayout);
  for (const { id, isUsers, isRequired } of items) {
    if (!isRequired || (!isUsers && Object.values(ItemId).some((known) => isSameGuid(known, id)))) continue;
    throw file.unsupported("the VHDX needs a metadata item that is not known");
  }
  return async <Value>(name: keyof typeof ItemId, layout: Layout<Value>): Promise<Value> => {
    const matches = items.filter(({ id, isUsers }) => !isUsers && isSameGuid(id, ItemId[name]));
    const { offset, length } = theOne(file, `metadata item "${name}"`, matches);
    if (offset < TABLE_SIZE || length < layout.size || offset + length > region.length) {
      throw file.corrupt(
        `the metadata item "${name}", ${length} bytes at ${offset}, is too short or outside its region`,
      );
    }
    return layout.decode(await file.readBytes(region.offset + offset, layout.size));
  };
}

/** `file` must show what its log holds. */
export async function readMetadata(file: ImageFile, log: Region): Promise<Metadata> {
  const regions = await readRegions(file, log);
  const regionOf = (wanted: keyof typeof RegionId) =>
    theOne(
      file,
      `${wanted} region`,
      regions.filter(({ name }) => name === wanted),
    );
  const read = await itemReader(file, regionOf("metadata"));
  const { blockSize, keepsBlocks, hasParent } = await read("parameters", parametersLayout);
  const size = Number(await read("size", u64le));
  const sectorSize = await read("sectorSize", u32le);
  const physicalSectorSize = await read("physicalSectorSize", u32le);
  if (!isBlockSize(blockSize)) {
    throw file.corrupt(`the block size, ${blockSize}, is no power of two from ${MiB} to ${MAX_BLOCK_SIZE}`);
  }
  for (const found of [sectorSize, physicalSectorSize]) {
    if (!SECTOR_SIZES.includes(found)) throw file.corrupt(`a sector size is ${found}, and neither 512 nor 4096`);
  }
  if (size > MAX_SIZE || size % sectorSize !== 0) {
    throw file.corrupt(`the size, ${size}, is above ${MAX_SIZE} or not whole sectors of ${sectorSize} bytes`);
  }
  const type = hasParent ? "differencing" : keepsBlocks ? "fixed" : "dynamic";
  return { type, size, blockSize, sectorSize, physicalSectorSize, bat: regionOf("BAT"), regions };
}
