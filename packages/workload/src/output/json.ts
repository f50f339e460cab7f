import { byDirection, type Direction, type Job } from "../jobs/job.ts";
import type { Entry } from "../results/entries.ts";
import { LatencyHistogram } from "../results/histogram.ts";
import { cpuPerRequest, type Outcome, sumOf } from "../results/result.ts";
import { deviationOf } from "../results/samples.ts";
import {
  cpuFigures,
  depthShares,
  errnoOf,
  LATENCY_STEPS,
  latencyShares,
  MILLISECOND_LIMITS,
  percentilesOf,
  shareOfGroup,
} from "./fio-figures.ts";

export interface JsonOptions {
  /** Stands where fio puts its own version. */
  readonly version: string;
  /** For `json+`: every bin of each histogram. */
  readonly withBins: boolean;
}

const NO_LATENCIES = new LatencyHistogram();
const DEPTH_KEYS = ["1", "2", "4", "8", "16", "32", ">=64"];

function summaryOf({ min, max, mean, standardDeviation, count }: LatencyHistogram) {
  return { min: Math.round(min), max: Math.round(max), mean, stddev: standardDeviation, N: count };
}

function distributionOf(latency: LatencyHistogram, job: Job, { withBins }: JsonOptions) {
  if (latency.count === 0) return summaryOf(latency);
  const percentiles = percentilesOf(job).map((percent) => [
    percent.toFixed(6),
    Math.round(latency.percentile(percent)),
  ]);
  const bins = withBins ? Object.fromEntries(latency.bins()) : undefined;
  return { ...summaryOf(latency), percentile: Object.fromEntries(percentiles), bins };
}

function directionOf(entry: Entry, direction: Direction, all: readonly Entry[], options: JsonOptions) {
  const { job, outcome } = entry;
  const { requests, bytes, seconds, iops, bytesPerSecond, latency, intendedLatency } = outcome[direction];
  const rates = outcome.rates[direction];
  const latencyIf = (isReported: boolean, withPercentiles: boolean) =>
    isReported && withPercentiles
      ? distributionOf(latency, job, options)
      : summaryOf(isReported ? latency : NO_LATENCIES);
  return {
    io_bytes: bytes,
    io_kbytes: Math.floor(bytes / 1024),
    bw_bytes: Math.floor(bytesPerSecond),
    bw: Math.floor(bytesPerSecond / 1024),
    iops,
    runtime: Math.ceil(seconds * 1000),
    total_ios: requests,
    // A disk completes the whole of a request or fails it.
    short_ios: 0,
    drop_ios: 0,
    // Submission is not timed apart, just as with fio's synchronous engines.
    slat_ns: summaryOf(NO_LATENCIES),
    clat_ns: latencyIf(job.reportsClat, job.clatPercentiles),
    lat_ns: latencyIf(job.reportsLat, job.latPercentiles),
    intended_lat_ns: intendedLatency.count > 0 ? distributionOf(intendedLatency, job, options) : undefined,
    bw_min: Math.floor(rates.bytesPerSecond.min / 1024),
    bw_max: Math.floor(rates.bytesPerSecond.max / 1024),
    bw_agg: shareOfGroup(entry, all, direction),
    bw_mean: rates.bytesPerSecond.mean / 1024,
    bw_dev: deviationOf(rates.bytesPerSecond) / 1024,
    bw_samples: rates.bytesPerSecond.count,
    iops_min: Math.floor(rates.iops.min),
    iops_max: Math.floor(rates.iops.max),
    iops_mean: rates.iops.mean,
    iops_stddev: deviationOf(rates.iops),
    iops_samples: rates.iops.count,
  };
}

const keyed = (keys: readonly (string | number)[], values: readonly number[]) =>
  Object.fromEntries(keys.map((key, index) => [key, values[index]]));

function latencyClassesOf(outcome: Outcome) {
  const { length } = LATENCY_STEPS;
  const shares = latencyShares(outcome, [
    ...LATENCY_STEPS,
    ...LATENCY_STEPS.map((us) => us * 1e3),
    ...MILLISECOND_LIMITS,
  ]);
  return {
    latency_ns: keyed(LATENCY_STEPS, shares),
    latency_us: keyed(LATENCY_STEPS, shares.slice(length)),
    latency_ms: keyed([...LATENCY_STEPS, 2000, ">=2000"], shares.slice(2 * length)),
  };
}

function steadyStateOf({ job, outcome: { steadyState } }: Entry) {
  if (!steadyState || !job.steadyState) return undefined;
  const { attained, reached, deviation, slope, samples } = steadyState;
  const { figure, isSlope, limit } = job.steadyState;
  const written = (number: number) => number.toFixed(6) + (typeof limit === "number" ? "" : "%");
  const meanOf = (field: typeof figure) => Math.floor(sumOf(samples, (sample) => sample[field]) / samples.length || 0);
  const listOf = (field: typeof figure) => samples.map((sample) => Math.floor(sample[field]));
  return {
    ss: `${figure}${isSlope ? "_slope" : ""}:${written(typeof limit === "number" ? limit : limit.percent)}`,
    duration: job.steadyStateMs / 1000,
    attained: Number(attained),
    criterion: written(reached),
    max_deviation: deviation,
    slope,
    data: {
      bw_mean: meanOf("bw"),
      iops_mean: meanOf("iops"),
      iops: listOf("iops"),
      bw: listOf("bw"),
      ...(figure === "lat" && { lat_mean: meanOf("lat"), lat: listOf("lat") }),
    },
  };
}

function jobToJson(entry: Entry, all: readonly Entry[], options: JsonOptions): object {
  const { job, group, copies, outcome } = entry;
  return {
    jobname: job.name,
    groupid: group,
    error: errnoOf(outcome.error ?? outcome.firstError),
    elapsed: Math.ceil(outcome.seconds + job.rampMs / 1000),
    desc: job.description,
    "job options": job.options,
    ...byDirection((direction) => directionOf(entry, direction, all, options)),
    sync: { total_ios: outcome.flush.requests, lat_ns: distributionOf(outcome.flush.latency, job, options) },
    job_runtime: Math.ceil(outcome.seconds * 1000) * copies,
    ...cpuFigures(entry),
    iodepth_level: keyed(DEPTH_KEYS, depthShares(outcome)),
    ...latencyClassesOf(outcome),
    ...(job.continuesAfter.length > 0 && { total_err: outcome.errors, first_error: errnoOf(outcome.firstError) }),
    latency_depth: outcome.latencyDepth ?? job.depth,
    latency_target: Math.round(job.latencyTargetMs * 1e6),
    latency_percentile: job.latencyPercentile,
    latency_window: job.latencyTargetMs > 0 ? Math.round(job.latencyWindowMs * 1e3) : 0,
    steadystate: steadyStateOf(entry),
    engine: outcome.engine ?? null,
    iodepth: job.depth,
    bytes_bounced: outcome.bytesBounced,
    interrupted: outcome.interrupted,
    cpu_ns_per_io: cpuPerRequest(outcome) ?? null,
  };
}

/** fio's document, with `extra` beside its jobs. */
export function toJson(entries: readonly Entry[], options: JsonOptions, extra: object = {}): string {
  const now = new Date();
  const document = {
    "fio version": options.version,
    timestamp: Math.floor(now.getTime() / 1000),
    timestamp_ms: now.getTime(),
    time: now.toString(),
    jobs: entries.map((entry) => jobToJson(entry, entries, options)),
    ...extra,
  };
  return `${JSON.stringify(document, undefined, 2)}\n`;
}
