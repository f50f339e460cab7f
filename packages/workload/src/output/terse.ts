import { printable } from "@guestio/errors";
import type { Direction } from "../jobs/job.ts";
import type { Entry } from "../results/entries.ts";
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

const LATENCY_LIMITS = [...LATENCY_STEPS.map((us) => us * 1e3), ...MILLISECOND_LIMITS];
const PERCENTILE_FIELDS = 20;

const microseconds = (nanoseconds: number) => Math.floor(nanoseconds / 1000);

function directionFields(entry: Entry, direction: Direction, all: readonly Entry[]) {
  const { job, outcome } = entry;
  const { bytes, bytesPerSecond, iops, seconds, latency } = outcome[direction];
  const summary = [
    microseconds(latency.min),
    microseconds(latency.max),
    (latency.mean / 1000).toFixed(6),
    (latency.standardDeviation / 1000).toFixed(6),
  ];
  const percentiles = Array.from({ length: PERCENTILE_FIELDS }, (_, index) => {
    const percent = job.clatPercentiles || job.latPercentiles ? percentilesOf(job)[index] : undefined;
    return percent === undefined ? "0%=0" : `${percent.toFixed(6)}%=${microseconds(latency.percentile(percent))}`;
  });
  const totals = [bytes / 1024, bytesPerSecond / 1024, iops].map(Math.floor);
  // Fields have fixed places, so those that we do not measure hold what fio prints when it has no samples.
  const unmeasured = [0, 0, "0.000000", "0.000000"];
  const samples = outcome.rates[direction].bytesPerSecond;
  const bandwidthSamples = [
    ...[samples.min, samples.max].map((rate) => Math.floor(rate / 1024)),
    `${shareOfGroup(entry, all, direction).toFixed(6)}%`,
    ...[samples.mean, deviationOf(samples)].map((rate) => (rate / 1024).toFixed(6)),
  ];
  return [
    ...totals,
    Math.ceil(seconds * 1000),
    ...unmeasured,
    ...(job.reportsClat ? summary : unmeasured),
    ...percentiles,
    ...(job.reportsLat ? summary : unmeasured),
    ...bandwidthSamples,
  ];
}

function lineOf(entry: Entry, all: readonly Entry[], version: string): string {
  const { job, group, outcome } = entry;
  const cpu = cpuFigures(entry);
  const fields = [
    ...[3, version, printable(job.name).replaceAll(";", ","), group, errnoOf(outcome.error ?? outcome.firstError)],
    ...directionFields(entry, "read", all),
    ...directionFields(entry, "write", all),
    ...[`${cpu.usr_cpu.toFixed(6)}%`, `${cpu.sys_cpu.toFixed(6)}%`, cpu.ctx, cpu.majf, cpu.minf],
    ...depthShares(outcome).map((share) => `${share.toFixed(1)}%`),
    ...latencyShares(outcome, LATENCY_LIMITS).map((share) => `${share.toFixed(2)}%`),
    ...(job.continuesAfter.length > 0 ? [outcome.errors, errnoOf(outcome.firstError)] : []),
  ];
  return `${fields.join(";")}\n`;
}

/** Version 3 of fio's terse output, which `--minimal` asks for. */
export const toTerse = (entries: readonly Entry[], version: string): string =>
  entries.map((entry) => lineOf(entry, entries, version)).join("");
