// A user's own source or layer: `module:FILE[,KEY=VALUE,...]`.
import { existsSync, statSync } from "node:fs";
import { Disk, DiskError, type EngineName, toDiskError } from "@guestio/disk";
import { invalidArgument } from "@guestio/errors";
import { importFile } from "./import-file.ts";
import { camelCase, itemsOf, keyAndValue } from "./layer-values.ts";
import type { OpenDiskOptions } from "./options.ts";

/** What follows a module's path, as text. A key that was typed as `block-size` is `blockSize` here. */
export type ModuleArguments = Readonly<Record<string, string | undefined>>;

/** The default export of a module that is a source. */
export type SourceModule = (
  options: { readonly direct: boolean; readonly readOnly: boolean; readonly engine: EngineName | undefined },
  args: ModuleArguments,
) => Disk | Promise<Disk>;

/** The default export of a module that is a layer. Closing the disk that it gives must close `inner`. */
export type LayerModule = (inner: Disk, args: ModuleArguments) => Disk | Promise<Disk>;

export interface ModuleCall {
  /** What errors start with. */
  readonly label: string;
  readonly path: string;
  readonly args: ModuleArguments;
}

const isFile = (path: string) => existsSync(path) && !statSync(path).isDirectory();
const refusal = (label: string, problem: string) => new DiskError("DISK_OPEN_FAILED", `${label}: ${problem}`);

function parseArguments(label: string, items: readonly string[]): ModuleArguments {
  const args = new Map<string, string>();
  for (const item of items) {
    const [typed = "", value] = keyAndValue(item);
    if (!/^[a-z][\w-]*$/i.test(typed)) {
      const advice = "a key starts with a letter, and a comma in a value is written twice";
      throw invalidArgument(`${label}: ${JSON.stringify(item)} is not KEY=VALUE (${advice})`);
    }
    if (value === "") throw invalidArgument(`${label}: ${typed} needs a value, as in ${typed}=VALUE`);
    const key = camelCase(typed);
    if (args.has(key)) throw invalidArgument(`${label}: ${typed} is given twice`);
    args.set(key, value);
  }
  return Object.fromEntries(args);
}

/** Reads what follows `module:`. If all of it names a file, its commas are part of that name. */
export function parseModule(role: "source" | "layer", text: string): ModuleCall {
  const prefix = role === "layer" ? "layer module" : "module";
  if (isFile(text)) return { label: `${prefix}:${text}`, path: text, args: {} };
  const [path, ...items] = itemsOf(text);
  if (path === undefined) throw invalidArgument(`${prefix}: it needs a file, as in module:FILE[,KEY=VALUE,...]`);
  const label = `${prefix}:${path}`;
  if (isFile(path)) return { label, path, args: parseArguments(label, items) };
  const hasStrayComma = items.some((item) => !item.includes("="));
  const looksLikeArguments = /[=;]/.test(path);
  const advice =
    hasStrayComma || looksLikeArguments
      ? " (the form is module:FILE,KEY=VALUE,..., and a comma in FILE is written twice)"
      : "";
  throw refusal(label, `there is no such file${advice}`);
}

async function callModule({ label, path, args }: ModuleCall, first: unknown, purpose: string): Promise<Disk> {
  try {
    const { default: open } = await importFile(path);
    if (typeof open !== "function") throw refusal(label, `its default export must be a function that ${purpose}`);
    // A function whose second parameter has a default keeps it when no argument was typed.
    const omitsArguments = open.length < 2 && Object.keys(args).length === 0;
    const disk: unknown = await (omitsArguments ? open(first) : open(first, args));
    if (disk instanceof Disk) return disk;
    if (disk?.constructor?.name.endsWith("Disk")) {
      throw refusal(label, "it imports another copy of guestio than the one that runs");
    }
    if ("geometry" in Object(disk)) {
      throw refusal(label, "its default export gave a backend, which needs new Disk(backend) around it");
    }
    throw refusal(label, "its default export gave something other than a Disk");
  } catch (error) {
    throw toDiskError(error, label, "DISK_OPEN_FAILED");
  }
}

export function openModule(text: string, { direct = false, readOnly = false, engine }: OpenDiskOptions): Promise<Disk> {
  return callModule(parseModule("source", text), { direct, readOnly, engine }, "opens a Disk");
}

export function wrapInModule(call: ModuleCall, inner: Disk): Promise<Disk> {
  return callModule(call, inner, "takes a Disk and gives a Disk");
}
