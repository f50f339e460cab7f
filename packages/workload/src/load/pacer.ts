import { byDirection, type Direction, type Job } from "../jobs/job.ts";
import type { Random } from "./random.ts";

export const isPaced = (job: Job): boolean => (job.rateIops ?? job.rateBytes) !== undefined;

/** The schedule of `rate` and `rate_iops`, which limit each direction by itself. Late requests catch up. */
export class Pacer {
  readonly #job: Job;
  readonly #random: Random;
  readonly #due: Record<Direction, number>;

  constructor(job: Job, random: Random, now: number) {
    this.#job = job;
    this.#random = random;
    this.#due = byDirection(() => now);
  }

  /** As in fio, a mixed job whose drawn direction has to wait takes the other one, if that is due sooner. */
  prefer(drawn: "read" | "write", now: number): Direction {
    const other = drawn === "read" ? "write" : "read";
    return this.#due[drawn] > now && this.#due[other] < this.#due[drawn] ? other : drawn;
  }

  /** Books the next request of a direction, and gives its time. A direction without a rate has none. */
  book(direction: Direction, length: number): number | undefined {
    const { rateIops, rateBytes, poisson } = this.#job;
    const unlimited = Number.POSITIVE_INFINITY;
    const perSecond = Math.min(rateIops?.[direction] ?? unlimited, (rateBytes?.[direction] ?? unlimited) / length);
    if (perSecond === unlimited) return undefined;
    const due = this.#due[direction];
    this.#due[direction] += (1000 / perSecond) * (poisson ? -Math.log1p(-this.#random.fraction()) : 1);
    return due;
  }
}
