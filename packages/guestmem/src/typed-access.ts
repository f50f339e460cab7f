import { invalidArgument } from "@guestio/errors";
import type { AddressMap } from "./address-map.ts";
import { checkCount, wrongArgument } from "./arguments.ts";
import { accessError } from "./errors.ts";
import type { Region } from "./regions/region.ts";
import { isWordSize } from "./regions/words.ts";

type WordSize = 1 | 2 | 4;

const MAX_U64 = 2n ** 64n - 1n;

const maxOf = (size: number) => (size === 1 ? 0xff : size === 2 ? 0xffff : 0xffffffff);

export function readWord(map: AddressMap, gpa: number, size: WordSize): number {
  const region = map.locate(gpa, size, false, "read");
  const words = region?.words;
  if (region !== undefined && words !== undefined) {
    const index = (gpa - region.start + words.skew) / size;
    if (Number.isInteger(index)) return Atomics.load(words.ofSize(size), index);
  }
  return readCopy(map, region, gpa, size).readUIntLE(0, size);
}

export function readU64(map: AddressMap, gpa: number): bigint {
  const region = map.locate(gpa, 8, false, "read");
  const words = region?.words;
  if (region !== undefined && words !== undefined) {
    const index = (gpa - region.start + words.skew) / 8;
    if (Number.isInteger(index)) return Atomics.load(words.u64, index);
  }
  return readCopy(map, region, gpa, 8).readBigUInt64LE();
}

export function writeWord(map: AddressMap, gpa: number, size: WordSize, value: number): void {
  checkCount(map.name, "the value", value, maxOf(size));
  const region = map.locate(gpa, size, true, "write");
  const words = region?.words;
  if (region !== undefined && words !== undefined) {
    const index = (gpa - region.start + words.skew) / size;
    if (Number.isInteger(index)) {
      Atomics.store(words.ofSize(size), index, value);
      region.markWritten(gpa - region.start, size);
      return;
    }
  }
  writeCopy(map, region, gpa, toBytes(map.name, value, size));
}

export function writeU64(map: AddressMap, gpa: number, value: bigint): void {
  checkU64(map.name, value);
  const region = map.locate(gpa, 8, true, "write");
  const words = region?.words;
  if (region !== undefined && words !== undefined) {
    const index = (gpa - region.start + words.skew) / 8;
    if (Number.isInteger(index)) {
      Atomics.store(words.u64, index, value);
      region.markWritten(gpa - region.start, 8);
      return;
    }
  }
  writeCopy(map, region, gpa, toBytes(map.name, value, 8));
}

export function compareExchange(map: AddressMap, gpa: number, expected: Uint8Array, replacement: Uint8Array): boolean {
  const size = expected.length;
  if (!isWordSize(size) || replacement.length !== size) {
    const problem = `takes two arrays of 1, 2, 4 or 8 bytes, not of ${size} and ${replacement.length}`;
    throw invalidArgument(`${map.name}: compare-exchange ${problem}`);
  }
  checkCount(map.name, "the address", gpa);
  const site = { memoryName: map.name, operation: "compare-exchange", gpa } as const;
  if (gpa % size !== 0) throw accessError("MEMORY_MISALIGNED", site, `the address is no multiple of ${size}`);
  const [span, another] = map.spansAt(gpa, size, true, site.operation);
  if (!span || another) throw accessError("MEMORY_MISALIGNED", site, "the bytes are in two backings");
  return span.region.compareExchange(span.at, expected, replacement);
}

/** Checks that `value` fits in `size` bytes: a bigint for 8, else a number. */
export function toBytes(owner: string, value: number | bigint, size: number): Buffer {
  const bytes = Buffer.alloc(size);
  if (size === 8) {
    checkU64(owner, value as bigint);
    bytes.writeBigUInt64LE(value as bigint);
  } else {
    checkCount(owner, "the value", value as number, maxOf(size));
    bytes.writeUIntLE(value as number, 0, size);
  }
  return bytes;
}

export function fromBytes(bytes: Buffer): bigint {
  return bytes.length === 8 ? bytes.readBigUInt64LE() : BigInt(bytes.readUIntLE(0, bytes.length));
}

function checkU64(owner: string, value: bigint): void {
  if (typeof value === "bigint" && value >= 0n && value <= MAX_U64) return;
  throw wrongArgument(owner, "the value", "a bigint from 0 to 2^64 - 1", value);
}

/** `region` is what `locate` gave, so that no backing is asked about a page twice. */
function readCopy(map: AddressMap, region: Region | undefined, gpa: number, size: number): Buffer {
  const bytes = Buffer.alloc(size);
  if (region !== undefined) region.read(gpa - region.start, size, bytes, 0);
  else map.read(gpa, bytes);
  return bytes;
}

function writeCopy(map: AddressMap, region: Region | undefined, gpa: number, bytes: Uint8Array): void {
  if (region !== undefined) region.write(gpa - region.start, bytes.length, bytes, 0);
  else map.write(gpa, bytes);
}
