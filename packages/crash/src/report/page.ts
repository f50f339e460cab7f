import { html, Markup, STYLE } from "@guestio/workload";
import type { WriteLog } from "../log/entry.ts";
import type { CrashFailure, CrashResult } from "../search/result.ts";
import { drawEntries } from "./chart.ts";
import { caveatsOf, coverageOf, eventsOf, headlineOf, outputLines, summaryOf } from "./text.ts";

export interface CrashReportOptions {
  /** What exploring the log gave. Without it, the page shows only the log. */
  readonly result?: CrashResult | undefined;
  /** The command that rebuilds the failure's image. */
  readonly replay?: string | undefined;
}

/** The entries that the close view shows before the first guilty write, and after the crash. */
const CONTEXT = 20;

const OWN_STYLE = new Markup(`
figure { max-width: none; margin-top: 10px; }
pre { margin: 6px 0; padding: 8px 12px; border-left: 3px solid var(--rule); white-space: pre-wrap; }
.write { fill: var(--blue); } .zeroes { fill: #cc79a7; } .mark, .note { fill: #009e73; } .guilty { fill: #d55e00; }
.flush { stroke: var(--soft); stroke-opacity: 0.55; }
.ring, .crash { fill: none; stroke: #d55e00; stroke-width: 1.5; pointer-events: none; }
.crash { stroke-dasharray: 5 3; }
.after { fill: var(--page); opacity: 0.6; pointer-events: none; }
table { width: auto; } td.text:last-child { white-space: normal; }
tr.lost, tr.torn, tr.crash { color: #d55e00; font-weight: 600; }
`);

const LEGEND = { write: 0, "zeroes or discard": 3, flush: 7, mark: 2, "guilty write, and the crash": 1 };

function failureSection(failure: CrashFailure, replay: string | undefined): Markup {
  const rows = eventsOf(failure).map(
    ({ number, fate, text }) =>
      html`<tr class="${fate}"><td>${String(number ?? "")}</td><td class="text">${fate}</td><td class="text">${text}</td></tr>`,
  );
  const output = failure.output ? html`<pre id="output">${outputLines(failure.output).join("\n")}</pre>` : "";
  return html`<div class="facts"><section><h2>What happened</h2><table><tbody>${rows}</tbody></table></section>
<section><h2>The checker ${failure.reason}</h2>${output}<pre id="replay">${replay ?? `state ${failure.state}`}</pre></section></div>
${caveatsOf(failure).map((caveat) => html`<p class="warning">${caveat}</p>`)}`;
}

function closeView({ entries }: WriteLog, failure: CrashFailure): Markup | string {
  const start = Math.max(0, (failure.lost[0]?.number ?? failure.point) - CONTEXT);
  const near = entries.slice(start, failure.point + CONTEXT);
  return near.length < entries.length ? drawEntries("Around the crash", near, 250, failure) : "";
}

function coverageSection(result: CrashResult): Markup {
  const rows = coverageOf(result).map(([what, figure]) => html`<dt>${what}</dt><dd>${figure}</dd>`);
  return html`<section><h2>Coverage</h2><p>${summaryOf(result).join(" ")}</p><dl>${rows}</dl></section>`;
}

/** A log, and what was found in it, as one page that has no script and loads nothing. */
export function renderCrashReport(log: WriteLog, { result, replay }: CrashReportOptions = {}): string {
  const failure = result?.failure;
  const passed = result ? `${result.checked} crash states pass the check` : `A log of ${log.entries.length} entries`;
  const title = failure ? headlineOf(failure) : passed;
  const legend = Object.entries(LEGEND).slice(0, failure ? undefined : -1);
  return html`<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>guestio crash: ${title}</title>
<style>${STYLE}${OWN_STYLE}</style>
<h1>${title}</h1>
<ul class="legend">${legend.map(([name, colour]) => html`<li class="disk${colour}">${name}</li>`)}</ul>
${failure ? [closeView(log, failure)] : ""}
${drawEntries("The whole log", log.entries, failure ? 250 : 420, failure)}
${failure ? failureSection(failure, replay) : ""}
${result ? coverageSection(result) : ""}
</html>
`.text;
}
