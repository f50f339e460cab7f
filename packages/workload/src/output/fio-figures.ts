import { constants } from "node:os";
import { codeOf } from "@guestio/errors";
import { DIRECTIONS, type Direction, type Job } from "../jobs/job.ts";
import type { Entry } from "../results/entries.ts";
import { type JobResult, type Outcome, sumOf } from "../results/result.ts";

/** The percentiles that fio reports by default. */
const PERCENTILES = [1, 5, 10, 20, 30, 40, 50, 60, 70, 80, 90, 95, 99, 99.5, 99.9, 99.95, 99.99];

export const percentilesOf = (job: Job): readonly number[] => job.percentiles ?? PERCENTILES;

/** The upper ends of fio's classes of latencies, in each of nanoseconds, microseconds and milliseconds. */
export const LATENCY_STEPS = [2, 4, 10, 20, 50, 100, 250, 500, 750, 1000];
export const MILLISECOND_LIMITS = [...LATENCY_STEPS, 2000, Number.POSITIVE_INFINITY].map((ms) => ms * 1e6);

export const depthShares = ({ depths }: Outcome): number[] =>
  depths.map((count) => (100 * count) / sumOf(depths, (each) => each) || 0);

/** An entry's mean bandwidth, as a percentage of that of its whole group. */
export function shareOfGroup({ group, outcome }: Entry, all: readonly Entry[], direction: Direction): number {
  const total = sumOf(all, (each) => (each.group === group ? each.outcome[direction].bytesPerSecond : 0));
  return Math.min(100, (100 * outcome.rates[direction].bytesPerSecond.mean) / total || 0);
}

/** fio reports a failure as an errno, and a failed verify as EILSEQ. */
export function errnoOf(error: unknown): number {
  if (error === undefined) return 0;
  const { errno } = constants;
  if (codeOf(error) === "WORKLOAD_VERIFY_FAILED") return errno.EILSEQ;
  if (codeOf(error) === "WORKLOAD_TIMED_OUT" || codeOf(error) === "WORKLOAD_DISK_HUNG") return errno.ETIMEDOUT;
  if (codeOf(error) === "DISK_NO_SPACE") return errno.ENOSPC;
  return errno[codeOf((error as Error).cause) as keyof typeof errno] ?? errno.EIO;
}

/** Percentages of one core, as the mean of a group's jobs, and counts. */
export function cpuFigures({ outcome: { cpu, seconds }, copies }: Entry) {
  const percentOf = (used: number) => (100 * used) / (seconds * copies) || 0;
  return {
    usr_cpu: percentOf(cpu.userSeconds),
    sys_cpu: percentOf(cpu.systemSeconds),
    ctx: Math.round(cpu.contextSwitches),
    majf: Math.round(cpu.majorFaults),
    minf: Math.round(cpu.minorFaults),
  };
}

/** For each limit in nanoseconds, the percentage of requests that took less, but no less than the limit before it. */
export function latencyShares(result: JobResult, limits: readonly number[]): number[] {
  const bins = DIRECTIONS.flatMap((direction) => [...result[direction].latency.bins()]);
  const below = (limit: number) => sumOf(bins, ([nanoseconds, count]) => (nanoseconds < limit ? count : 0));
  const total = below(Number.POSITIVE_INFINITY);
  return limits.map((limit, index) => (100 * (below(limit) - below(limits[index - 1] ?? 0))) / total || 0);
}
