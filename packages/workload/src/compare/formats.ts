import { columns } from "../output/columns.ts";
import { costColumns, csvOf, latencyColumns, laterColumns } from "../output/csv.ts";
import { cpuPerRequestCell, latencyCells } from "../output/table.ts";
import type { Entry } from "../results/entries.ts";
import { coresUsed, shareBounced } from "../results/result.ts";
import { formatBandwidth, formatCount, formatShare } from "../results/units.ts";
import { roundsKeyOf } from "./baseline.ts";
import { FIGURES, labelOfRow, type Part, type Row, spreadOf, type Verdict, verdictOf } from "./comparison.ts";
import type { Facts } from "./machine.ts";

export interface TextTable {
  readonly head: string[];
  readonly rows: string[][];
  /** The columns that do not hold figures. */
  readonly textColumns: string[];
}

const varies = (rows: readonly Row[], field: "job" | "disk") => new Set(rows.map((row) => row[field])).size > 1;

const TEXT_COLUMNS = ["job", "disk", "io", "engine", "verdict", "since baseline"];

/** The columns that say which row it is. */
function namingCells(rows: readonly Row[]): Map<string, (row: Row) => string> {
  const cells = new Map<string, (row: Row) => string>();
  if (varies(rows, "job")) cells.set("job", (row) => row.job);
  for (const option of Object.keys(rows[0]?.point ?? {})) cells.set(option, (row) => row.point[option] ?? "");
  return cells.set("disk", (row) => row.disk);
}

/** A row's IOPS against those of the same row in `--baseline`. */
function changeOf({ samples, iops, earlier }: Row): { before: number; ratio?: number; verdict: Verdict } | undefined {
  if (earlier === undefined) return undefined;
  const before = spreadOf(earlier.iops).median;
  return {
    before,
    ratio: before > 0 ? iops.median / before : undefined,
    verdict: verdictOf(samples.iops, earlier.iops),
  };
}

const formatChange = (ratio: number | undefined) =>
  ratio === undefined ? "-" : `${ratio < 1 ? "-" : "+"}${Math.abs(100 * (ratio - 1)).toFixed(1)}%`;

/** The table that the terminal and the reports all show. It leaves out the columns that would say nothing. */
export function tableOf(rows: readonly Row[]): TextTable {
  const cells = namingCells(rows);
  cells.set("IOPS", ({ iops }) => formatCount(iops.median));
  cells.set("spread", ({ iops, samples }) =>
    samples.iops.length < 2 ? "-" : `±${formatShare((iops.high - iops.low) / 2 / iops.median || 0)}`,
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
  if (rows.some(({ earlier }) => earlier)) {
    cells.set("change", (row) => formatChange(changeOf(row)?.ratio));
    cells.set("since baseline", (row) => changeOf(row)?.verdict ?? "new");
  }
  return {
    head: [...cells.keys()],
    rows: rows.map((row) => [...cells.values()].map((cellOf) => cellOf(row))),
    textColumns: TEXT_COLUMNS,
  };
}

/** A line for each kind of request of each row, unless every job made only one kind. */
export function directionTableOf(rows: readonly Row[]): TextTable | undefined {
  if (rows.every(({ parts }) => parts.length < 2)) return undefined;
  const naming = namingCells(rows);
  const figuresOf = ({ kind, iops, bytesPerSecond, latency }: Part) => [
    ...[kind, formatCount(iops), kind === "flush" ? "-" : formatBandwidth(bytesPerSecond)],
    ...latencyCells(latency, [latency.mean, latency.percentile(50), latency.percentile(99), latency.max]),
  ];
  return {
    head: [...naming.keys(), "io", "IOPS", "bandwidth", "mean", "p50", "p99", "max"],
    rows: rows.flatMap((row) =>
      row.parts.map((part) => [...[...naming.values()].map((cellOf) => cellOf(row)), ...figuresOf(part)]),
    ),
    textColumns: TEXT_COLUMNS,
  };
}

/** What a disk's name leaves out: what a label stands for, and where a file lies. */
export function diskFacts(rows: readonly Row[]): Facts {
  const facts = rows.map(({ disk, origin, storage }) => [disk, [origin, storage].filter(Boolean).join(", on ")]);
  return Object.fromEntries(facts.filter(([, text]) => text !== ""));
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
    rounds: samples.iops.length,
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

function changeColumns(row: Row) {
  const change = changeOf(row);
  return { baseline_iops: change?.before, baseline_ratio: change?.ratio, baseline_verdict: change?.verdict };
}

export function comparisonToCsv(rows: readonly Row[]): string {
  const hasBaseline = rows.some(({ earlier }) => earlier);
  return csvOf(rows.map((row) => ({ ...recordOf(row), ...(hasBaseline && changeColumns(row)) })));
}

export const comparisonToJson = (rows: readonly Row[]): object[] =>
  rows.map((row) => ({
    ...recordOf(row),
    ...changeColumns(row),
    ...Object.fromEntries(FIGURES.map((figure) => [roundsKeyOf(figure), row.samples[figure]])),
    point: row.point,
    storage: row.storage,
  }));

/** For fio's formats: each row's typical round, as a job named after the row. */
export const typicalEntries = (rows: readonly Row[]): Entry[] =>
  rows.map((row) => ({ ...row.typical, job: { ...row.typical.job, name: labelOfRow(row) } }));
