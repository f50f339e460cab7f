import { comparisonToCsv, comparisonToJson, comparisonToTable } from "../compare/formats.ts";
import { machineFacts } from "../compare/machine.ts";
import type { OutputFormat } from "../jobs/command-line.ts";
import { renderMarkdown } from "../report/markdown.ts";
import type { BenchResult } from "../results/bench-result.ts";
import { toCsv } from "./csv.ts";
import { toJson } from "./json.ts";
import { toTable } from "./table.ts";
import { toTerse } from "./terse.ts";

/** `version` stands where fio's formats have its own. */
export function renderResult(result: BenchResult, format: OutputFormat, version: string): string {
  const { entries, rows } = result;
  if (format === "json" || format === "json+") {
    const extra = rows && { comparison: comparisonToJson(rows), machine: machineFacts() };
    return toJson(entries, { version, withBins: format === "json+" }, extra);
  }
  if (entries.length === 0) return "";
  if (format === "markdown") return renderMarkdown(result, version);
  if (format === "terse") return toTerse(entries, version);
  if (format === "csv") return rows ? comparisonToCsv(rows) : toCsv(entries);
  return rows ? comparisonToTable(rows) : toTable(entries);
}
