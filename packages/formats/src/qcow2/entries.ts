/*
 * The 64-bit, big-endian entries of L1, L2 and refcount tables. They are read in two halves, as a bigint would be
 * allocated on every request. An offset has 56 bits, of which the low nine are zero, so a number holds it exactly.
 */

export const ENTRY_SIZE = 8;

const HALF = 2 ** 32;
/** QEMU's name for "the refcount is exactly 1", so that the cluster may be written in place. */
const COPIED = 0x8000_0000;
const COMPRESSED = 0x4000_0000;
const READS_AS_ZEROES = 1;

export const isExclusive = (view: DataView, at: number): boolean => (view.getUint32(at) & COPIED) !== 0;

export const isCompressed = (view: DataView, at: number): boolean => (view.getUint32(at) & COMPRESSED) !== 0;

export const readsAsZeroes = (view: DataView, at: number): boolean => (view.getUint32(at + 4) & READS_AS_ZEROES) !== 0;

export const hasReservedBits = (view: DataView, at: number): boolean =>
  (view.getUint32(at) & 0x3f00_0000) !== 0 || (view.getUint32(at + 4) & 0x1fe) !== 0;

/** The offset in the file that an entry points to, or 0. */
export const targetOf = (view: DataView, at: number): number =>
  (view.getUint32(at) & 0x00ff_ffff) * HALF + ((view.getUint32(at + 4) & ~0x1ff) >>> 0);

/** Where a compressed cluster's bytes are. The length is rounded up to a sector's end. */
export function compressedRangeOf(view: DataView, at: number, clusterSize: number): { offset: number; length: number } {
  const offsetBits = 70 - Math.log2(clusterSize);
  const entry = BigInt.asUintN(62, view.getBigUint64(at));
  const offset = Number(BigInt.asUintN(offsetBits, entry));
  const sectors = Number(entry >> BigInt(offsetBits)) + 1;
  return { offset, length: sectors * 512 - (offset % 512) };
}

/** Points an L2 entry to `length` compressed bytes at `offset`. */
export function setCompressed(view: DataView, at: number, clusterSize: number, offset: number, length: number): void {
  const moreSectors = Math.floor((offset + length - 1) / 512) - Math.floor(offset / 512);
  view.setBigUint64(at, (BigInt(moreSectors) << BigInt(70 - Math.log2(clusterSize))) | BigInt(offset));
  view.setUint32(at, view.getUint32(at) | COMPRESSED);
}

/** Writes a bare offset, as a refcount table holds. */
export function setOffset(view: DataView, at: number, offset: number): void {
  view.setUint32(at, Math.floor(offset / HALF));
  view.setUint32(at + 4, offset % HALF);
}

/** Points an entry to a cluster that nothing else uses. */
export function setExclusive(view: DataView, at: number, offset: number): void {
  setOffset(view, at, offset);
  view.setUint32(at, view.getUint32(at) | COPIED);
}

/** Points an L2 entry to nothing, so that it reads as zeroes or else from the backing file. */
export function setUnmapped(view: DataView, at: number, asZeroes: boolean): void {
  setOffset(view, at, asZeroes ? READS_AS_ZEROES : 0);
}

/** In a bitmap's table, an entry without a cluster says by its lowest bit whether all that it covers is dirty. */
export const isAllOnes = (view: DataView, at: number): boolean => (view.getUint8(at + 7) & 1) !== 0;

export const isBadBitmapEntry = (view: DataView, at: number): boolean =>
  view.getUint8(at) !== 0 || hasReservedBits(view, at) || (isAllOnes(view, at) && targetOf(view, at) !== 0);

/*
 * An extended L2 entry is followed by a bitmap of its cluster's 32 subclusters ("Extended L2 Entries" in the
 * specification): in its high half those that read as zeroes, and in its low half those that are allocated.
 */

export const EXTENDED_ENTRY_SIZE = 16;
export const SUBCLUSTERS = 32;
export const ALL_SUBCLUSTERS = 0xffff_ffff;

export const zeroSubclustersOf = (view: DataView, at: number): number => view.getUint32(at + 8);

export const allocatedSubclustersOf = (view: DataView, at: number): number => view.getUint32(at + 12);

/** Whether the bitmap contradicts itself or its entry. */
export function hasBadBitmap(view: DataView, at: number): boolean {
  const [zero, allocated] = [zeroSubclustersOf(view, at), allocatedSubclustersOf(view, at)];
  return (zero & allocated) !== 0 || (allocated !== 0 && targetOf(view, at) === 0);
}

/** Turns an entry that has just been set into an extended one that says the same of all its subclusters. */
export function extend(view: DataView, at: number): void {
  const isZero = readsAsZeroes(view, at);
  view.setUint32(at + 4, view.getUint32(at + 4) & ~READS_AS_ZEROES);
  view.setUint32(at + 8, isZero ? ALL_SUBCLUSTERS : 0);
  view.setUint32(at + 12, isZero || targetOf(view, at) === 0 ? 0 : ALL_SUBCLUSTERS);
}
