import { Markup } from "./markup.ts";

// The colours are Okabe and Ito's, which colour-blind readers can tell apart.
export const STYLE = new Markup(`
:root { color-scheme: light dark; --page: #fff; --ink: #1c2128; --soft: #59636e; --rule: #e2e6ea; --blue: #0072b2; }
@media (prefers-color-scheme: dark) {
  :root { --page: #14181d; --ink: #e6edf3; --soft: #9aa5b1; --rule: #2c333b; --blue: #4aa3e0; }
}
body { margin: 0 auto; padding: 24px; max-width: 1180px; background: var(--page); color: var(--ink);
  font: 14px/1.45 system-ui, sans-serif; overflow-wrap: anywhere; }
h1 { margin: 0; font-size: 24px; }
h2 { margin: 26px 0 2px; font-size: 17px; }
p { margin: 2px 0 10px; color: var(--soft); }
.warning { margin-top: 10px; padding: 8px 12px; border-left: 3px solid #d55e00; color: var(--ink); }

.disk0 { --disk: var(--blue); } .disk1 { --disk: #d55e00; } .disk2 { --disk: #009e73; } .disk3 { --disk: #cc79a7; }
.disk4 { --disk: #c98a00; } .disk5 { --disk: #56b4e9; } .disk6 { --disk: #8a63d2; } .disk7 { --disk: var(--soft); }
.legend { position: sticky; top: 0; z-index: 1; display: flex; flex-wrap: wrap; gap: 2px 22px; margin: 0;
  padding: 8px 0; border-bottom: 1px solid var(--rule); background: var(--page); list-style: none; font-weight: 600; }
.legend li::before { content: ""; display: inline-block; width: 18px; height: 4px; margin: 0 7px 3px 0;
  border-radius: 2px; background: var(--disk); }
.legend li.direction { color: var(--soft); font-weight: 400; }
.legend li.direction::before { width: 24px; height: 0; border-top: 2px solid; border-radius: 0; }
.legend li.write::before { border-top-style: dashed; }
.legend li.trim::before { border-top-style: dotted; }

.charts { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(330px, 100%), 1fr)); gap: 12px 20px; }
.pairs { grid-template-columns: repeat(auto-fit, minmax(min(440px, 100%), 1fr)); }
figure { margin: 0; max-width: 580px; break-inside: avoid; }
figcaption { font-weight: 600; }
svg { display: block; width: 100%; }
text { fill: var(--soft); font-size: 11px; }
.grid { stroke: var(--rule); }
.axis { fill: none; stroke: var(--soft); }
.disk polyline { fill: none; stroke: var(--disk); stroke-width: 2; stroke-linejoin: round; }
.pairs .disk polyline { stroke-width: 1.5; }
.write polyline { stroke-dasharray: 6 3; }
.trim polyline { stroke-dasharray: 1.5 3; }
.disk circle, .disk text { fill: var(--disk); }
.disk text { font-size: 10px; }

.scroll { overflow-x: auto; }
table { width: 100%; border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums; }
th, td { padding: 3px 7px; text-align: right; white-space: nowrap; }
th { color: var(--soft); font-weight: 600; }
.text { text-align: left; }
td.source { min-width: 14em; white-space: normal; }
tr.first td { border-top: 1px solid var(--rule); }
.bar { width: 11%; min-width: 70px; }
.bar svg { height: 12px; }
.bar rect { fill: var(--disk); }
.bar path { stroke: var(--ink); stroke-width: 1.5; vector-effect: non-scaling-stroke; }

.facts { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(330px, 100%), 1fr)); gap: 0 20px; }
dl { display: grid; grid-template-columns: fit-content(50%) 1fr; gap: 2px 16px; margin: 6px 0; }
dt { color: var(--soft); }
dd { margin: 0; }
`);
