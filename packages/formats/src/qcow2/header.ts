import { DiskError, roundDown, roundUp } from "@guestio/disk";
import { array, bytes, struct, u8, u32be, u64be, utf8, type ValueOf } from "@guestio/layout";
import type { ImageFile } from "../image-file.ts";
import { SECTOR_SIZE } from "../units.ts";
import { ENTRY_SIZE, EXTENDED_ENTRY_SIZE } from "./entries.ts";

export const QCOW_MAGIC = 0x5146_49fb;

// QEMU's limits, so that each opens what the other makes.
export const MIN_CLUSTER_SIZE = 512;
export const MAX_CLUSTER_SIZE = 2 * 2 ** 20;
export const MAX_L1_ENTRIES = (32 * 2 ** 20) / ENTRY_SIZE;
export const MAX_REFCOUNT_TABLE_SIZE = 8 * 2 ** 20;
export const MAX_BACKING_NAME = 1023;
const MAX_SNAPSHOTS = 65536;
const MIN_CLUSTER_SIZE_WITH_SUBCLUSTERS = 16384;

export const baseHeader = struct("qcow2 header", {
  magic: u32be,
  version: u32be,
  backingNameOffset: u64be,
  backingNameLength: u32be,
  clusterBits: u32be,
  size: u64be,
  cryptMethod: u32be,
  l1Entries: u32be,
  l1Offset: u64be,
  refcountTableOffset: u64be,
  refcountTableClusters: u32be,
  snapshotCount: u32be,
  snapshotsOffset: u64be,
});

/** Follows the base header in version 3. */
export const version3Header = struct("qcow2 version 3 header", {
  incompatibleFeatures: u64be,
  compatibleFeatures: u64be,
  autoclearFeatures: u64be,
  refcountOrder: u32be,
  headerLength: u32be,
});

export const extensionHeader = struct("qcow2 header extension", { type: u32be, length: u32be });
export const Extension = {
  dataFile: 0x4441_5441,
  end: 0,
  backingFormat: 0xe279_2aca,
  featureNames: 0x6803_f857,
  bitmaps: 0x2385_2875,
};

const featureName = struct("qcow2 feature name", { type: u8, bit: u8, name: utf8(46) });
export const bitmapsExtension = struct("qcow2 bitmaps", {
  count: u32be,
  reserved: bytes(4),
  length: u64be,
  offset: u64be,
});

export const Incompatible = { dirty: 0, corrupt: 1, dataFile: 2, compressionType: 3, subclusters: 4 };
export const BITMAPS_ARE_CURRENT = 1n;
const LAZY_REFCOUNTS = 1n;

const VERSION_2_DEFAULTS: ValueOf<typeof version3Header> = {
  incompatibleFeatures: 0n,
  compatibleFeatures: 0n,
  autoclearFeatures: 0n,
  refcountOrder: 4,
  headerLength: baseHeader.size,
};

export type Qcow2Compression = "zlib" | "zstd";

export interface BackingReference {
  /** A path, relative to the image's folder unless it is absolute. */
  readonly name: string;
  /** As QEMU names formats. Old images do not say. */
  readonly format?: string | undefined;
}

/** A header whose fields have been checked. Those that are not `readonly` change through a `HeaderEditor`. */
export interface Qcow2Header {
  readonly version: 2 | 3;
  readonly clusterSize: number;
  readonly refcountBits: number;
  readonly compression: Qcow2Compression;
  readonly backing: BackingReference | undefined;
  /** 16 bytes in an image with subclusters, and else 8. */
  readonly l2EntrySize: number;
  readonly hasLazyRefcounts: boolean;
  /** Its refcounts are out of date. */
  readonly isDirty: boolean;
  readonly isCorrupt: boolean;
  readonly isEncrypted: boolean;
  /** Empty if there is an external data file, but the image does not name it. */
  readonly dataFile: string | undefined;
  readonly snapshotCount: number;
  readonly snapshotsOffset: number;
  /** The directory of dirty bitmaps, unless a writer that did not keep them up has switched them off. */
  bitmaps: { readonly count: number; readonly offset: number; readonly length: number } | undefined;
  /** Features that a writer who does not keep them up must switch off. */
  autoclearFeatures: bigint;
  size: number;
  l1Offset: number;
  l1Entries: number;
  refcountTableOffset: number;
  refcountTableClusters: number;
}

export const l1EntriesFor = (size: number, clusterSize: number, l2EntrySize = ENTRY_SIZE): number =>
  Math.ceil(size / ((clusterSize / l2EntrySize) * clusterSize));

/** The header of an image whose features we all have. */
export async function readHeader(file: ImageFile): Promise<Qcow2Header> {
  const header = await readAnyHeader(file);
  if (header.isEncrypted) throw file.unsupported("qcow2 encryption is not supported");
  if (header.dataFile !== undefined) throw file.unsupported("a qcow2 external data file is not supported");
  return header;
}

/** Also that of an image that can only be described. */
export async function readAnyHeader(file: ImageFile): Promise<Qcow2Header> {
  const base = baseHeader.decode(await file.readBytes(0, baseHeader.size));
  const { version, clusterBits } = base;
  if (base.magic !== QCOW_MAGIC) throw new DiskError("DISK_OPEN_FAILED", `${file.disk.name}: not a qcow2 image`);
  if (version !== 2 && version !== 3) throw file.unsupported(`qcow version ${version} is not supported, only 2 and 3`);
  const clusterSize = 2 ** clusterBits;
  if (clusterSize < MIN_CLUSTER_SIZE || clusterSize > MAX_CLUSTER_SIZE) {
    throw file.corrupt(`clusters of 2^${clusterBits} bytes are outside the range from 2^9 to 2^21`);
  }

  const first = await file.readBytes(0, clusterSize);
  const later = version === 3 ? version3Header.decode(first, baseHeader.size) : VERSION_2_DEFAULTS;
  const { headerLength, refcountOrder } = later;
  const leastLength = baseHeader.size + (version === 3 ? version3Header.size : 0);
  if (headerLength < leastLength || headerLength > clusterSize) {
    throw file.corrupt(
      `the header's length, ${headerLength}, is outside the range from ${leastLength} to ${clusterSize}`,
    );
  }
  if (refcountOrder > 6) throw file.corrupt(`refcounts of 2^${refcountOrder} bits are wider than 64`);

  const backingName = readBackingName(file, first, base);
  const extensionsEnd = base.backingNameOffset === 0n ? clusterSize : Number(base.backingNameOffset);
  const extensions = readExtensions(file, first.subarray(0, extensionsEnd), headerLength);
  const has = (bit: number) => ((later.incompatibleFeatures >> BigInt(bit)) & 1n) === 1n;
  refuseUnknownFeatures(file, has, extensions.get(Extension.featureNames));
  if (has(Incompatible.subclusters) && clusterSize < MIN_CLUSTER_SIZE_WITH_SUBCLUSTERS) {
    throw file.corrupt(`clusters of ${clusterSize} bytes are too small to have subclusters`);
  }

  const compressionType = headerLength > leastLength ? u8.decode(first, leastLength) : 0;
  if (compressionType > 1) throw file.unsupported(`qcow2 compression type ${compressionType} is not supported`);
  if (has(Incompatible.compressionType) !== (compressionType !== 0)) {
    throw file.corrupt(`compression type ${compressionType} disagrees with the feature bits`);
  }

  if (base.size > Number.MAX_SAFE_INTEGER) throw file.unsupported(`a size of ${base.size} bytes is above 2^53`);
  const backingFormat = extensions.get(Extension.backingFormat);
  const bitmaps = later.autoclearFeatures & BITMAPS_ARE_CURRENT ? extensions.get(Extension.bitmaps) : undefined;
  const header: Qcow2Header = {
    version,
    clusterSize,
    refcountBits: 2 ** refcountOrder,
    compression: compressionType === 1 ? "zstd" : "zlib",
    backing: backingName ? { name: backingName, format: backingFormat && textOf(backingFormat) } : undefined,
    l2EntrySize: has(Incompatible.subclusters) ? EXTENDED_ENTRY_SIZE : ENTRY_SIZE,
    hasLazyRefcounts: (later.compatibleFeatures & LAZY_REFCOUNTS) !== 0n,
    isDirty: has(Incompatible.dirty),
    isCorrupt: has(Incompatible.corrupt),
    isEncrypted: base.cryptMethod !== 0,
    dataFile: has(Incompatible.dataFile) ? textOf(extensions.get(Extension.dataFile) ?? new Uint8Array()) : undefined,
    snapshotCount: base.snapshotCount,
    bitmaps: bitmaps && readBitmapsExtension(file, bitmaps),
    autoclearFeatures: later.autoclearFeatures,
    size: roundDown(Number(base.size), SECTOR_SIZE),
    l1Entries: base.l1Entries,
    refcountTableClusters: base.refcountTableClusters,
    // An offset that `Number` rounds is far beyond the file's end, which is checked next.
    l1Offset: Number(base.l1Offset),
    refcountTableOffset: Number(base.refcountTableOffset),
    snapshotsOffset: Number(base.snapshotsOffset),
  };
  checkTables(file, header);
  return header;
}

/** What is wrong with the place of a table, if anything. */
export function misplacementOf(
  file: ImageFile,
  clusterSize: number,
  offset: number,
  length: number,
): string | undefined {
  if (length === 0) return undefined;
  if (offset + length > file.length) return `reaches beyond the end of the file, ${file.length} (was it cut short?)`;
  if (offset % clusterSize !== 0) return `is not at a multiple of the cluster size, ${clusterSize}`;
  return offset === 0 ? "lies on the header" : undefined;
}

function checkTables(file: ImageFile, header: Qcow2Header): void {
  const { clusterSize, l1Entries, refcountTableClusters, snapshotCount, size } = header;
  const refcountTableSize = refcountTableClusters * clusterSize;
  if (l1Entries > MAX_L1_ENTRIES) throw file.corrupt(`the L1 table has ${l1Entries} entries, above ${MAX_L1_ENTRIES}`);
  if (l1Entries < l1EntriesFor(size, clusterSize, header.l2EntrySize)) {
    throw file.corrupt(`an L1 table of ${l1Entries} entries is too small for ${size} bytes`);
  }
  if (refcountTableSize === 0 || refcountTableSize > MAX_REFCOUNT_TABLE_SIZE) {
    throw file.corrupt(`the refcount table has ${refcountTableSize} bytes, not 1 to ${MAX_REFCOUNT_TABLE_SIZE}`);
  }
  if (snapshotCount > MAX_SNAPSHOTS) throw file.corrupt(`it has ${snapshotCount} snapshots, above ${MAX_SNAPSHOTS}`);
  for (const [what, offset, length] of [
    ["L1 table", header.l1Offset, l1Entries * ENTRY_SIZE],
    ["refcount table", header.refcountTableOffset, refcountTableSize],
    ["snapshot table", header.snapshotsOffset, snapshotCount],
  ] as const) {
    const problem = misplacementOf(file, clusterSize, offset, length);
    if (problem) throw file.corrupt(`the ${what} at ${offset} ${problem}`);
  }
}

const textOf = (text: Uint8Array): string => new TextDecoder("utf-8", { ignoreBOM: true }).decode(text);

function readBackingName(file: ImageFile, first: Uint8Array, base: ValueOf<typeof baseHeader>): string {
  const { backingNameOffset: offset, backingNameLength: length } = base;
  if (offset === 0n) return "";
  if (length > MAX_BACKING_NAME) throw file.corrupt(`the backing name has ${length} bytes, above ${MAX_BACKING_NAME}`);
  if (offset + BigInt(length) > first.length) {
    throw file.corrupt(`the backing name, ${length} bytes at ${offset}, reaches beyond the first cluster`);
  }
  const name = first.subarray(Number(offset), Number(offset) + length);
  if (name.includes(0)) throw file.corrupt("the backing name holds a NUL byte");
  return textOf(name);
}

export function readExtensions(file: ImageFile, area: Uint8Array, start: number): Map<number, Uint8Array> {
  const extensions = new Map<number, Uint8Array>();
  for (let at = start; at + extensionHeader.size <= area.length; ) {
    const { type, length } = extensionHeader.decode(area, at);
    if (type === Extension.end) break;
    at += extensionHeader.size;
    if (length > area.length - at) {
      throw file.corrupt(`header extension 0x${type.toString(16)} has ${length} bytes, more than there is room for`);
    }
    extensions.set(type, area.subarray(at, at + length));
    at += roundUp(length, 8);
  }
  return extensions;
}

function refuseUnknownFeatures(
  file: ImageFile,
  has: (bit: number) => boolean,
  names: Uint8Array = new Uint8Array(),
): void {
  for (let bit = Incompatible.subclusters + 1; bit < 64; bit++) {
    if (!has(bit)) continue;
    const features = array(featureName, Math.floor(names.length / featureName.size)).decode(names);
    const name = features.find((feature) => feature.type === 0 && feature.bit === bit)?.name;
    throw file.unsupported(
      `incompatible qcow2 feature bit ${bit} (${JSON.stringify(name) ?? "unknown"}) is not supported`,
    );
  }
}

function readBitmapsExtension(file: ImageFile, extension: Uint8Array): Qcow2Header["bitmaps"] {
  if (extension.length < bitmapsExtension.size)
    throw file.corrupt(`the bitmaps extension has ${extension.length} bytes`);
  const { count, offset, length } = bitmapsExtension.decode(extension);
  return { count, offset: Number(offset), length: Number(length) };
}
