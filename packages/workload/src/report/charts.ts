import { labelOfPoint, type Row } from "../compare/comparison.ts";
import { DIRECTIONS, type Direction } from "../jobs/job.ts";
import { type TimelinePoint, timelinePointsOf } from "../logs/timeline.ts";
import type { LatencyHistogram } from "../results/histogram.ts";
import { formatBandwidth, formatCount, formatLatency } from "../results/units.ts";
import { linearAxis, logAxis, percentileAxis, percentOfNines, timeAxis } from "./axes.ts";
import type { Chart, ChartLine, ChartPoint } from "./chart.ts";

const MAX_NINES = 4;
const POINTS_PER_NINE = 12;
/** On a linear axis, rates further apart than this would leave the slow ones in a heap. */
const WIDEST_LINEAR_RANGE = 50;

function groupBy(rows: readonly Row[], keyOf: (row: Row) => string): [string, Row[]][] {
  const groups = new Map<string, Row[]>();
  for (const row of rows) groups.set(keyOf(row), [...(groups.get(keyOf(row)) ?? []), row]);
  return [...groups];
}

/** Rows with latencies, by job and by all swept options but `except`. */
function panelsOf(rows: readonly Row[], except?: string): [caption: string, rows: Row[]][] {
  const hasJobs = new Set(rows.map(({ job }) => job)).size > 1;
  return groupBy(
    rows.filter(({ latency }) => latency.count > 0),
    ({ job, point }) => {
      const label = labelOfPoint(Object.fromEntries(Object.entries(point).filter(([option]) => option !== except)));
      return hasJobs || label === "" ? `${job} ${label}`.trim() : label;
    },
  );
}

/** The swept option that a line follows: the one that sets the load, if there is one. */
export function optionAlongLines(rows: readonly Row[]): string | undefined {
  const swept = Object.keys(rows[0]?.point ?? {});
  return ["iodepth", "numjobs", "rate_iops"].find((option) => swept.includes(option)) ?? swept.at(-1);
}

export function throughputCharts(rows: readonly Row[], disks: readonly string[]): Chart[] {
  const along = optionAlongLines(rows);
  const pointOf = ({ disk, point, iops, bytesPerSecond, latency }: Row) => {
    const figures = `${formatCount(iops.median)} IOPS, ${formatBandwidth(bytesPerSecond.median)}, ${formatLatency(latency.mean)}`;
    const marker = { label: point[along ?? ""] ?? "", details: `${disk} ${labelOfPoint(point)}\n${figures}` };
    return { x: iops.median, y: latency.mean, marker };
  };
  return panelsOf(rows, along).map(([caption, panel]) => {
    const lines = groupBy(panel, ({ disk }) => disk).map(
      ([name, own]): ChartLine => ({ name, index: disks.indexOf(name), points: own.map(pointOf) }),
    );
    const rates = panel.map(({ iops }) => iops.median);
    const rateAxis = Math.max(...rates) > WIDEST_LINEAR_RANGE * Math.min(...rates) ? logAxis : linearAxis;
    const means = panel.map(({ latency }) => latency.mean);
    return {
      caption,
      lines,
      xAxis: rateAxis("IOPS", rates, formatCount),
      yAxis: logAxis("mean latency", means, formatLatency),
    };
  });
}

/** The directions that a row has latencies for. */
export const directionsIn = ({ parts }: Row): Direction[] =>
  DIRECTIONS.filter((direction) => parts.some(({ kind, latency }) => kind === direction && latency.count > 0));

/** A line for each direction of each row. */
function linesOf(
  rows: readonly Row[],
  disks: readonly string[],
  pointsOf: (row: Row, direction: Direction) => ChartPoint[],
): ChartLine[] {
  const isMixed = rows.some((row) => directionsIn(row).length > 1);
  return rows.flatMap((row) =>
    directionsIn(row).map((direction) => ({
      name: `${row.disk}, ${direction}s`,
      index: disks.indexOf(row.disk),
      direction: isMixed ? direction : undefined,
      points: pointsOf(row, direction),
    })),
  );
}

/** For each job and point, the throughput and the latency of each disk's middle round. */
export function timeCharts(rows: readonly Row[], disks: readonly string[]): Chart[] {
  const pointsIn = ({ typical: { outcome } }: Row, direction: Direction) =>
    outcome.timeline ? timelinePointsOf(outcome.timeline, direction, outcome.seconds) : [];
  return panelsOf(rows).flatMap(([caption, panel]) => {
    const lines = (figureOf: (point: TimelinePoint) => number) =>
      linesOf(panel, disks, (row, direction) =>
        pointsIn(row, direction)
          .map((point) => ({ x: point.seconds * 1e9, y: figureOf(point) }))
          .filter(({ y }) => Number.isFinite(y)),
      );
    const heightsOf = (drawn: readonly ChartLine[]) => drawn.flatMap(({ points }) => points.map(({ y }) => y));
    const [rates, latencies] = [lines(({ iops }) => iops), lines(({ meanLatency }) => meanLatency)];
    const ends = rates.map(({ points }) => points.at(-1)?.x ?? 0);
    const xAxis = timeAxis(ends, formatLatency);
    return [
      { caption, xAxis, lines: rates, yAxis: linearAxis("IOPS", heightsOf(rates), formatCount) },
      { caption, xAxis, lines: latencies, yAxis: logAxis("mean latency", heightsOf(latencies), formatLatency) },
    ];
  });
}

function percentileCurve(latency: LatencyHistogram): ChartPoint[] {
  // A curve ends where its samples run out: a thousand say nothing about one in ten thousand.
  const steps = Math.floor(POINTS_PER_NINE * Math.min(MAX_NINES, Math.max(0.5, Math.log10(latency.count))));
  const nines = Array.from({ length: steps }, (_, step) => (step + 1) / POINTS_PER_NINE);
  return nines.map((x) => ({ x, y: latency.percentile(percentOfNines(x)) }));
}

export function percentileCharts(rows: readonly Row[], disks: readonly string[]): Chart[] {
  const curveOf = ({ parts }: Row, direction: Direction) =>
    parts.filter(({ kind }) => kind === direction).flatMap(({ latency }) => percentileCurve(latency));
  const panels = panelsOf(rows).map(([caption, panel]) => ({ caption, lines: linesOf(panel, disks, curveOf) }));
  // One scale for all, so that the charts can be compared by eye.
  const ends = panels.flatMap(({ lines }) => lines.flatMap(({ points }) => [points[0]?.y ?? 0, points.at(-1)?.y ?? 0]));
  const yAxis = logAxis("latency", ends, formatLatency);
  return panels.map((panel) => ({ ...panel, xAxis: percentileAxis(MAX_NINES), yAxis }));
}
