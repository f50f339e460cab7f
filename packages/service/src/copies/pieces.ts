// Copies ranges from one disk to another, without reading holes or writing zeroes as data.
import { allParts, type Disk, dataRunsOf, roundDown, roundUp } from "@guestio/disk";
import { BouncePool } from "@guestio/guestmem";
import { partsWithData, type Range, readOrZeroes } from "@guestio/image";

export type { Range };

export interface Piece extends Range {
  readonly isHole: boolean;
}

/** Up to this length, reading a range costs less than asking where its holes are. */
const SHORT_RANGE = 256 * 1024;
const POOL_BYTES = 32 * 2 ** 20;

/** The unit in which changes are followed. */
export const blockSizeOf = (disk: Disk): number => Math.max(4096, disk.sectorSize);

/** The whole blocks that a range touches, as far as `size`. */
export function blocksOf(offset: number, length: number, blockSize: number, size: number): Range {
  const start = Math.min(size, roundDown(offset, blockSize));
  return { offset: start, length: Math.min(size, roundUp(offset + length, blockSize)) - start };
}

/** Cuts ranges into holes, and into pieces of up to 2 MiB that may hold data. Cuts are at multiples of `unit`. */
export async function* piecesOf(disk: Disk, ranges: Iterable<Range>, unit: number): AsyncGenerator<Piece> {
  for (const range of ranges) {
    let at = range.offset;
    for await (const { offset, length } of range.length > SHORT_RANGE ? partsWithData([disk], range, unit) : [range]) {
      if (offset > at) yield { offset: at, length: offset - at, isHole: true };
      if (length > 0) yield { offset, length, isHole: false };
      at = offset + length;
    }
    if (at < range.offset + range.length) yield { offset: at, length: range.offset + range.length - at, isHole: true };
  }
}

/** Splits bytes into runs of blocks that hold data, and runs that are all zeroes. */
function splitAtZeroes(bytes: Uint8Array, blockSize: number): Piece[] {
  const pieces: Piece[] = [];
  let at = 0;
  for (const { offset, length } of dataRunsOf(bytes, blockSize)) {
    if (offset > at) pieces.push({ offset: at, length: offset - at, isHole: true });
    pieces.push({ offset, length, isHole: false });
    at = offset + length;
  }
  if (at < bytes.length) pieces.push({ offset: at, length: bytes.length - at, isHole: true });
  return pieces;
}

export class PieceCopier {
  /** The least run of zeroes that is not written as data. */
  readonly unit: number;
  readonly #source: Disk;
  readonly #target: Disk;
  readonly #pool = new BouncePool({ budget: POOL_BYTES });

  constructor(source: Disk, target: Disk, holeSize: number) {
    this.unit = Math.max(holeSize, blockSizeOf(source), target.sectorSize);
    this.#source = source;
    this.#target = target;
  }

  /** With `isZeroed`, the target is known to read as zeroes there. */
  async copy({ offset, length, isHole }: Piece, isZeroed: boolean): Promise<void> {
    const target = this.#target;
    if (isHole) return isZeroed ? undefined : target.writeZeroes(offset, length);
    const bounce = await this.#pool.acquire(length);
    try {
      const { bytes, buffers } = bounce;
      await readOrZeroes(this.#source, offset, buffers);
      const write = (run: Piece) =>
        run.isHole
          ? this.copy({ ...run, offset: offset + run.offset }, isZeroed)
          : target.write(offset + run.offset, buffers.subrange(run.offset, run.length));
      await allParts(splitAtZeroes(bytes, this.unit).map(write));
    } finally {
      this.#pool.release(bounce);
    }
  }

  /** Copies a range over whatever the target holds. */
  async copyRange(range: Range): Promise<void> {
    for await (const piece of piecesOf(this.#source, [range], this.unit)) await this.copy(piece, false);
  }
}
