import { printable } from "@guestio/errors";
import { directionTableOf, diskFacts, type TextTable, tableOf } from "../compare/formats.ts";
import { machineFacts } from "../compare/machine.ts";
import { passOf, warningsOf } from "../compare/remarks.ts";
import { jobTableOf } from "../output/table.ts";
import type { BenchResult } from "../results/bench-result.ts";

/** Names come from job files. They must not make markup, nor mention a user or an issue in a pull request. */
const escaped = (text: string) =>
  printable(text)
    .replace(/[\\`*_[\]<>|~&$]/g, "\\$&")
    .replace(/[@#]/g, "$&&#8203;");

function tableToMarkdown({ head, rows, textColumns }: TextTable): string {
  const line = (cells: readonly string[]) => `| ${cells.join(" | ")} |`;
  const rule = head.map((title) => (textColumns.includes(title) ? ":--" : "--:"));
  const cellOf = (text: string) => (text === "slower" ? "**slower**" : escaped(text));
  return [line(head.map(escaped)), line(rule), ...rows.map((row) => line(row.map(cellOf)))].join("\n");
}

/** A run as GitHub's Markdown: the verdict first, then the table, and the rest folded away. */
export function renderMarkdown(result: BenchResult, version: string): string {
  const { entries, rows, notes = [] } = result;
  const names = new Set(rows?.map(({ job }) => job) ?? entries.map(({ job }) => job.name));
  const facts = { ...machineFacts(), software: version, ...diskFacts(rows ?? []) };
  const directions = rows && directionTableOf(rows);
  const blocks = [
    `### guestio bench: ${escaped([...names].join(", "))}`,
    ...warningsOf(result).map((warning) => `> **Warning:** ${escaped(warning)}`),
    ...notes.map((note) => `> **Note:** ${escaped(note)}`),
    passOf(result),
    tableToMarkdown(rows ? tableOf(rows) : jobTableOf(entries)),
    "<details><summary>Details</summary>",
    directions && tableToMarkdown(directions),
    Object.entries(facts)
      .map(([name, value]) => `- ${escaped(name)}: ${escaped(value)}`)
      .join("\n"),
    "</details>",
  ];
  return `${blocks.filter((block) => block !== undefined).join("\n\n")}\n`;
}
