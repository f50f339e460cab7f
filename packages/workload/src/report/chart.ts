import type { Axis } from "./axes.ts";
import { html, type Markup } from "./markup.ts";

export interface ChartPoint {
  readonly x: number;
  readonly y: number;
  /** A point with a marker shows `label` beside it, and `details` when the pointer is on it. */
  readonly marker?: { readonly label: string; readonly details: string };
}

export interface ChartLine {
  readonly name: string;
  /** Picks the colour. */
  readonly index: number;
  /** Picks the dashes, where a disk has a line for each direction. */
  readonly direction?: string;
  readonly points: readonly ChartPoint[];
}

export interface Chart {
  readonly caption: string;
  readonly xAxis: Axis;
  readonly yAxis: Axis;
  readonly lines: readonly ChartLine[];
}

const MARGIN = { left: 54, right: 24, top: 26, bottom: 38 };
const LABEL_ROOM = 14;
const STYLES = 8;

export const styleOf = (index: number): string => `disk disk${index % STYLES}`;

/** A line chart as plain SVG, so that it also shows where scripts do not run. */
function draw({ caption, xAxis, yAxis, lines }: Chart, width: number, height: number): Markup {
  const { left, top } = MARGIN;
  const [right, bottom] = [width - MARGIN.right, height - MARGIN.bottom];
  const x = (value: number) => left + xAxis.place(value) * (right - left);
  const y = (value: number) => bottom - yAxis.place(value) * (bottom - top);

  const xTicks = xAxis.ticks.map(
    ({ value, label }) =>
      html`<path class="grid" d="M${x(value)} ${top}V${bottom}"/><text x="${x(value)}" y="${bottom + 15}" text-anchor="middle">${label}</text>`,
  );
  const yTicks = yAxis.ticks.map(
    ({ value, label }) =>
      html`<path class="grid" d="M${left} ${y(value)}H${right}"/><text x="${left - 6}" y="${y(value) + 4}" text-anchor="end">${label}</text>`,
  );
  const marked = lines.flatMap(({ points }) => points.filter(({ marker }) => marker));
  // Where equal disks meet, one label serves them all.
  const labelOf = (at: ChartPoint) => {
    const isNear = (other: ChartPoint) => Math.hypot(x(other.x) - x(at.x), y(other.y) - y(at.y)) < LABEL_ROOM;
    const first = marked.find((other) => other.marker?.label === at.marker?.label && isNear(other));
    return first === at ? html`<text x="${x(at.x) + 6}" y="${y(at.y) + 12}">${at.marker?.label ?? ""}</text>` : "";
  };
  const markerOf = (at: ChartPoint) =>
    at.marker
      ? html`<circle cx="${x(at.x)}" cy="${y(at.y)}" r="3.5"><title>${at.marker.details}</title></circle>${labelOf(at)}`
      : "";
  const curves = lines.map(({ name, index, direction = "", points }) => {
    const path = points.map((at) => html`${x(at.x)},${y(at.y)} `);
    return html`<g class="${styleOf(index)} ${direction}"><polyline points="${path}"><title>${name}</title></polyline>${points.map(markerOf)}</g>`;
  });

  return html`<figure><figcaption>${caption}</figcaption>
<svg viewBox="0 0 ${width} ${height}" role="img" aria-label="${caption}: ${yAxis.title} against ${xAxis.title}">
${xTicks}${yTicks}<path class="axis" d="M${left} ${top}V${bottom}H${right}"/>
<text x="${(left + right) / 2}" y="${height - 6}" text-anchor="middle">${xAxis.title}</text><text x="4" y="13">${yAxis.title}</text>
${curves}</svg></figure>`;
}

/** Charts side by side. One or two are drawn larger, so that their text keeps its size. */
export function chartGrid(charts: readonly Chart[]): Markup {
  const [width, height] = charts.length > 2 ? [380, 240] : [560, 290];
  return html`<div class="charts">${charts.map((chart) => draw(chart, width, height))}</div>`;
}

/** Wide charts, two to a row. */
export function chartPairs(charts: readonly Chart[]): Markup {
  return html`<div class="charts pairs">${charts.map((chart) => draw(chart, 560, 200))}</div>`;
}
