import { hex } from "@guestio/errors";
import { VmiError } from "@guestio/vmi";

/** A bigint is an address. */
type Value = string | number | boolean | bigint | Date | readonly string[] | undefined;

export interface Column<Subject> {
  /** The key in JSON. */
  readonly key: string;
  /** The heading in a table. Without one, the column is in JSON only. */
  readonly title?: string;
  readonly read: (subject: Subject) => Value;
}

export interface Row {
  /** By key. What does not exist, or could not be read, is null. */
  readonly values: Record<string, string | number | boolean | readonly string[] | null>;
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
