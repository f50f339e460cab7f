import { isDeepStrictEqual } from "node:util";
import { blockSizesOf, type Direction, type Job, shortestOf } from "../jobs/job.ts";
import { type Blocks, blocksOf, type Region, skippingBlocks } from "./blocks.ts";
import { inRuns, type Order, Sweep, sampled } from "./orders.ts";
import type { Random } from "./random.ts";

/** Where the requests of one direction go. */
export interface Stream {
  readonly blocks: Blocks;
  readonly order: Order;
}

interface Streams {
  readonly reads: Stream;
  /** The stream of writes and trims. */
  readonly changes: Stream;
}

function streamOf(job: Job, direction: Direction, region: Region, random: Random): Stream {
  const sizes = blockSizesOf(job, direction);
  const asked = job.random ? job.blockAlign?.[direction] : undefined;
  const align = sizes.every(({ min, max }) => min === asked && max === asked) ? undefined : asked;
  const blocks =
    job.skip === 0 ? blocksOf(region, sizes, align, random) : skippingBlocks(region, shortestOf(sizes), job.skip);
  if (!job.random) return { blocks, order: new Sweep(blocks.count) };
  // fio's shift register never repeats a block, even without a map.
  const mayRepeat = job.mayRepeatBlocks && job.generator !== "lfsr";
  const visitsEachOnce = !mayRepeat && align === undefined && job.distribution.kind === "random";
  const order = visitsEachOnce ? new Sweep(blocks.count, random) : sampled(blocks, job.distribution, random);
  return { blocks, order: job.requestsPerOffset > 1 ? inRuns(order, job.requestsPerOffset, blocks.count) : order };
}

/** As in fio, random reads and writes share out the blocks, while sequential ones each start at the beginning. */
export function streamsOf(job: Job, region: Region, random: Random): Streams {
  const { operation } = job;
  const main = streamOf(job, operation === "read" || operation === "trim" ? operation : "write", region, random);
  const shapeOf = (direction: Direction) => [blockSizesOf(job, direction), job.blockAlign?.[direction]];
  const isShared = operation !== "mixed" || (job.random && isDeepStrictEqual(shapeOf("read"), shapeOf("write")));
  return { reads: isShared ? main : streamOf(job, "read", region, random), changes: main };
}
