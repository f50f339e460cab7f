import { type PackedError, packError, unpackError } from "@guestio/errors";
import { WorkloadError } from "../errors.ts";
import { type ByDirection, byDirection, DIRECTIONS } from "../jobs/job.ts";
import { mergeTimelines, type Timeline } from "../logs/timeline.ts";
import { type CpuUse, cpuFrom } from "./cpu.ts";
import { LatencyHistogram, type PackedHistogram } from "./histogram.ts";
import { addSamples, type Samples } from "./samples.ts";

export const KINDS = ["read", "write", "trim", "flush"] as const;
export type Kind = (typeof KINDS)[number];

export function byKind<Value>(valueFor: (kind: Kind) => Value): Record<Kind, Value> {
  return { read: valueFor("read"), write: valueFor("write"), trim: valueFor("trim"), flush: valueFor("flush") };
}

/** The completed requests of one kind. */
export interface RequestTotals {
  readonly requests: number;
  readonly bytes: number;
  /** How long the job was making requests of this kind. */
  readonly seconds: number;
  readonly iops: number;
  readonly bytesPerSecond: number;
  /** Empty under `gtod_reduce`. */
  readonly latency: LatencyHistogram;
  /** From when each request was due, which counts its wait behind a stall. Empty without `rate` or `rate_iops`. */
  readonly intendedLatency: LatencyHistogram;
}

export interface JobResult extends Readonly<Record<Kind, RequestTotals>> {
  /** Without `ramp_time`. */
  readonly seconds: number;
  readonly cpu: CpuUse;
  readonly bytesBounced: number;
  readonly engine: string | undefined;
  /** The signal ended the job early. */
  readonly interrupted: boolean;
  /** The failures that `continue_on_error` passed over. */
  readonly errors: number;
}

/** As in fio: 1, 2 to 3, 4 to 7 and so on, up to 64 or more. */
export const DEPTH_CLASSES = 7;

/** The last window of a job with `steadystate`. */
export interface SteadyState {
  readonly attained: boolean;
  /** What was compared with the limit, in the limit's unit. */
  readonly reached: number;
  readonly slope: number;
  readonly deviation: number;
  /** Requests and bytes a second, and the mean latency in nanoseconds. */
  readonly samples: readonly Readonly<Record<"iops" | "bw" | "lat", number>>[];
}

/** A job that fails still has figures up to then. */
export interface Outcome extends JobResult {
  readonly error?: unknown;
  /** The first of `errors`. */
  readonly firstError?: PackedError | undefined;
  readonly rates: ByDirection<{ readonly iops: Samples; readonly bytesPerSecond: Samples }>;
  /** The requests that started in each class of depths. */
  readonly depths: readonly number[];
  /** The depth that `latency_target` arrived at. */
  readonly latencyDepth?: number | undefined;
  readonly steadyState?: SteadyState | undefined;
  /** How long `startdelay` and `wait_for` held the job back, not counting the ramps of others. */
  readonly delaySeconds?: number;
  /** For a report. */
  readonly timeline?: Timeline | undefined;
}

export function totalsOf(counts: Omit<RequestTotals, "iops" | "bytesPerSecond">): RequestTotals {
  const { requests, bytes, latency, intendedLatency } = counts;
  const seconds = requests === 0 ? 0 : counts.seconds;
  const perSecond = (amount: number) => (seconds === 0 ? 0 : amount / seconds);
  return {
    requests,
    bytes,
    seconds,
    iops: perSecond(requests),
    bytesPerSecond: perSecond(bytes),
    latency,
    intendedLatency,
  };
}

export const sumOf = <Item>(items: readonly Item[], amountOf: (item: Item) => number): number =>
  items.reduce((sum, item) => sum + amountOf(item), 0);

/** Adds up requests that were made side by side. As in fio, rates are over the longest of the times. */
function mergeTotals(parts: readonly RequestTotals[]): RequestTotals {
  return totalsOf({
    requests: sumOf(parts, (part) => part.requests),
    bytes: sumOf(parts, (part) => part.bytes),
    seconds: Math.max(...parts.map((part) => part.seconds)),
    latency: parts.reduce((sum, part) => sum.add(part.latency), new LatencyHistogram()),
    intendedLatency: parts.reduce((sum, part) => sum.add(part.intendedLatency), new LatencyHistogram()),
  });
}

export function mergeOutcomes(parts: readonly Outcome[]): Outcome {
  const firstWith = <Key extends keyof Outcome>(key: Key) => parts.find((part) => part[key] !== undefined)?.[key];
  const error = firstWith("error");
  return {
    ...byKind((kind) => mergeTotals(parts.map((part) => part[kind]))),
    seconds: Math.max(...parts.map((part) => part.seconds)),
    cpu: cpuFrom((field) => sumOf(parts, (part) => part.cpu[field])),
    bytesBounced: sumOf(parts, (part) => part.bytesBounced),
    engine: [...new Set(parts.flatMap((part) => part.engine ?? []))].join("+") || undefined,
    interrupted: parts.some((part) => part.interrupted),
    errors: sumOf(parts, (part) => part.errors),
    firstError: firstWith("firstError"),
    rates: byDirection((direction) => ({
      iops: parts.map(({ rates }) => rates[direction].iops).reduce(addSamples),
      bytesPerSecond: parts.map(({ rates }) => rates[direction].bytesPerSecond).reduce(addSamples),
    })),
    depths: Array.from({ length: DEPTH_CLASSES }, (_, index) => sumOf(parts, ({ depths }) => depths[index] as number)),
    latencyDepth: firstWith("latencyDepth"),
    steadyState: firstWith("steadyState"),
    timeline: mergeTimelines(parts.map(({ timeline }) => timeline)),
    ...(error !== undefined && { error }),
  };
}

/** In cores: 1 is one core kept busy. */
export const coresUsed = ({ cpu, seconds }: JobResult): number => (cpu.userSeconds + cpu.systemSeconds) / seconds || 0;

/** CPU time for each read, write or trim, in nanoseconds. Undefined if there was none. */
export function cpuPerRequest(result: JobResult): number | undefined {
  const requests = sumOf(DIRECTIONS, (direction) => result[direction].requests);
  return requests === 0 ? undefined : (1e9 * (result.cpu.userSeconds + result.cpu.systemSeconds)) / requests;
}

export const shareBounced = ({ bytesBounced, read, write }: JobResult): number =>
  bytesBounced / (read.bytes + write.bytes) || 0;

/** An outcome on its way from a worker. */
export interface PackedOutcome {
  readonly outcome: Outcome;
  readonly latencies: Record<Kind, Record<"latency" | "intendedLatency", PackedHistogram>>;
  readonly error: PackedError | undefined;
}

export function packOutcome({ error, ...outcome }: Outcome): PackedOutcome {
  const latencies = byKind((kind) => ({
    latency: outcome[kind].latency.pack(),
    intendedLatency: outcome[kind].intendedLatency.pack(),
  }));
  return { outcome, latencies, error: error === undefined ? undefined : packError(error) };
}

export function unpackOutcome({ outcome, latencies, error }: PackedOutcome): Outcome {
  const totals = byKind((kind) => ({
    ...outcome[kind],
    latency: new LatencyHistogram().add(latencies[kind].latency),
    intendedLatency: new LatencyHistogram().add(latencies[kind].intendedLatency),
  }));
  return { ...outcome, ...totals, error: error && unpackError(error, { WorkloadError }) };
}
