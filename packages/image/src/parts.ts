// Finds and reads the parts of disks that may hold data. Copying, comparing and rebasing all go by these.
import { type Disk, type Extent, promiseOf, roundDown, roundUp } from "@guestio/disk";
import { readPadded } from "@guestio/formats";
import type { RequestBuffers } from "@guestio/guestmem";

export const SECTOR_SIZE = 512;
/** No part is longer, and none crosses a multiple of this. It is as large as the largest cluster. */
export const PART_SIZE = 2 * 2 ** 20;
export const PARTS_IN_FLIGHT = 8;
const EXTENTS_AT_ONCE = 1024;

export interface Range {
  readonly offset: number;
  readonly length: number;
}

/** A disk's extents from `start` up to `end`, fetched a batch at a time. */
export async function* extentsOf(disk: Disk, start: number, end: number): AsyncGenerator<Extent> {
  for (let at = start; at < end; ) {
    for (const extent of await disk.extents(at, end - at, { limit: EXTENTS_AT_ONCE })) {
      at += extent.length;
      yield extent;
    }
  }
}

/** Tells where a disk next has data, for offsets that only rise. Beyond its end it has none. */
class DataCursor {
  readonly #extents: AsyncGenerator<Extent>;
  #start = 0;
  #end = 0;

  constructor(disk: Disk, { offset, length }: Range) {
    const end = Math.min(disk.size, roundUp(offset + length, disk.sectorSize));
    this.#extents = extentsOf(disk, roundDown(offset, disk.sectorSize), end);
  }

  async from(offset: number): Promise<{ start: number; end: number }> {
    while (this.#end <= offset) {
      const { done, value } = await this.#extents.next();
      if (done) this.#start = this.#end = Number.POSITIVE_INFINITY;
      else if (!value.zero) [this.#start, this.#end] = [value.offset, value.offset + value.length];
    }
    return { start: Math.max(this.#start, offset), end: this.#end };
  }
}

/** The parts of a range in which any of `disks` may hold data, widened to multiples of `unit` within that range. */
export async function* partsWithData(disks: readonly Disk[], range: Range, unit: number): AsyncGenerator<Range> {
  const cursors = disks.map((disk) => new DataCursor(disk, range));
  const rangeEnd = range.offset + range.length;
  for (let at = range.offset; at < rangeEnd; ) {
    let first = { start: rangeEnd, end: rangeEnd };
    for (const cursor of cursors) {
      const data = await cursor.from(at);
      if (data.start < first.start) first = data;
    }
    if (first.start >= rangeEnd) return;
    const offset = Math.max(at, roundDown(first.start, unit));
    at = Math.min(rangeEnd, roundUp(first.end, unit), roundDown(offset, PART_SIZE) + PART_SIZE);
    yield { offset, length: at - offset };
  }
}

/** Reads a disk as if zeroes followed its end. */
export const readOrZeroes = (disk: Disk, offset: number, buffers: RequestBuffers): Promise<void> =>
  promiseOf((completion) => readPadded(disk, offset, buffers, completion));
