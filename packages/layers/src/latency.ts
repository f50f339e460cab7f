import { checkChoice, checkNumbers, type SeededRandom } from "@guestio/disk";
import { checkOptions, invalidArgument } from "@guestio/errors";

/** A time in milliseconds, fixed or drawn for each request. */
export type Latency =
  | number
  | { readonly distribution: "uniform"; readonly min: number; readonly max: number }
  | { readonly distribution: "exponential"; readonly mean: number }
  /** Draws below 0 count as 0. */
  | { readonly distribution: "normal"; readonly mean: number; readonly deviation: number }
  /** The long tail of a real device: one request in a hundred takes longer than `p99`. */
  | { readonly distribution: "lognormal"; readonly median: number; readonly p99: number };

export const LATENCY_PARAMETERS = {
  uniform: ["min", "max"],
  exponential: ["mean"],
  normal: ["mean", "deviation"],
  lognormal: ["median", "p99"],
} as const;

/** The 99th percentile of a normal distribution lies this many deviations above its mean. */
const DEVIATIONS_TO_P99 = 2.326347874;

export function checkLatency(owner: string, latency: Latency): void {
  if (typeof latency !== "object" || latency === null) {
    checkNumbers(owner, "a number from 0 on", { "the time": latency });
    return;
  }
  const { distribution, ...parameters } = latency;
  checkChoice(owner, "distribution", distribution, Object.keys(LATENCY_PARAMETERS));
  const names = LATENCY_PARAMETERS[distribution];
  checkOptions(owner, parameters, names);
  if (names.some((name) => Reflect.get(parameters, name) === undefined)) {
    throw invalidArgument(`${owner}: the ${distribution} distribution needs ${names.join(" and ")}`);
  }
  checkNumbers(owner, distribution === "lognormal" ? "a number above 0" : "a number from 0 on", parameters);
  if (latency.distribution === "uniform" && latency.max < latency.min) {
    throw invalidArgument(`${owner}: max (${latency.max}) is below min (${latency.min})`);
  }
  if (latency.distribution === "lognormal" && latency.p99 < latency.median) {
    throw invalidArgument(`${owner}: p99 (${latency.p99}) is below the median (${latency.median})`);
  }
}

const exponential = (random: SeededRandom) => -Math.log(1 - random.fraction());

/** Box and Muller's transform. */
const normal = (random: SeededRandom) => Math.sqrt(2 * exponential(random)) * Math.cos(2 * Math.PI * random.fraction());

export function drawLatency(latency: Latency, random: SeededRandom): number {
  if (typeof latency === "number") return latency;
  switch (latency.distribution) {
    case "uniform":
      return latency.min + random.fraction() * (latency.max - latency.min);
    case "exponential":
      return latency.mean * exponential(random);
    case "normal":
      return Math.max(0, latency.mean + latency.deviation * normal(random));
    case "lognormal":
      return latency.median * (latency.p99 / latency.median) ** (normal(random) / DEVIATIONS_TO_P99);
  }
}
