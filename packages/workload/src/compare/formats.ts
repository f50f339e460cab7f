import { columns } from "../output/columns.ts";
import { costColumns, csvOf, latencyColumns, laterColumns } from "../output/csv.ts";
import { cpuPerRequestCell, latencyCells } from "../output/table.ts";
import type { Entry } from "../results/entries.ts";
import { coresUsed, shareBounced } from "../results/result.ts";
import { formatBandwidth, formatCount, formatShare } from "../results/units.ts";
import { labelOfPoint, type Row } from "./comparison.ts";

export interface TextTable {
  readonly head: string[];
  readonly rows: string[][];
  /** The columns that do not hold figures. */
  readonly textColumns: string[];
}

const varies = (rows: readonly Row[], field: "job" | "disk") => new Set(rows.map((row) => row[field])).size > 1;

/** The table that the terminal and the report both show. It leaves out the columns that would say nothing. */
export function tableOf(rows: readonly Row[]): TextTable {
  const cells = new Map<string, (row: Row) => string>();
  if (varies(rows, "job")) cells.set("job", (row) => row.job);
  for (const option of Object.keys(rows[0]?.point ?? {})) cells.set(option, (row) => row.point[option] ?? "");
  cells.set("disk", (row) => row.disk);
  cells.set("IOPS", ({ iops }) => formatCount(iops.median));
  cells.set("spread", ({ iops, samples }) =>
    samples.length < 2 ? "-" : `±${formatShare((iops.high - iops.low) / 2 / iops.median || 0)}`,
  );
  cells.set("bandwidth", ({ bytesPerSecond }) => formatBandwidth(bytesPerSecond.median));
  for (const percent of [50, 99]) {
    cells.set(`p${percent}`, ({ latency }) => latencyCells(latency, [latency.percentile(percent)]).join());
  }
  if (rows.some(({ intendedLatency }) => intendedLatency.count > 0)) {
    cells.set("p99 from due", ({ intendedLatency: latency }) => latencyCells(latency, [latency.percentile(99)]).join());
  }
  cells.set("CPU", ({ typical }) => formatShare(coresUsed(typical.outcome)));
  cells.set("CPU/IO", ({ typical }) => cpuPerRequestCell(typical.outcome));
  cells.set("bounced", ({ typical }) => formatShare(shareBounced(typical.outcome)));
  cells.set("engine", ({ typical }) => typical.outcome.engine ?? "-");
  if (rows.some(({ verdict }) => verdict !== "baseline")) {
    cells.set("ratio", ({ ratio }) =>
      ratio === undefined ? "-" : `${ratio < 0.1 ? ratio.toPrecision(2) : ratio.toFixed(2)}×`,
    );
    cells.set("verdict", ({ verdict }) => verdict);
  }
  return {
    head: [...cells.keys()],
    rows: rows.map((row) => [...cells.values()].map((cellOf) => cellOf(row))),
    textColumns: ["job", "disk", "engine", "verdict"],
  };
}

export function comparisonToTable(rows: readonly Row[]): string {
  const table = tableOf(rows);
  return columns(table.head, table.rows, table.textColumns);
}

function recordOf({
  job,
  point,
  disk,
  samples,
  iops,
  bytesPerSecond,
  latency,
  intendedLatency,
  typical,
  ratio,
  verdict,
}: Row) {
  return {
    job,
    ...point,
    disk,
    rounds: samples.length,
    iops: iops.median,
    iops_low: iops.low,
    iops_high: iops.high,
    bw_bytes: Math.floor(bytesPerSecond.median),
    ...latencyColumns(latency),
    ...costColumns(typical.outcome),
    ratio,
    verdict,
    ...laterColumns(typical.outcome, intendedLatency),
  };
}

export const comparisonToCsv = (rows: readonly Row[]): string => csvOf(rows.map(recordOf));

export const comparisonToJson = (rows: readonly Row[]): object[] =>
  rows.map((row) => ({ ...recordOf(row), iops_rounds: row.samples }));

/** For fio's formats: each row's typical round, as a job named after the row. */
export function typicalEntries(rows: readonly Row[]): Entry[] {
  return rows.map(({ job, point, disk, typical }) => {
    const name = [job, labelOfPoint(point), disk].filter((part) => part !== "").join(" ");
    return { ...typical, job: { ...typical.job, name } };
  });
}
