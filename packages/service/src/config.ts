import { dirname } from "node:path";
import { openFailure } from "@guestio/disk";
import { checkOptions, invalidArgument, messageOf, readFileUpTo } from "@guestio/errors";
import { checkFields, pathFrom, withPathsFrom } from "./fields.ts";
import type { ServiceOptions } from "./server.ts";
import { DISK_FIELDS, type DiskSettings } from "./settings.ts";

const MAX_BYTES = 2 ** 20;

const isMap = (value: unknown): value is Record<string, unknown> =>
  typeof value === "object" && value !== null && !Array.isArray(value);

/**
 * Every value is read as text, so that `serial: 007` and `socketMode: 0660` stay as they were typed.
 * This gives the others their types. What does not fit is left for the check to refuse.
 */
function typed(value: unknown, kind: unknown): unknown {
  if (typeof value !== "string") return value;
  if (kind === "flag") return /^(true|false)$/i.test(value) ? value.toLowerCase() === "true" : value;
  if (kind === "count") return /^\d+$/.test(value) ? Number(value) : value;
  return kind === "layers" || kind === "sources" ? [value] : value;
}

function diskFrom(folder: string, name: string, given: unknown): DiskSettings {
  if (!isMap(given)) throw invalidArgument(`disk ${name}: it needs keys, such as source and vhostUser`);
  const settings = Object.fromEntries(
    Object.entries(given).map(([key, value]) => [key, typed(value, DISK_FIELDS[key as keyof DiskSettings])]),
  );
  const checked: unknown = settings;
  checkFields(`disk ${name}`, checked, DISK_FIELDS, ["source"]);
  return withPathsFrom(folder, checked, DISK_FIELDS);
}

function optionsFrom(folder: string, given: unknown): ServiceOptions {
  if (!isMap(given)) throw invalidArgument("it needs keys, such as control and disks");
  checkOptions("at the top", given, ["control", "metrics", "stallSeconds", "disks"]);
  const { disks: listed, stallSeconds, ...texts } = given;
  const disks = listed || {};
  const sockets: unknown = texts;
  const fields = { control: "path", metrics: "text" } as const;
  checkFields<Pick<ServiceOptions, "control" | "metrics">>("at the top", sockets, fields);
  if (!isMap(disks)) throw invalidArgument("disks must have each disk's keys under its name, and not be a list");
  if (stallSeconds !== undefined && !(typeof stallSeconds === "string" && Number(stallSeconds) > 0)) {
    throw invalidArgument(`stallSeconds must be a number above 0, not ${JSON.stringify(stallSeconds)}`);
  }
  return {
    ...withPathsFrom(folder, sockets, fields),
    stallSeconds: stallSeconds === undefined ? undefined : Number(stallSeconds),
    disks: Object.fromEntries(Object.entries(disks).map(([name, disk]) => [name, diskFrom(folder, name, disk)])),
  };
}

function bytesOf(path: string): Buffer | undefined {
  try {
    return readFileUpTo(path, MAX_BYTES);
  } catch (error) {
    throw openFailure(path, "read", error);
  }
}

/** Reads the options of a service from a file in YAML or JSON. Its relative paths start at the file's folder. */
export async function readServiceConfig(path: string): Promise<ServiceOptions> {
  const { parse } = await import("yaml");
  const bytes = bytesOf(path);
  try {
    if (bytes === undefined) throw new Error(`a configuration file may have ${MAX_BYTES} bytes`);
    const isUtf16 = bytes[0] === 0xff && bytes[1] === 0xfe;
    const text = new TextDecoder(isUtf16 ? "utf-16le" : "utf-8", { fatal: true }).decode(bytes);
    const given = parse(text, { schema: "failsafe", merge: true, logLevel: "error" });
    return optionsFrom(pathFrom(process.cwd(), dirname(path)).replace(/\/\.$/, ""), given);
  } catch (error) {
    throw invalidArgument(`${path}: ${messageOf(error).split("\n")[0]?.replace(/:$/, "")}`);
  }
}
