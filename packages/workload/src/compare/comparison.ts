import { DIRECTIONS } from "../jobs/job.ts";
import type { Entry } from "../results/entries.ts";
import { LatencyHistogram } from "../results/histogram.ts";
import { type JobResult, sumOf } from "../results/result.ts";

/** What one disk did at one point of the grid: an entry for each round, with the jobs that ran at once added up. */
export interface Series {
  readonly disk: string;
  readonly rounds: readonly Entry[];
}

/** One job at one point of the grid, on every disk. */
export interface Case {
  readonly job: string;
  /** The values of the swept options. */
  readonly point: Readonly<Record<string, string>>;
  readonly series: readonly Series[];
}

export interface Spread {
  readonly median: number;
  readonly low: number;
  readonly high: number;
}

export type Verdict = "baseline" | "faster" | "slower" | "within noise" | "too few rounds";

/** A line of a comparison. */
export interface Row {
  readonly job: string;
  readonly point: Case["point"];
  readonly disk: string;
  /** Of each round, in the order run. */
  readonly samples: readonly number[];
  readonly iops: Spread;
  readonly bytesPerSecond: Spread;
  /** Of all rounds and directions. */
  readonly latency: LatencyHistogram;
  /** The same from when each request was due, for jobs with a rate. */
  readonly intendedLatency: LatencyHistogram;
  /** The round in the middle, by IOPS. */
  readonly typical: Entry;
  /** Median IOPS, over that of the first disk. Undefined if the first has none. */
  readonly ratio: number | undefined;
  readonly verdict: Verdict;
}

/** Two equal disks fall wholly apart by chance once in 3 comparisons of two rounds, 10 of three, and 126 of five. */
const MIN_ROUNDS = 3;

export function spreadOf(samples: readonly number[]): Spread {
  const sorted = samples.toSorted((one, other) => one - other);
  const at = (index: number) => sorted.at(index) ?? 0;
  return { median: (at((sorted.length - 1) >> 1) + at(sorted.length >> 1)) / 2, low: at(0), high: at(-1) };
}

/** A difference counts only if every round of one disk beat every round of the other. */
export function verdictOf(samples: readonly number[], baseline: readonly number[]): Verdict {
  if (Math.min(samples.length, baseline.length) < MIN_ROUNDS) return "too few rounds";
  const [ours, theirs] = [spreadOf(samples), spreadOf(baseline)];
  return ours.low > theirs.high ? "faster" : ours.high < theirs.low ? "slower" : "within noise";
}

const rateOf = (result: JobResult, field: "requests" | "bytes") =>
  sumOf(DIRECTIONS, (direction) => result[direction][field]) / result.seconds || 0;
const iopsOf = ({ outcome }: Entry) => rateOf(outcome, "requests");

/** Series without a round, which an interruption leaves, get no row. */
export function rowsOf({ job, point, series }: Case): Row[] {
  const baseline = series[0]?.rounds.map(iopsOf) ?? [];
  const { median: baselineIops } = spreadOf(baseline);
  return series.flatMap(({ disk, rounds }, index) => {
    const typical = rounds.toSorted((one, other) => iopsOf(one) - iopsOf(other))[(rounds.length - 1) >> 1];
    if (typical === undefined) return [];
    const samples = rounds.map(iopsOf);
    const iops = spreadOf(samples);
    const parts = rounds.flatMap(({ outcome }) => DIRECTIONS.map((direction) => outcome[direction]));
    return {
      job,
      point,
      disk,
      samples,
      iops,
      bytesPerSecond: spreadOf(rounds.map(({ outcome }) => rateOf(outcome, "bytes"))),
      latency: parts.reduce((sum, part) => sum.add(part.latency), new LatencyHistogram()),
      intendedLatency: parts.reduce((sum, part) => sum.add(part.intendedLatency), new LatencyHistogram()),
      typical,
      ratio: baselineIops > 0 ? iops.median / baselineIops : undefined,
      verdict: index === 0 ? "baseline" : verdictOf(samples, baseline),
    };
  });
}

/** Such as "bs=4k iodepth=8". */
export const labelOfPoint = (point: Case["point"]): string =>
  Object.entries(point)
    .map((setting) => setting.join("="))
    .join(" ");
