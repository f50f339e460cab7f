import { randomInt } from "node:crypto";
import { promisify } from "node:util";
import { deflate } from "node:zlib";
import { DiskError, roundDown, roundUp } from "@guestio/disk";
import { invalidArgument } from "@guestio/errors";
import { checkImageSize } from "../image-size.ts";
import { SECTOR_SIZE } from "../units.ts";
import { MAX_SIZE } from "./descriptor.ts";
import {
  DEFLATE,
  DIRECTORY_AT_END,
  ENTRY_SIZE,
  Flag,
  grainMarkerLayout,
  headerLayout,
  LINE_ENDS,
  MarkerType,
  markerLayout,
  SPARSE_MAGIC,
} from "./header.ts";

/** VMware takes streams with these two values only. */
const GRAIN_SIZE = 64 * 1024;
const TABLE_ENTRIES = 512;
const DESCRIPTOR_SECTORS = 20;
/** An entry is a sector number of 32 bits. */
const MAX_STREAM_LENGTH = 2 ** 32 * SECTOR_SIZE;
/** Enough to keep Node's thread pool busy. */
const GRAINS_IN_FLIGHT = 32;
const OUTPUT_SIZE = 2 ** 20;

const deflateAsync = promisify(deflate);

/** Some of a disk's bytes, and where they are in it. */
export interface DiskPiece {
  readonly offset: number;
  readonly bytes: Uint8Array;
}

type Pieces = AsyncIterable<DiskPiece> | Iterable<DiskPiece>;

/**
 * Gives the bytes of a stream-optimised VMDK from first to last, so that they can go to a pipe.
 * `pieces` come in ascending order and have any lengths. What they leave out is zeroes, and takes no space. The bytes
 * of each are copied before the next is asked for, so they may all share one buffer.
 */
export async function* encodeVmdkStream(size: number, pieces: Pieces): AsyncGenerator<Uint8Array> {
  checkImageSize("VMDK", size, MAX_SIZE);
  if (size === 0) throw invalidArgument("a VMDK cannot have a size of 0");
  const stream = new StreamLayout(size);
  for await (const { offset, bytes } of compressed(grainsOf(size, pieces))) {
    stream.addGrain(offset, bytes);
    if (stream.pendingLength >= OUTPUT_SIZE) yield stream.take();
  }
  stream.finish();
  yield stream.take();
}

/** Gathers pieces into whole grains, and leaves out those that are all zeroes. */
async function* grainsOf(size: number, pieces: Pieces): AsyncGenerator<DiskPiece> {
  const zeroes = Buffer.alloc(GRAIN_SIZE);
  let grain = { offset: 0, bytes: Buffer.alloc(GRAIN_SIZE) };
  let at = 0;
  for await (const { offset, bytes } of pieces) {
    const end = offset + bytes.length;
    if (!Number.isSafeInteger(offset) || offset < at || end > size) {
      throw invalidArgument(
        `VMDK: ${bytes.length} bytes at offset ${offset} are not between ${at} and the size, ${size}`,
      );
    }
    for (at = offset; at < end; ) {
      const start = roundDown(at, GRAIN_SIZE);
      if (start !== grain.offset) {
        const isEmpty = grain.bytes.equals(zeroes);
        if (!isEmpty) yield grain;
        grain = { offset: start, bytes: isEmpty ? grain.bytes : Buffer.alloc(GRAIN_SIZE) };
      }
      const stop = Math.min(end, start + GRAIN_SIZE);
      grain.bytes.set(bytes.subarray(at - offset, stop - offset), at - start);
      at = stop;
    }
  }
  if (!grain.bytes.equals(zeroes)) yield grain;
}

/** Compresses several grains at a time, and gives them in their order. */
async function* compressed(grains: AsyncIterable<DiskPiece>): AsyncGenerator<DiskPiece> {
  const queue: Promise<DiskPiece>[] = [];
  for await (const { offset, bytes } of grains) {
    // With room for all of its output, a grain takes one trip to the thread pool.
    const pending = deflateAsync(bytes, { chunkSize: GRAIN_SIZE + 1024 }).then((bytes) => ({ offset, bytes }));
    pending.catch(() => {}); // A failure is thrown when its turn comes.
    if (queue.push(pending) === GRAINS_IN_FLIGHT) yield await (queue.shift() as Promise<DiskPiece>);
  }
  yield* queue;
}

/** Lays out the parts of a stream, and remembers where the grains and tables went. */
class StreamLayout {
  pendingLength = 0;
  readonly #size: number;
  readonly #pending: Uint8Array[] = [];
  readonly #directory: Buffer;
  #table: { readonly index: number; readonly entries: Buffer } | undefined;
  #length = 0;

  constructor(size: number) {
    this.#size = size;
    this.#directory = Buffer.alloc(Math.ceil(size / GRAIN_SIZE / TABLE_ENTRIES) * ENTRY_SIZE);
    this.#append(Buffer.concat([encodeHeader(size, DIRECTORY_AT_END), Buffer.from(descriptorOf(size))], GRAIN_SIZE));
  }

  addGrain(offset: number, bytes: Uint8Array): void {
    const grain = offset / GRAIN_SIZE;
    const index = Math.floor(grain / TABLE_ENTRIES);
    if (this.#table?.index !== index) this.#endTable();
    this.#table ??= { index, entries: Buffer.alloc(TABLE_ENTRIES * ENTRY_SIZE) };
    const marker = grainMarkerLayout.encode({ sector: BigInt(offset / SECTOR_SIZE), size: bytes.length });
    this.#table.entries.writeUInt32LE(this.#append(marker, bytes), (grain % TABLE_ENTRIES) * ENTRY_SIZE);
  }

  finish(): void {
    this.#endTable();
    const directorySector = this.#appendMarked(MarkerType.directory, this.#directory);
    this.#appendMarked(MarkerType.footer, encodeHeader(this.#size, BigInt(directorySector)));
    this.#appendMarked(MarkerType.end, new Uint8Array());
  }

  /** The bytes that were laid out since the last call. */
  take(): Uint8Array {
    this.pendingLength = 0;
    return Buffer.concat(this.#pending.splice(0));
  }

  #endTable(): void {
    if (!this.#table) return;
    const sector = this.#appendMarked(MarkerType.table, this.#table.entries);
    this.#directory.writeUInt32LE(sector, this.#table.index * ENTRY_SIZE);
    this.#table = undefined;
  }

  #appendMarked(type: number, bytes: Uint8Array): number {
    this.#append(markerLayout.encode({ sectors: BigInt(Math.ceil(bytes.length / SECTOR_SIZE)), size: 0, type }));
    return this.#append(bytes);
  }

  /** Pads the parts to whole sectors, and gives the number of their first. */
  #append(...parts: Uint8Array[]): number {
    const sector = this.#length / SECTOR_SIZE;
    const length = parts.reduce((sum, part) => sum + part.length, 0);
    const padded = roundUp(length, SECTOR_SIZE);
    if (this.#length + padded >= MAX_STREAM_LENGTH) {
      throw new DiskError("DISK_NO_SPACE", `a VMDK stream holds at most ${MAX_STREAM_LENGTH} bytes after compression`);
    }
    this.#pending.push(...parts, Buffer.alloc(padded - length));
    this.#length += padded;
    this.pendingLength += padded;
    return sector;
  }
}

const encodeHeader = (size: number, directorySector: bigint): Uint8Array =>
  headerLayout.encode({
    magic: SPARSE_MAGIC,
    version: 3,
    flags: Flag.lineEndTest | Flag.compressed | Flag.markers,
    sectors: BigInt(size / SECTOR_SIZE),
    grainSectors: BigInt(GRAIN_SIZE / SECTOR_SIZE),
    descriptorSector: 1n,
    descriptorSectors: BigInt(DESCRIPTOR_SECTORS),
    tableEntries: TABLE_ENTRIES,
    spareDirectorySector: 0n,
    directorySector,
    firstGrainSector: BigInt(GRAIN_SIZE / SECTOR_SIZE),
    uncleanShutdown: 0,
    lineEnds: LINE_ENDS,
    compression: DEFLATE,
  });

/** Readers ignore the name of the only extent, as a stream has none. */
function descriptorOf(size: number): string {
  const sectors = size / SECTOR_SIZE;
  const cylinders = Math.min(65535, Math.ceil(sectors / 255 / 63));
  return `# Disk DescriptorFile
version=1
CID=${randomInt(0x1000_0000, 0xffff_fffe).toString(16)}
parentCID=ffffffff
createType="streamOptimized"

# Extent description
RW ${sectors} SPARSE "disk.vmdk"

# The Disk Data Base
#DDB

ddb.adapterType = "lsilogic"
ddb.geometry.cylinders = "${cylinders}"
ddb.geometry.heads = "255"
ddb.geometry.sectors = "63"
ddb.virtualHWVersion = "4"
`;
}
