import { printable } from "@guestio/errors";
import type { Row } from "./rows.ts";

/** A longer cell pushes the rest of its own row aside, and widens no other. */
const MAX_COLUMN_WIDTH = 40;
/** The text that is held before it is written. A table finds its widths from this much. */
const BATCH_LENGTH = 2 ** 20;

function* batches<Item>(items: Iterable<Item>, lengthOf: (item: Item) => number): Generator<Item[]> {
  let batch: Item[] = [];
  let length = 0;
  for (const item of items) {
    batch.push(item);
    length += lengthOf(item);
    if (length < BATCH_LENGTH) continue;
    yield batch;
    [batch, length] = [[], 0];
  }
  if (batch.length > 0) yield batch;
}

const jsonOf = ({ values, errors }: Row) =>
  printable(JSON.stringify(Object.keys(errors).length > 0 ? { ...values, errors } : values));

const cellsOf = ({ values, errors }: Row) =>
  Object.entries(values).map(([key, value]) =>
    key in errors ? "<unreadable>" : printable([value ?? ""].flat().join(" ")) || "-",
  );

/** One row by itself, with a line for each value. */
export function recordText(row: Row, asJson: boolean): string {
  if (asJson) return `${jsonOf(row)}\n`;
  const labels = Object.keys(row.values).map((key) => key.replace(/[A-Z]/g, (letter) => ` ${letter.toLowerCase()}`));
  const width = Math.max(...labels.map((label) => label.length));
  return cellsOf(row)
    .map((cell, index) => `${labels[index]?.padEnd(width)}  ${cell}\n`)
    .join("");
}

/** An array with an object on each line. */
export function* jsonText(rows: Iterable<Row>): Generator<string> {
  function* lines() {
    for (const row of rows) yield jsonOf(row);
  }
  let before = "[\n";
  for (const batch of batches(lines(), (line) => line.length)) {
    yield before + batch.join(",\n");
    before = ",\n";
  }
  yield before === "[\n" ? "[]\n" : "\n]\n";
}

export function* tableText(titles: readonly string[], rows: Iterable<Row>): Generator<string> {
  function* lines() {
    yield titles;
    for (const row of rows) yield cellsOf(row);
  }
  let widths = titles.map(() => 0);
  for (const batch of batches(lines(), (cells) => cells.reduce((sum, cell) => sum + cell.length, 0))) {
    const fit = (width: number, cell = "") => (cell.length > MAX_COLUMN_WIDTH ? width : Math.max(width, cell.length));
    widths = widths.map((width, column) => batch.reduce((widest, cells) => fit(widest, cells[column]), width));
    const pad = (cell: string, column: number) =>
      column === titles.length - 1 ? cell : cell.padEnd(widths[column] ?? 0);
    yield batch.map((cells) => `${cells.map(pad).join("  ")}\n`).join("");
  }
}
