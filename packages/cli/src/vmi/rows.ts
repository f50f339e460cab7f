import { hex } from "@guestio/errors";
import { VmiError } from "@guestio/vmi";
import type { Column, Value } from "./columns.ts";

export interface Row {
  /** By key. What does not exist, or could not be read, is null. */
  readonly values: Record<string, string | number | boolean | null>;
  /** Why each value that could not be read is null. */
  readonly errors: Record<string, string>;
}

function plain(value: Value): Row["values"][string] {
  if (typeof value === "bigint") return hex(value);
  return value instanceof Date ? value.toISOString() : (value ?? null);
}

/** Reads each column by itself, so that a missing page spoils no other. */
export function readRow<Subject>(columns: readonly Column<Subject>[], subject: Subject): Row {
  const row: Row = { values: {}, errors: {} };
  for (const { key, read } of columns) {
    try {
      row.values[key] = plain(read(subject));
    } catch (thrown) {
      if (!(thrown instanceof VmiError)) throw thrown;
      row.values[key] = null;
      row.errors[key] = thrown.message;
    }
  }
  return row;
}
