import { invalidArgument } from "@guestio/errors";
import { isPowerOfTwo } from "@guestio/guestmem";
import type { DiskGeometry } from "./backend.ts";
import { DiskError } from "./errors.ts";

const MAX_SECTOR_SIZE = 2 ** 20;

export { roundDown, roundUp } from "@guestio/guestmem";

export const isByteCount = (value: number): boolean => Number.isSafeInteger(value) && value >= 0;

export function checkSectorSize(name: string, sectorSize: number): void {
  if (isPowerOfTwo(sectorSize) && sectorSize <= MAX_SECTOR_SIZE) return;
  throw invalidArgument(`${name}: the sector size must be a power of two up to ${MAX_SECTOR_SIZE}, not ${sectorSize}`);
}

export function checkGeometry(name: string, { size, sectorSize }: DiskGeometry): void {
  checkSectorSize(name, sectorSize);
  if (isByteCount(size) && size % sectorSize === 0) return;
  throw invalidArgument(`${name}: the size must be a whole number of ${sectorSize}-byte sectors, not ${size} bytes`);
}

type Bounds = Pick<DiskGeometry, "size" | "sectorSize">;

/** Whether a range is whole sectors inside the disk. It runs for each request at each layer. */
export function isWithin({ size, sectorSize }: Bounds, offset: number, length: number): boolean {
  const fits = isByteCount(offset) && isByteCount(length) && length <= size - offset;
  return fits && isMultiple(offset, sectorSize) && isMultiple(length, sectorSize);
}

/** Refuses a range that is not whole sectors inside `disk`. */
export function checkRange(disk: Bounds & { readonly name: string }, offset: number, length: number): void {
  if (!isWithin(disk, offset, length)) throw badRange(disk.name, disk, offset, length);
}

/** The message is built in its own function. Inlined, V8 formats the numbers even when the check passes. */
export function badRange(name: string, { size, sectorSize }: Bounds, offset: number, length: number): DiskError {
  const range = `${name}: ${length} bytes at offset ${offset}`;
  const fits = isByteCount(offset) && isByteCount(length) && length <= size - offset;
  if (fits) return new DiskError("DISK_MISALIGNED", `${range} are not whole sectors of ${sectorSize} bytes`);
  return new DiskError("DISK_OUT_OF_RANGE", `${range} do not fit in a disk of ${size} bytes`);
}

/** Exact for a power of two, and several times faster than `%` on numbers above 2 ** 31. */
export const isMultiple = (value: number, powerOfTwo: number): boolean => Number.isInteger(value / powerOfTwo);
