import type { Entry } from "../results/entries.ts";
import type { LatencyHistogram } from "../results/histogram.ts";
import { coresUsed, cpuPerRequest, type JobResult, KINDS } from "../results/result.ts";

type Cell = string | number | undefined;
export type CsvRow = Readonly<Record<string, Cell>>;

function cellOf(cell: Cell): string {
  if (typeof cell !== "string") return cell === undefined ? "" : String(Math.round(cell * 1000) / 1000);
  // A spreadsheet would run such text as a formula.
  const text = /^[=+\-@\t\r]/.test(cell) ? `'${cell}` : cell;
  return /[",\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

/** The first row's keys are the header. */
export function csvOf(rows: readonly CsvRow[]): string {
  const head = Object.keys(rows[0] ?? {});
  const lines = [head, ...rows.map((row) => head.map((key) => row[key]))];
  return lines.map((cells) => `${cells.map(cellOf).join(",")}\n`).join("");
}

export function latencyColumns(latency: LatencyHistogram): CsvRow {
  const timed = (nanoseconds: number) => (latency.count === 0 ? undefined : Math.round(nanoseconds));
  return {
    lat_mean_ns: timed(latency.mean),
    lat_p50_ns: timed(latency.percentile(50)),
    lat_p99_ns: timed(latency.percentile(99)),
    lat_p999_ns: timed(latency.percentile(99.9)),
    lat_max_ns: timed(latency.max),
  };
}

export const costColumns = (result: JobResult): CsvRow => ({
  cpu_percent: 100 * coresUsed(result),
  bytes_bounced: result.bytesBounced,
  engine: result.engine,
});

/** These come last, so that the other columns keep their places. */
export const laterColumns = (result: JobResult, intendedLatency: LatencyHistogram): CsvRow => ({
  cpu_ns_per_io: cpuPerRequest(result),
  intended_lat_p99_ns: intendedLatency.count === 0 ? undefined : Math.round(intendedLatency.percentile(99)),
});

/** A row for each kind of request that each job made. */
export function toCsv(entries: readonly Entry[]): string {
  return csvOf(
    entries.flatMap(({ job, group, outcome }) =>
      KINDS.filter((kind) => outcome[kind].requests > 0).map((kind) => {
        const { requests, bytes, seconds, iops, bytesPerSecond, latency, intendedLatency } = outcome[kind];
        const totals = { total_ios: requests, io_bytes: bytes, runtime_ms: seconds * 1000 };
        const rates = { iops, bw_bytes: Math.floor(bytesPerSecond) };
        return {
          job: job.name,
          group,
          io: kind,
          ...totals,
          ...rates,
          ...latencyColumns(latency),
          ...costColumns(outcome),
          ...laterColumns(outcome, intendedLatency),
        };
      }),
    ),
  );
}
