import { printable } from "@guestio/errors";
import type { Entry } from "../results/entries.ts";
import type { RequestTotals } from "../results/result.ts";
import { cpuFigures, errnoOf, latencyShares, PERCENTILES } from "./fio-figures.ts";

const STEPS = [2, 4, 10, 20, 50, 100, 250, 500, 750, 1000];
const LATENCY_LIMITS = [
  ...STEPS.map((us) => us * 1e3),
  ...[...STEPS, 2000, Number.POSITIVE_INFINITY].map((ms) => ms * 1e6),
];
const DEPTH_CLASSES = 7;
const PERCENTILE_FIELDS = 20;

const microseconds = (nanoseconds: number) => Math.floor(nanoseconds / 1000);

function directionFields({ bytes, bytesPerSecond, iops, seconds, latency }: RequestTotals) {
  const summary = [
    microseconds(latency.min),
    microseconds(latency.max),
    (latency.mean / 1000).toFixed(6),
    (latency.standardDeviation / 1000).toFixed(6),
  ];
  const percentiles = Array.from({ length: PERCENTILE_FIELDS }, (_, index) => {
    const percent = PERCENTILES[index];
    return percent === undefined ? "0%=0" : `${percent.toFixed(6)}%=${microseconds(latency.percentile(percent))}`;
  });
  const totals = [bytes / 1024, bytesPerSecond / 1024, iops].map(Math.floor);
  // Fields have fixed places, so those that we do not measure hold what fio prints when it has no samples.
  const submission = [0, 0, "0.000000", "0.000000"];
  const bandwidthSamples = [0, 0, "0.000000%", "0.000000", "0.000000"];
  return [
    ...totals,
    Math.ceil(seconds * 1000),
    ...submission,
    ...summary,
    ...percentiles,
    ...summary,
    ...bandwidthSamples,
  ];
}

function lineOf(entry: Entry, version: string): string {
  const { job, group, outcome } = entry;
  const cpu = cpuFigures(entry);
  const fields = [
    ...[3, version, printable(job.name).replaceAll(";", ","), group, errnoOf(outcome.error)],
    ...directionFields(outcome.read),
    ...directionFields(outcome.write),
    ...[`${cpu.usr_cpu.toFixed(6)}%`, `${cpu.sys_cpu.toFixed(6)}%`, cpu.ctx, cpu.majf, cpu.minf],
    ...Array.from({ length: DEPTH_CLASSES }, () => "0.0%"),
    ...latencyShares(outcome, LATENCY_LIMITS).map((share) => `${share.toFixed(2)}%`),
  ];
  return `${fields.join(";")}\n`;
}

/** Version 3 of fio's terse output, which `--minimal` asks for. */
export const toTerse = (entries: readonly Entry[], version: string): string =>
  entries.map((entry) => lineOf(entry, version)).join("");
