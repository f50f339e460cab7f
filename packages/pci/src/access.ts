// Registers are 32-bit words, and an access of one or two bytes uses some of a word's byte lanes.
import { invalidArgument } from "@guestio/errors";

/** The widest access that a CPU makes. */
const MAX_SIZE = 64;

export const allOnes = (size: number): number => (size >= 4 ? 0xffff_ffff : (1 << (8 * size)) - 1);

/** Whether an access has 1, 2 or 4 bytes and is aligned. It throws only for what no guest can have asked for. */
export function isNaturalAccess(address: number, size: number): boolean {
  if (!(Number.isInteger(address) && address >= 0 && Number.isInteger(size) && size >= 1 && size <= MAX_SIZE)) {
    throw impossibleAccess(address, size);
  }
  return (size === 4 || size === 2 || size === 1) && address % size === 0;
}

const impossibleAccess = (address: number, size: number) =>
  invalidArgument(`a register access cannot have ${String(size)} bytes at address ${String(address)}`);

/** The part of `word` that an access at `offset` reads. */
export const laneOf = (word: number, offset: number, size: number): number =>
  ((word >>> (8 * (offset % 4))) & allOnes(size)) >>> 0;

/** What `word` becomes when an access at `offset` writes `value`. */
export function withLane(word: number, offset: number, size: number, value: number): number {
  const shift = 8 * (offset % 4);
  const lanes = allOnes(size) << shift;
  return ((word & ~lanes) | ((value << shift) & lanes)) >>> 0;
}
