import type { Row } from "../compare/comparison.ts";
import { directionTableOf, diskFacts, type TextTable, tableOf } from "../compare/formats.ts";
import { type Facts, machineFacts } from "../compare/machine.ts";
import { passOf, warningsOf } from "../compare/remarks.ts";
import type { BenchResult } from "../results/bench-result.ts";
import { type Chart, chartGrid, chartPairs, styleOf } from "./chart.ts";
import { directionsIn, optionAlongLines, percentileCharts, throughputCharts, timeCharts } from "./charts.ts";
import { html, type Markup } from "./markup.ts";
import { STYLE } from "./style.ts";

const distinct = (texts: readonly (string | undefined)[]) => [...new Set(texts)].filter((text) => text !== undefined);

/** Every value that each option took. The sources are left to the disks' labels. */
function settingFacts(rows: readonly Row[]): Facts {
  const options = rows.map(({ typical }) => typical.job.options);
  const names = distinct(options.flatMap(Object.keys)).filter((name) => name !== "filename" && name !== "uri");
  const valuesOf = (name: string) => distinct(options.map((each) => each[name] ?? "default")).join(", ");
  return Object.fromEntries(names.map((name) => [name, valuesOf(name)]));
}

function factList(title: string, facts: Facts): Markup {
  if (Object.keys(facts).length === 0) return html``;
  const items = Object.entries(facts).map(([name, value]) => html`<dt>${name}</dt><dd>${value}</dd>`);
  return html`<section><h2>${title}</h2><dl>${items}</dl></section>`;
}

function chartSection(title: string, explanation: string, charts: readonly Chart[], arrange = chartGrid): Markup {
  const body = charts.length > 0 ? arrange(charts) : html`<p>No latencies were recorded.</p>`;
  return html`<section><h2>${title}</h2><p>${explanation}</p>${body}</section>`;
}

/** The median as a bar and the range of the rounds as a line, on the scale of the fastest disk of the same case. */
function barOf(row: Row, rows: readonly Row[]): Markup {
  const peers = rows.filter(({ job, point }) => job === row.job && point === row.point);
  const scale = 100 / Math.max(1, ...peers.map(({ iops }) => iops.high));
  const { median, low, high } = row.iops;
  return html`<td class="bar"><svg viewBox="0 0 100 12" preserveAspectRatio="none" aria-hidden="true"><rect width="${median * scale}" height="12"/><path d="M${low * scale} 6H${high * scale}"/></svg></td>`;
}

/** The titles and the cells of a table, each with the class that aligns it. */
function cellsOf({ head, rows, textColumns }: TextTable): { titles: Markup[]; lines: Markup[][] } {
  const classOf = (column: number) => {
    const title = head[column] ?? "";
    return title === "disk" ? "text source" : textColumns.includes(title) ? "text" : "figure";
  };
  return {
    titles: head.map((title, column) => html`<th class="${classOf(column)}">${title}</th>`),
    lines: rows.map((row) => row.map((cell, column) => html`<td class="${classOf(column)}">${cell}</td>`)),
  };
}

const tableWith = (titles: readonly Markup[], lines: readonly Markup[]) =>
  html`<div class="scroll"><table><thead><tr>${titles}</tr></thead><tbody>${lines}</tbody></table></div>`;

function resultTable(rows: readonly Row[], disks: readonly string[]): Markup {
  const table = tableOf(rows);
  const { titles, lines } = cellsOf(table);
  const barAt = table.head.indexOf("IOPS") + 1;
  const lineOf = (row: Row, index: number) => {
    const classes = `${styleOf(disks.indexOf(row.disk))}${row.verdict === "baseline" ? " first" : ""}`;
    return html`<tr class="${classes}">${(lines[index] ?? []).toSpliced(barAt, 0, barOf(row, rows))}</tr>\n`;
  };
  return tableWith(titles.toSpliced(barAt, 0, html`<td></td>`), rows.map(lineOf));
}

function directionSection(rows: readonly Row[]): Markup {
  const table = directionTableOf(rows);
  if (table === undefined) return html``;
  const { titles, lines } = cellsOf(table);
  const classes = rows.flatMap(({ parts }) => parts.map((_, index) => (index === 0 ? "first" : "")));
  const body = lines.map((line, index) => html`<tr class="${classes[index] ?? ""}">${line}</tr>\n`);
  return html`<section><h2>Reads and writes</h2><p>The same rows, with each kind of request apart.</p>${tableWith(titles, body)}</section>`;
}

function legendOf(rows: readonly Row[], disks: readonly string[]): Markup {
  const directions = distinct(rows.map(directionsIn).flatMap((own) => (own.length > 1 ? own : [])));
  const items = [
    ...disks.map((disk, index) => html`<li class="${styleOf(index)}">${disk}</li>`),
    ...directions.map((direction) => html`<li class="direction ${direction}">${direction}s</li>`),
  ];
  return html`<ul class="legend">${items}</ul>`;
}

/** A comparison as one page, which has no script and loads nothing. */
export function renderReport(result: BenchResult, version: string): string {
  const { rows = [], notes = [] } = result;
  const disks = distinct(rows.map(({ disk }) => disk));
  const title = `guestio bench: ${distinct(rows.map(({ job }) => job)).join(", ")}`;
  const rounds = Math.max(0, ...rows.map(({ samples }) => samples.iops.length));
  const along = optionAlongLines(rows);
  const warnings = [...warningsOf(result), ...notes.map((note) => `Note: ${note}`)];
  const pass = passOf(result);
  return html`<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>${title}</title>
<style>${STYLE}</style>
<h1>${title}</h1>
<p>${rounds === 1 ? "One round" : `${rounds} interleaved rounds`}, ${new Date().toUTCString()}</p>
${warnings.map((warning) => html`<p class="warning">${warning}</p>`)}${pass ? html`<p>${pass}</p>` : ""}
${legendOf(rows, disks)}
${chartSection(
  "Throughput against latency",
  `Lower and further right is better.${along ? ` Each point is labelled with its ${along}.` : ""}`,
  throughputCharts(rows, disks),
)}
<section><h2>Results</h2>
<p>Medians of the rounds, with their range as a line. Ratios are to the first disk; where ranges overlap, the difference is within the noise.</p>
${resultTable(rows, disks)}</section>
${directionSection(rows)}
${chartSection("Over time", "The middle round of each disk. Requests count where they ended.", timeCharts(rows, disks), chartPairs)}
${chartSection("Latency percentiles", "Over the requests of all rounds. Lower is better.", percentileCharts(rows, disks))}
<div class="facts">${factList("Machine", { ...machineFacts(), software: version })}${factList("Disks", diskFacts(rows))}${factList("Settings", settingFacts(rows))}</div>
</html>
`.text;
}
