import { crc32 } from "node:zlib";
import { type Disk, DiskError, eachInFlight, RangeMap } from "@guestio/disk";
import { struct, u32le, u64le } from "@guestio/layout";
import type { SectorSet } from "../sector-set.ts";
import { zeroRunsOf } from "./zero-runs.ts";

export const DEFAULT_SLOTS = 8192;

const Kind = { none: 0, write: 1, zeroes: 2 };
const head = struct("overlay journal record", { sector: u64le, count: u64le, kind: u32le }, { size: 32 });
const CHECKSUM_SIZE = 4;
/** As many checksums as follow the head in 512 bytes. */
const SECTORS_PER_RECORD = 120;
const MIN_SLOT_SIZE = 512;
const MAX_WRITE = 2 ** 20;

/**
 * Says what sectors are about to hold whose bits are not yet in the bitmap. It follows the data, at the file's end.
 *
 * A record is written before its data, and neither is flushed. So a record proves nothing: a sector counts as changed
 * only if it holds what a record says. After a killed process every acknowledged write does. After a power cut, a
 * sector whose data was lost shows the base, as it did before. A record that is out of date does no harm.
 */
export class Journal {
  /** The longest write that one call of `describeWrite` takes. */
  readonly maxWrite: number;
  readonly #file: Disk;
  #start: number;
  #end: number;
  readonly #slotSize: number;
  /** Where the next record goes. At the end, nothing is appended until `restart`. */
  #next: number;

  constructor(file: Disk, start: number, slots: number) {
    this.#file = file;
    this.#start = start;
    this.#slotSize = Math.max(MIN_SLOT_SIZE, file.sectorSize);
    this.#end = start + slots * this.#slotSize;
    this.#next = this.#end;
    this.maxWrite = Math.min(MAX_WRITE, slots * SECTORS_PER_RECORD * file.sectorSize);
  }

  get exists(): boolean {
    return this.#file.size > this.#start;
  }

  describeWrite(offset: number, bytes: Uint8Array): Uint8Array {
    const { sectorSize } = this.#file;
    const sectors = bytes.length / sectorSize;
    const records = Buffer.alloc(Math.ceil(sectors / SECTORS_PER_RECORD) * this.#slotSize);
    for (let first = 0, at = 0; first < sectors; first += SECTORS_PER_RECORD, at += this.#slotSize) {
      const count = Math.min(SECTORS_PER_RECORD, sectors - first);
      head.encode({ sector: BigInt(offset / sectorSize + first), count: BigInt(count), kind: Kind.write }, records, at);
      for (let index = 0; index < count; index++) {
        records.writeUInt32LE(this.#checksumOf(bytes, first + index), at + head.size + index * CHECKSUM_SIZE);
      }
    }
    return records;
  }

  describeZeroes(offset: number, length: number): Uint8Array {
    const { sectorSize } = this.#file;
    const fields = { sector: BigInt(offset / sectorSize), count: BigInt(length / sectorSize), kind: Kind.zeroes };
    return head.encode(fields, new Uint8Array(this.#slotSize));
  }

  hasRoomFor(records: Uint8Array): boolean {
    return this.#next + records.length <= this.#end;
  }

  append(records: Uint8Array): Promise<void> {
    this.#next += records.length;
    return this.#file.write(this.#next - records.length, records);
  }

  /** Takes no more records. */
  stop(): void {
    this.#next = this.#end;
  }

  /** Begins to overwrite the records, all of which must be in the bitmap. */
  async restart(): Promise<void> {
    if (this.#file.size < this.#end) await this.#file.resize(this.#end);
    this.#next = this.#start;
  }

  async remove(): Promise<void> {
    this.stop();
    if (this.exists) await this.#file.resize(this.#start);
  }

  /** Takes a place further on. It comes after `remove`. */
  moveTo(start: number): void {
    this.#end += start - this.#start;
    this.#start = start;
    this.stop();
  }

  /** Adds to `changed` each sector of `data` that holds what a record says. */
  async replay(data: Disk, changed: SectorSet): Promise<void> {
    const { sectorSize } = data;
    const records = Buffer.alloc(Math.min(this.#file.size, this.#end) - this.#start);
    await this.#file.read(this.#start, records);
    const zeroed = new RangeMap<true>();
    await eachInFlight(this.#decode(records, data), async ({ kind, start, end, checksums }) => {
      if (changed.hasAll(start, end)) return;
      if (kind === Kind.zeroes) return zeroed.set(start, end, true);
      const bytes = new Uint8Array((end - start) * sectorSize);
      await data.read(start * sectorSize, bytes);
      for (let index = 0; index < end - start; index++) {
        const matches = this.#checksumOf(bytes, index) === checksums.readUInt32LE(index * CHECKSUM_SIZE);
        if (matches) changed.add(start + index, start + index + 1);
      }
    });
    for (const { start, end } of zeroed.within()) {
      for await (const run of zeroRunsOf(data, start * sectorSize, end * sectorSize)) {
        changed.add(run.start / sectorSize, run.end / sectorSize);
      }
    }
  }

  *#decode(records: Buffer, data: Disk) {
    for (let at = 0; at + this.#slotSize <= records.length; at += this.#slotSize) {
      const { kind, sector, count } = head.decode(records, at);
      if (kind === Kind.none) continue;
      const isKnown = kind === Kind.zeroes || (kind === Kind.write && count <= SECTORS_PER_RECORD);
      if (!isKnown || sector + count > data.size / data.sectorSize) {
        const problem = `the overlay's journal has a damaged record at ${this.#start + at}`;
        throw new DiskError("DISK_CORRUPT", `${this.#file.name}: ${problem}`);
      }
      yield { kind, start: Number(sector), end: Number(sector + count), checksums: records.subarray(at + head.size) };
    }
  }

  #checksumOf(bytes: Uint8Array, sector: number): number {
    const { sectorSize } = this.#file;
    return crc32(bytes.subarray(sector * sectorSize, (sector + 1) * sectorSize));
  }
}
