import { type Disk, roundUp } from "@guestio/disk";
import { checkOptions, invalidArgument } from "@guestio/errors";
import { isPowerOfTwo } from "@guestio/guestmem";
import { ImageFile } from "../image-file.ts";
import { checkImageSize } from "../image-size.ts";
import { SECTOR_SIZE } from "../units.ts";
import { ENTRY_SIZE } from "./entries.ts";
import {
  type BackingReference,
  baseHeader,
  Extension,
  extensionHeader,
  Incompatible,
  l1EntriesFor,
  MAX_BACKING_NAME,
  MAX_CLUSTER_SIZE,
  MAX_L1_ENTRIES,
  MIN_CLUSTER_SIZE,
  QCOW_MAGIC,
  type Qcow2Compression,
  version3Header,
} from "./header.ts";
import { layOutArea } from "./refcount-area.ts";

export interface CreateQcow2Options {
  /** In bytes, a multiple of 512. */
  readonly size: number;
  /** A power of two from 512 bytes to 2 MiB. The default is 64 KiB. */
  readonly clusterSize?: number | undefined;
  /** A power of two from 1 to 64. The default is 16, which is all that version 2 has. */
  readonly refcountBits?: number | undefined;
  /** The default is 3. */
  readonly version?: 2 | 3 | undefined;
  /** What the header says of the backing file, which is not opened. */
  readonly backing?: BackingReference | undefined;
}

export interface Settings extends CreateQcow2Options {
  readonly clusterSize: number;
  readonly refcountBits: number;
  readonly version: 2 | 3;
  readonly compression?: Qcow2Compression;
}

/** Where the tables that the header points to are. */
interface TablePlaces {
  readonly l1Offset: number;
  readonly tableOffset: number;
  readonly tableClusters: number;
}

const isPowerOfTwoWithin = (value: number, least: number, most: number) =>
  isPowerOfTwo(value) && value >= least && value <= most;

/** Writes an empty qcow2 image into `file`, over whatever it holds, and leaves `file` open. */
export async function createQcow2(file: Disk, options: CreateQcow2Options): Promise<void> {
  checkOptions("createQcow2", options, ["size", "clusterSize", "refcountBits", "version", "backing"]);
  const settings = settingsOf(options);
  const { size, clusterSize, refcountBits } = settings;
  const l1Clusters = Math.ceil((l1EntriesFor(size, clusterSize) * ENTRY_SIZE) / clusterSize);
  const area = layOutArea({ clusterSize, refcountBits, blocks: [], payloadClusters: 1 + l1Clusters });
  const header = encodeHeader(settings, { ...area, l1Offset: clusterSize });

  const image = ImageFile.on(file);
  await image.clear([{ offset: 0, length: area.length }]);
  await image.writeBytes(area.tableOffset, area.bytes);
  await image.writeBytes(0, header);
  await image.flush();
}

/** Fills in the defaults, and checks the result. */
export function settingsOf(options: CreateQcow2Options): Settings {
  const { size, clusterSize = 65536, refcountBits = 16, version = 3, backing } = options;
  if (!isPowerOfTwoWithin(clusterSize, MIN_CLUSTER_SIZE, MAX_CLUSTER_SIZE)) {
    throw invalidArgument(`qcow2: the cluster size must be a power of two from 512 to 2097152, not ${clusterSize}`);
  }
  if (version !== 2 && version !== 3) throw invalidArgument(`qcow2: the version must be 2 or 3, not ${version}`);
  if (!isPowerOfTwoWithin(refcountBits, 1, 64) || (version === 2 && refcountBits !== 16)) {
    const allowed = version === 2 ? "16 in version 2" : "a power of two from 1 to 64";
    throw invalidArgument(`qcow2: refcountBits must be ${allowed}, not ${refcountBits}`);
  }
  const most = (MAX_L1_ENTRIES * clusterSize ** 2) / ENTRY_SIZE;
  checkImageSize(`qcow2 with ${clusterSize}-byte clusters`, size, most);
  return { size, clusterSize, refcountBits, version, backing };
}

export function encodeHeader(settings: Settings, places: TablePlaces): Uint8Array {
  const { size, clusterSize, refcountBits, version, backing } = settings;
  const isZstd = settings.compression === "zstd";
  const name = new TextEncoder().encode(backing?.name);
  const format = new TextEncoder().encode(backing?.format);
  const fixedLength = baseHeader.size + (version === 3 ? version3Header.size : 0);
  // The compression type is one byte, padded to eight.
  const headerLength = fixedLength + (isZstd ? 8 : 0);
  const formatLength = format.length === 0 ? 0 : extensionHeader.size + roundUp(format.length, 8);
  const nameOffset = headerLength + formatLength + extensionHeader.size;
  const room = Math.min(MAX_BACKING_NAME, clusterSize - nameOffset);
  if (name.length > room) throw invalidArgument(`qcow2: the backing name has ${name.length} bytes, and ${room} fit`);

  const bytes = new Uint8Array(roundUp(nameOffset + name.length, SECTOR_SIZE));
  const l1Entries = l1EntriesFor(size, clusterSize);
  baseHeader.encode(
    {
      magic: QCOW_MAGIC,
      version,
      backingNameOffset: BigInt(name.length === 0 ? 0 : nameOffset),
      backingNameLength: name.length,
      clusterBits: Math.log2(clusterSize),
      size: BigInt(size),
      cryptMethod: 0,
      l1Entries,
      l1Offset: BigInt(l1Entries === 0 ? 0 : places.l1Offset),
      refcountTableOffset: BigInt(places.tableOffset),
      refcountTableClusters: places.tableClusters,
      snapshotCount: 0,
      snapshotsOffset: 0n,
    },
    bytes,
  );
  if (version === 3) {
    Object.assign(version3Header.view(bytes, baseHeader.size), {
      refcountOrder: Math.log2(refcountBits),
      headerLength,
      incompatibleFeatures: isZstd ? 1n << BigInt(Incompatible.compressionType) : 0n,
    });
  }
  if (isZstd) bytes[fixedLength] = 1;
  if (format.length > 0) {
    extensionHeader.encode({ type: Extension.backingFormat, length: format.length }, bytes, headerLength);
    bytes.set(format, headerLength + extensionHeader.size);
  }
  bytes.set(name, nameOffset);
  return bytes;
}
