import { type PackedError, packError, unpackError } from "@guestio/errors";
import { WorkloadError } from "../errors.ts";
import { LatencyHistogram, type PackedHistogram } from "./histogram.ts";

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
}

/** What the whole process used. Jobs that run at once get equal shares. */
export interface CpuUse {
  readonly userSeconds: number;
  readonly systemSeconds: number;
  readonly contextSwitches: number;
  readonly majorFaults: number;
  readonly minorFaults: number;
}

export interface JobResult extends Readonly<Record<Kind, RequestTotals>> {
  /** Without `ramp_time`. */
  readonly seconds: number;
  readonly cpu: CpuUse;
  readonly bytesBounced: number;
  readonly engine: string | undefined;
  /** The signal ended the job early. */
  readonly interrupted: boolean;
}

/** A job that fails still has figures up to then. */
export interface Outcome extends JobResult {
  readonly error?: unknown;
}

export function totalsOf(counts: Omit<RequestTotals, "iops" | "bytesPerSecond">): RequestTotals {
  const { requests, bytes, latency } = counts;
  const seconds = requests === 0 ? 0 : counts.seconds;
  const perSecond = (amount: number) => (seconds === 0 ? 0 : amount / seconds);
  return { requests, bytes, seconds, iops: perSecond(requests), bytesPerSecond: perSecond(bytes), latency };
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
  });
}

export function mergeOutcomes(parts: readonly Outcome[]): Outcome {
  const cpu = (field: keyof CpuUse) => sumOf(parts, (part) => part.cpu[field]);
  const error = parts.find((part) => part.error !== undefined)?.error;
  return {
    ...byKind((kind) => mergeTotals(parts.map((part) => part[kind]))),
    seconds: Math.max(...parts.map((part) => part.seconds)),
    cpu: {
      userSeconds: cpu("userSeconds"),
      systemSeconds: cpu("systemSeconds"),
      contextSwitches: cpu("contextSwitches"),
      majorFaults: cpu("majorFaults"),
      minorFaults: cpu("minorFaults"),
    },
    bytesBounced: sumOf(parts, (part) => part.bytesBounced),
    engine: [...new Set(parts.flatMap((part) => part.engine ?? []))].join("+") || undefined,
    interrupted: parts.some((part) => part.interrupted),
    ...(error !== undefined && { error }),
  };
}

/** In cores: 1 is one core kept busy. */
export const coresUsed = ({ cpu, seconds }: JobResult): number => (cpu.userSeconds + cpu.systemSeconds) / seconds || 0;

export const shareBounced = ({ bytesBounced, read, write }: JobResult): number =>
  bytesBounced / (read.bytes + write.bytes) || 0;

/** An outcome on its way from a worker. */
export interface PackedOutcome {
  readonly outcome: Outcome;
  readonly latencies: Record<Kind, PackedHistogram>;
  readonly error: PackedError | undefined;
}

export function packOutcome({ error, ...outcome }: Outcome): PackedOutcome {
  const latencies = byKind((kind) => outcome[kind].latency.pack());
  return { outcome, latencies, error: error === undefined ? undefined : packError(error) };
}

export function unpackOutcome({ outcome, latencies, error }: PackedOutcome): Outcome {
  const totals = byKind((kind) => ({ ...outcome[kind], latency: new LatencyHistogram().add(latencies[kind]) }));
  return { ...outcome, ...totals, error: error && unpackError(error, { WorkloadError }) };
}
