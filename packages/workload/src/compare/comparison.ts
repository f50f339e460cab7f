import { DIRECTIONS } from "../jobs/job.ts";
import type { Entry } from "../results/entries.ts";
import { LatencyHistogram } from "../results/histogram.ts";
import { type JobResult, KINDS, type Kind, sumOf } from "../results/result.ts";

/** What one disk did at one point of the grid: an entry for each round, with the jobs that ran at once added up. */
export interface Series {
  readonly disk: string;
  /** The source and its own options, if `disk` is a `--label`. */
  readonly origin?: string;
  /** The file system and the device, if the disk is a file. */
  readonly storage?: string;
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

export const FIGURES = ["iops", "mean", "p50", "p99"] as const;
export type Figure = (typeof FIGURES)[number];

/** Each figure of each round, in the order run. Latencies are in nanoseconds, and there are none under `gtod_reduce`. */
export type Samples = Readonly<Record<Figure, readonly number[]>>;

/** The requests of one kind in a row. Rates are medians of the rounds, and latencies cover all rounds. */
export interface Part {
  readonly kind: Kind;
  readonly iops: number;
  readonly bytesPerSecond: number;
  readonly latency: LatencyHistogram;
}

/** A line of a comparison. */
export interface Row {
  readonly job: string;
  readonly point: Case["point"];
  readonly disk: string;
  readonly origin: string | undefined;
  readonly storage: string | undefined;
  readonly samples: Samples;
  /** The samples of the same row in `--baseline`. */
  readonly earlier?: Samples;
  readonly iops: Spread;
  readonly bytesPerSecond: Spread;
  /** The latencies of all rounds and directions. */
  readonly latency: LatencyHistogram;
  /** The same from when each request was due, for jobs with a rate. */
  readonly intendedLatency: LatencyHistogram;
  /** Each kind of request that the job made. */
  readonly parts: readonly Part[];
  /** The round in the middle, by IOPS. */
  readonly typical: Entry;
  /** Median IOPS, over that of the first disk. Undefined if the first has none. */
  readonly ratio: number | undefined;
  readonly verdict: Verdict;
}

/**
 * By chance, two equal disks get a verdict once in 3 comparisons of two rounds, once in 10 of three, and once in 126 of
 * five.
 */
export const MIN_ROUNDS = 3;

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

function latencyOf(
  rounds: readonly Entry[],
  kinds: readonly Kind[],
  field: "latency" | "intendedLatency" = "latency",
): LatencyHistogram {
  const latency = new LatencyHistogram();
  for (const { outcome } of rounds) for (const kind of kinds) latency.add(outcome[kind][field]);
  return latency;
}

/** At a fixed rate, only the latency from when each request was due shows a stall. */
function judgedLatencyOf({ outcome }: Entry): LatencyHistogram {
  const judged = new LatencyHistogram();
  for (const direction of DIRECTIONS) {
    const { latency, intendedLatency } = outcome[direction];
    judged.add(intendedLatency.count > 0 ? intendedLatency : latency);
  }
  return judged;
}

function samplesOf(rounds: readonly Entry[]): Samples {
  const latencies = rounds.map(judgedLatencyOf).filter(({ count }) => count > 0);
  return {
    iops: rounds.map(iopsOf),
    mean: latencies.map(({ mean }) => Math.round(mean)),
    p50: latencies.map((latency) => Math.round(latency.percentile(50))),
    p99: latencies.map((latency) => Math.round(latency.percentile(99))),
  };
}

function partsOf(rounds: readonly Entry[]): Part[] {
  return KINDS.filter((kind) => rounds.some(({ outcome }) => outcome[kind].requests > 0)).map((kind) => {
    const median = (field: "requests" | "bytes") =>
      spreadOf(rounds.map(({ outcome }) => outcome[kind][field] / outcome.seconds || 0)).median;
    return { kind, iops: median("requests"), bytesPerSecond: median("bytes"), latency: latencyOf(rounds, [kind]) };
  });
}

/** Series without a round, which an interruption leaves, get no row. */
export function rowsOf({ job, point, series }: Case): Row[] {
  const baseline = series[0]?.rounds.map(iopsOf) ?? [];
  const { median: baselineIops } = spreadOf(baseline);
  return series.flatMap(({ disk, origin, storage, rounds }, index) => {
    const typical = rounds.toSorted((one, other) => iopsOf(one) - iopsOf(other))[(rounds.length - 1) >> 1];
    if (typical === undefined) return [];
    const samples = samplesOf(rounds);
    const iops = spreadOf(samples.iops);
    return {
      job,
      point,
      disk,
      origin,
      storage,
      samples,
      iops,
      bytesPerSecond: spreadOf(rounds.map(({ outcome }) => rateOf(outcome, "bytes"))),
      latency: latencyOf(rounds, DIRECTIONS),
      intendedLatency: latencyOf(rounds, DIRECTIONS, "intendedLatency"),
      parts: partsOf(rounds),
      typical,
      ratio: baselineIops > 0 ? iops.median / baselineIops : undefined,
      verdict: index === 0 ? "baseline" : verdictOf(samples.iops, baseline),
    };
  });
}

/** Such as "bs=4k iodepth=8". */
export const labelOfPoint = (point: Case["point"]): string =>
  Object.entries(point)
    .map((setting) => setting.join("="))
    .join(" ");

/** Such as "randread bs=4k t.img". */
export const labelOfRow = ({ job, point, disk }: Pick<Row, "job" | "point" | "disk">): string =>
  [job, labelOfPoint(point), disk].filter((part) => part !== "").join(" ");
