import type { Distribution, Zone } from "../jobs/job.ts";
import type { Blocks } from "./blocks.ts";
import { Permutation } from "./permutation.ts";
import type { Random } from "./random.ts";

/** An endless supply of block numbers. */
export interface Order {
  next(): number;
  /** Starts a new pass. */
  rewind(): void;
}

/** Every block once, ascending or shuffled, and then again. */
export class Sweep implements Order {
  readonly #count: number;
  readonly #random: Random | undefined;
  #shuffle: Permutation | undefined;
  #position = 0;

  constructor(count: number, shuffledBy?: Random) {
    this.#count = count;
    this.#random = shuffledBy;
    this.rewind();
  }

  next(): number {
    if (this.#position === this.#count) this.rewind();
    const position = this.#position++;
    return this.#shuffle === undefined ? position : this.#shuffle.at(position);
  }

  rewind(): void {
    this.#position = 0;
    this.#shuffle = this.#random && new Permutation(this.#count, this.#random);
  }
}

/** Follows each block that `starts` gives with its neighbours, `length` in all. */
export function inRuns(starts: Order, length: number, count: number): Order {
  let [index, left] = [0, 0];
  return {
    next() {
      index = left === 0 ? starts.next() : (index + 1) % count;
      left = (left || length) - 1;
      return index;
    },
    rewind() {
      left = 0;
      starts.rewind();
    },
  };
}

/** Ranks from 0, by rejection-inversion (Hörmann and Derflinger), which needs no sum over all blocks. */
function zipf(count: number, theta: number, random: Random): () => number {
  const power = 1 - theta;
  const area = (x: number) => (power === 0 ? Math.log(x) : Math.expm1(power * Math.log(x)) / power);
  const inverse = (y: number) => Math.exp(power === 0 ? y : Math.log1p(Math.max(-1, power * y)) / power);
  const low = area(1.5) - 1;
  const high = area(count + 0.5);
  return () => {
    for (;;) {
      const point = low + random.fraction() * (high - low);
      const rank = Math.min(count, Math.max(1, Math.round(inverse(point))));
      if (rank === 1 || point >= area(rank + 0.5) - rank ** -theta) return rank - 1;
    }
  };
}

/** Ranks from 0, of which the first `share` get `1 - share` of the draws. */
function pareto(count: number, share: number, random: Random): () => number {
  const power = Math.log(share) / Math.log(1 - share);
  return () => Math.min(count - 1, Math.floor(count * random.fraction() ** power));
}

/** A bell around the middle, whose deviation is `percent` of the region, or a twelfth of it for 0. */
function normal(count: number, percent: number, random: Random): () => number {
  const deviation = percent / 100 || 1 / 12;
  return () => {
    for (;;) {
      const standard = Math.sqrt(-2 * Math.log1p(-random.fraction())) * Math.cos(2 * Math.PI * random.fraction());
      const index = Math.floor(count * (0.5 + deviation * standard));
      if (index >= 0 && index < count) return index;
    }
  };
}

function zoned(
  { count, bytes }: Pick<Blocks, "count" | "bytes">,
  zones: readonly Zone[],
  random: Random,
): () => number {
  let end = 0;
  const spans = zones.map(({ percent, extent }) => {
    const start = end;
    end = Math.min(count, start + count * (typeof extent === "number" ? extent / bytes : extent.percent / 100));
    return { percent, start, length: end - start };
  });
  return () => {
    const { start, length } = random.pick(spans);
    return Math.min(count - 1, Math.floor(start + random.fraction() * length));
  };
}

/** Independent draws, so that a block may come twice or never. */
export function sampled(blocks: Pick<Blocks, "count" | "bytes">, distribution: Distribution, random: Random): Order {
  const { count } = blocks;
  const order = (next: () => number) => ({ next, rewind() {} });
  if (distribution.kind === "random") return order(() => random.below(count));
  if (distribution.kind === "zoned") return order(zoned(blocks, distribution.zones, random));
  if (distribution.kind === "normal") return order(normal(count, distribution.parameter, random));
  // As in fio, the popular blocks lie all over the region.
  const places = new Permutation(count, random);
  const rank = (distribution.kind === "zipf" ? zipf : pareto)(count, distribution.parameter, random);
  return order(() => places.at(rank()));
}
