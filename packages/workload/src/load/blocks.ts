import { type BlockSizes, shortestOf } from "../jobs/job.ts";
import { Random } from "./random.ts";

/** The part of a disk that a job works on. */
export interface Region {
  readonly offset: number;
  readonly length: number;
}

/** The numbered places in a region where a request can go. */
export interface Blocks {
  readonly count: number;
  /** The bytes of one pass over the region. */
  readonly bytes: number;
  offsetOf(index: number): number;
  lengthOf(index: number): number;
}

/** Enough to bring the mix of sizes within about half a percentage point of what was asked. */
const BLOCKS_PER_TILE = 16_384;

const isFixed = (sizes: readonly BlockSizes[]) => sizes.every(({ max }) => max === shortestOf(sizes));

function drawLength(sizes: readonly BlockSizes[], random: Random): number {
  const { min, max } = random.pick(sizes);
  return min === max ? min : min * (1 + random.below(Math.floor(max / min)));
}

/** Cuts a request that would run past the region's end to a multiple of the shortest size. */
const fit = (length: number, room: number, shortest: number) => (length <= room ? length : room - (room % shortest));

/** Blocks of one length, every `step` bytes. */
class EvenBlocks implements Blocks {
  readonly count: number;
  readonly bytes: number;
  readonly #start: number;
  readonly #length: number;
  readonly #step: number;

  constructor(region: Region, length: number, step: number) {
    this.count = Math.floor((region.length - length) / step) + 1;
    this.bytes = region.length - (region.length % length);
    this.#start = region.offset;
    this.#length = length;
    this.#step = step;
  }

  offsetOf(index: number): number {
    return this.#start + index * this.#step;
  }

  lengthOf(): number {
    return this.#length;
  }
}

/**
 * Blocks of varying length, back to back, so that a pass in any order touches each byte once. One tile of lengths is
 * drawn and repeats. It is the same for every job with these sizes, so that one job can verify what another wrote.
 */
function tiledBlocks(region: Region, sizes: readonly BlockSizes[]): Blocks {
  const shortest = shortestOf(sizes);
  const random = new Random();
  const starts = new Float64Array(BLOCKS_PER_TILE + 1);
  const startOf = (inTile: number) => starts[inTile] as number;
  for (let index = 0; index < BLOCKS_PER_TILE; index++) starts[index + 1] = startOf(index) + drawLength(sizes, random);
  const tileBytes = startOf(BLOCKS_PER_TILE);
  const rest = region.length % tileBytes;
  const count =
    Math.floor(region.length / tileBytes) * BLOCKS_PER_TILE + starts.findIndex((start) => start + shortest > rest);

  const positionOf = (index: number) => {
    const tile = Math.floor(index / BLOCKS_PER_TILE);
    return tile * tileBytes + startOf(index - tile * BLOCKS_PER_TILE);
  };
  const lengthOf = (index: number) =>
    fit(positionOf(index + 1) - positionOf(index), region.length - positionOf(index), shortest);
  const bytes = positionOf(count - 1) + lengthOf(count - 1);
  return { count, bytes, offsetOf: (index) => region.offset + positionOf(index), lengthOf };
}

/** Blocks every `step` bytes, whose length is drawn for each request. */
function alignedBlocks(region: Region, sizes: readonly BlockSizes[], step: number, random: Random): Blocks {
  const shortest = shortestOf(sizes);
  const places = new EvenBlocks(region, shortest, step);
  return {
    count: places.count,
    bytes: places.bytes,
    offsetOf: (index) => places.offsetOf(index),
    lengthOf: (index) => fit(drawLength(sizes, random), region.length - index * step, shortest),
  };
}

/**
 * Blocks of one length with `skip` bytes between them. As in fio, a pass goes round until it has moved the region's
 * bytes, and one that goes backwards starts at the region's start and then jumps to `skip` bytes before its end.
 */
export function skippingBlocks(region: Region, length: number, skip: number): Blocks {
  const step = length + skip;
  if (step > 0) return new EvenBlocks(region, length, step);
  const bytes = region.length - (region.length % length);
  const last = bytes + skip;
  return {
    count: step === 0 || last <= 0 ? 1 : 1 + Math.ceil(last / -step),
    bytes,
    offsetOf: (index) => region.offset + (index === 0 ? 0 : last + (index - 1) * step),
    lengthOf: () => length,
  };
}

/** The region must hold at least the shortest of `sizes`. */
export function blocksOf(
  region: Region,
  sizes: readonly BlockSizes[],
  align: number | undefined,
  random: Random,
): Blocks {
  if (isFixed(sizes)) return new EvenBlocks(region, shortestOf(sizes), align ?? shortestOf(sizes));
  return align === undefined ? tiledBlocks(region, sizes) : alignedBlocks(region, sizes, align, random);
}
