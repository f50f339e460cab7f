import { printable } from "@guestio/errors";
import type { Entry } from "../results/entries.ts";
import type { LatencyHistogram } from "../results/histogram.ts";
import { coresUsed, cpuPerRequest, type JobResult, KINDS, shareBounced } from "../results/result.ts";
import { formatAmount, formatBandwidth, formatCount, formatLatency, formatShare } from "../results/units.ts";
import { columns } from "./columns.ts";

export const latencyCells = (latency: LatencyHistogram, figures: readonly number[]): string[] =>
  figures.map((figure) => (latency.count === 0 ? "-" : formatLatency(figure)));

export function cpuPerRequestCell(result: JobResult): string {
  const nanoseconds = cpuPerRequest(result);
  return nanoseconds === undefined ? "-" : formatLatency(nanoseconds);
}

const PERCENTILES = [50, 99, 99.9];

function rowsOf({ job, copies, outcome }: Entry, percentiles: readonly number[]): string[][] {
  const name = copies > 1 ? `${job.name} ×${copies}` : job.name;
  const bounced = outcome.bytesBounced === 0 ? "0 B" : formatShare(shareBounced(outcome));
  const cpu = [formatShare(coresUsed(outcome)), cpuPerRequestCell(outcome)];
  const ofJob = [String(outcome.latencyDepth ?? job.depth), ...cpu, bounced, outcome.engine ?? "-"];
  const cellsOf = (latency: LatencyHistogram) =>
    latencyCells(latency, [...percentiles.map((percent) => latency.percentile(percent)), latency.max]);
  const kinds = KINDS.filter((kind) => outcome[kind].requests > 0);
  // A job that got nothing done still has its row.
  const rows = (kinds.length > 0 ? kinds : (["read"] as const)).flatMap((kind) => {
    const { iops, bytes, bytesPerSecond, latency, intendedLatency } = outcome[kind];
    const amounts = kind === "flush" ? ["-", "-"] : [formatBandwidth(bytesPerSecond), formatAmount(bytes)];
    const row = [kinds.length > 0 ? kind : "-", formatCount(iops), ...amounts, ...cellsOf(latency)];
    return intendedLatency.count === 0 ? [row] : [row, [`${kind} from due`, "", "", "", ...cellsOf(intendedLatency)]];
  });
  return rows.map((row, index) => (index === 0 ? [name, ...row, ...ofJob] : ["", ...row, ...ofJob.map(() => "")]));
}

/** What does not fit in a column. */
function* remarksOn({ job, outcome: { steadyState, errors, seconds } }: Entry): Iterable<string> {
  if (errors > 0) yield `${job.name}: ${errors} of its requests failed`;
  if (steadyState === undefined) return;
  const verdict = steadyState.attained ? "reached" : "not reached";
  yield `${job.name}: steady state (${job.options.steadystate}) ${verdict} in ${formatLatency(seconds * 1e9)}`;
}

export function jobTableOf(entries: readonly Entry[]) {
  const percentiles = [...new Set(entries.flatMap(({ job }) => job.percentiles ?? PERCENTILES))].sort((a, b) => a - b);
  const latencies = [...percentiles.map((percent) => `p${percent}`), "max"];
  const head = ["job", "io", "IOPS", "bandwidth", "total", ...latencies, "depth", "CPU", "CPU/IO", "bounced", "engine"];
  const rows = entries.flatMap((entry) => rowsOf(entry, percentiles));
  return { head, rows, textColumns: ["job", "io", "engine"] };
}

export function toTable(entries: readonly Entry[]): string {
  const { head, rows, textColumns } = jobTableOf(entries);
  const remarks = entries.flatMap((entry) => [...remarksOn(entry)].map((remark) => `${printable(remark)}\n`));
  return columns(head, rows, textColumns) + remarks.join("");
}
