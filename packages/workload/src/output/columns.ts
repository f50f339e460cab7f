import { printable } from "@guestio/errors";
import Table from "cli-table3";

const BORDERS = ["top", "top-mid", "top-left", "top-right", "bottom", "bottom-mid", "bottom-left", "bottom-right"];
const RULES = ["left", "left-mid", "mid", "mid-mid", "right", "right-mid"];

/** A table without borders. The columns that `textColumns` names are flush left, and the others flush right. */
export function columns(head: string[], rows: readonly string[][], textColumns: readonly string[]): string {
  const table = new Table({
    chars: { ...Object.fromEntries([...BORDERS, ...RULES].map((name) => [name, ""])), middle: "  " },
    style: { head: [], border: [], "padding-left": 0, "padding-right": 0 },
    colAligns: head.map((title) => (textColumns.includes(title) ? "left" : "right")),
  });
  for (const row of [head, ...rows]) table.push(row.map(printable));
  return `${table.toString().replace(/ +$/gm, "")}\n`;
}
