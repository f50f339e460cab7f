import { allParts, Disk, eachInFlight, roundUp } from "@guestio/disk";
import { checkOptions } from "@guestio/errors";
import { inSmallSectors } from "@guestio/formats";
import { BounceBuffer } from "@guestio/guestmem";
import { openToRead } from "./open.ts";
import { PART_SIZE, PARTS_IN_FLIGHT, partsWithData, type Range, readOrZeroes, SECTOR_SIZE } from "./parts.ts";
import { type ReadOptions, TASK_OPTIONS, type TaskOptions } from "./task.ts";

export interface CompareOptions extends TaskOptions, Omit<ReadOptions, "layers"> {
  /** `format` is that of the first source. */
  readonly secondFormat?: ReadOptions["format"];
}

export interface Comparison {
  /** The offset of the first byte that differs, if any does. The smaller disk counts as if zeroes followed it. */
  readonly firstDifference: number | undefined;
  readonly sizes: readonly [number, number];
}

export type Pair = readonly [BounceBuffer, BounceBuffer];

/** Reads the same parts of two disks side by side, and shows each pair to `look`. */
export async function readPairs(
  disks: readonly [Disk, Disk],
  parts: AsyncIterable<Range>,
  look: (part: Range, pair: Pair) => Promise<void> | void,
  signal: AbortSignal | undefined,
): Promise<void> {
  const pairs: Pair[] = [];
  async function readPair(part: Range, slot: number): Promise<void> {
    signal?.throwIfAborted();
    pairs[slot] ??= [new BounceBuffer(PART_SIZE), new BounceBuffer(PART_SIZE)];
    const pair = pairs[slot];
    await allParts(
      ([0, 1] as const).map((side) =>
        readOrZeroes(disks[side], part.offset, pair[side].buffers.subrange(0, part.length)),
      ),
    );
    await look(part, pair);
  }
  await eachInFlight(parts, readPair, PARTS_IN_FLIGHT);
}

export const differs = ([one, other]: Pair, start: number, end: number): boolean =>
  Buffer.compare(one.bytes.subarray(start, end), other.bytes.subarray(start, end)) !== 0;

/** Compares what two sources read as, whatever their formats. It does not read where both have holes. */
export async function compareImages(
  first: string | Disk,
  second: string | Disk,
  options: CompareOptions = {},
): Promise<Comparison> {
  checkOptions("compareImages", options, ["format", "secondFormat", "trustBacking", "shared", ...TASK_OPTIONS]);
  await using ownFirst = first instanceof Disk ? undefined : await openToRead(first, options);
  await using ownSecond =
    second instanceof Disk ? undefined : await openToRead(second, { ...options, format: options.secondFormat });
  const disks = [inSmallSectors(ownFirst ?? (first as Disk)), inSmallSectors(ownSecond ?? (second as Disk))] as const;
  const length = roundUp(Math.max(disks[0].size, disks[1].size), SECTOR_SIZE);
  let firstDifference: number | undefined;
  let furthest = 0;
  options.onProgress?.(0, length);

  async function* partsUntilDifferent(): AsyncGenerator<Range> {
    for await (const part of partsWithData(disks, { offset: 0, length }, SECTOR_SIZE)) {
      if (firstDifference !== undefined) return;
      yield part;
    }
  }
  function look(part: Range, pair: Pair): void {
    furthest = Math.max(furthest, part.offset + part.length);
    options.onProgress?.(furthest, length);
    if (!differs(pair, 0, part.length)) return;
    const offset = part.offset + pair[0].bytes.findIndex((byte, index) => byte !== pair[1].bytes[index]);
    // Parts end in any order.
    firstDifference = Math.min(firstDifference ?? offset, offset);
  }
  await readPairs(disks, partsUntilDifferent(), look, options.signal);
  if (firstDifference === undefined) options.onProgress?.(length, length);
  return { firstDifference, sizes: [disks[0].size, disks[1].size] };
}
