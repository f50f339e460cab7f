import { statSync } from "node:fs";
import { openFailure } from "@guestio/disk";
import { invalidArgument, readFileUpTo } from "@guestio/errors";
import { type Case, FIGURES, type Figure, type Samples } from "./comparison.ts";
import type { Facts } from "./machine.ts";

const MAX_BYTES = 256 * 2 ** 20;

/** A row of an earlier comparison. */
export interface EarlierRow {
  readonly samples: Samples;
  readonly storage: string | undefined;
  readonly options: Facts;
}

/** The JSON of an earlier comparison. */
export interface Baseline {
  readonly machine: Facts;
  /** By `keyOf`. */
  readonly rows: ReadonlyMap<string, EarlierRow>;
}

/** The same for the same job, point and disk, in whatever order the options were swept. */
export const keyOf = ({ job, point, disk }: Pick<Case, "job" | "point"> & { readonly disk: string }): string =>
  JSON.stringify([job, disk, Object.entries(point).toSorted()]);

/** The key under which JSON has a figure of each round. */
export const roundsKeyOf = (figure: Figure): string => (figure === "iops" ? "iops_rounds" : `lat_${figure}_ns_rounds`);

type Fields = Readonly<Record<string, unknown>>;

const fieldsOf = (value: unknown): Fields => (typeof value === "object" && value !== null ? (value as Fields) : {});
const textsIn = (value: unknown): Facts =>
  Object.fromEntries(
    Object.entries(fieldsOf(value)).flatMap(([key, text]) => (typeof text === "string" ? [[key, text]] : [])),
  );

function readDocument(path: string): Fields {
  let text: string | undefined;
  try {
    const status = statSync(path);
    const isTooLarge = status.size > MAX_BYTES || status.isCharacterDevice() || status.isBlockDevice();
    text = isTooLarge ? undefined : readFileUpTo(path, MAX_BYTES)?.toString();
  } catch (error) {
    throw invalidArgument(openFailure(path, "read", error).message);
  }
  if (text === undefined) throw invalidArgument(`--baseline: ${path} is too large for the results of a run`);
  try {
    return fieldsOf(JSON.parse(text.trim()));
  } catch {
    throw invalidArgument(`--baseline: ${path} is not JSON, as --output-format=json writes it`);
  }
}

/** Reads what `--output-format=json` wrote. */
export async function readBaseline(path: string): Promise<Baseline> {
  const { comparison, jobs, machine } = readDocument(path);
  if (!Array.isArray(comparison)) {
    throw invalidArgument(`--baseline: ${path} holds no comparison: make it with --rounds=5 --output-format=json`);
  }
  const rows = comparison.map(fieldsOf).map((record, index): [string, EarlierRow] => {
    const damaged = (key: string) => invalidArgument(`--baseline: row ${index + 1} of ${path} has no sound "${key}"`);
    const { job, disk, storage } = textsIn(record);
    if (job === undefined || disk === undefined) throw damaged(job === undefined ? "job" : "disk");
    // In results of version 0.1 the swept options have no object of their own, and stand between these two.
    const keys = Object.keys(record);
    const between = Object.entries(record).slice(keys.indexOf("job") + 1, keys.indexOf("disk"));
    const point = textsIn(record.point ?? Object.fromEntries(between));
    const samples = FIGURES.map((figure) => {
      const values = record[roundsKeyOf(figure)] ?? (figure === "iops" ? undefined : []);
      if (Array.isArray(values) && values.every((value) => Number.isFinite(value) && value >= 0))
        return [figure, values];
      throw damaged(roundsKeyOf(figure));
    });
    const options = textsIn(fieldsOf(fieldsOf(jobs)[index])["job options"]);
    return [keyOf({ job, point, disk }), { samples: Object.fromEntries(samples), storage, options }];
  });
  return { machine: textsIn(machine), rows: new Map(rows) };
}
