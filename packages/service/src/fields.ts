// Checks objects that people write, in a configuration file or a request, and makes the paths in them absolute.
import { isAbsolute } from "node:path";
import { checkChoice } from "@guestio/disk";
import { checkOptions, invalidArgument } from "@guestio/errors";
import { escapeCommas, itemsOf, LAYER_KINDS, parseSource } from "@guestio/source";
import { isSocketPath } from "./exports/endpoint.ts";

const isText = (value: unknown): value is string => typeof value === "string" && !value.includes("\0");
const isName = (value: unknown) => isText(value) && value !== "";
const isCount = (value: unknown) => Number.isSafeInteger(value) && (value as number) >= 0;

const KINDS = {
  flag: ["true or false", (value) => typeof value === "boolean"],
  count: ["a whole number", isCount],
  text: ["a text", isText],
  path: ["a path", isName],
  source: ["a path, ram:SIZE, null:SIZE or a URL", isName],
  sources: ["a list of paths or URLs", (value) => Array.isArray(value) && value.every(isName)],
  address: ['a socket\'s path, or a text such as "10809" or "HOST:10809"', isName],
  layers: ["a list of texts", (value) => Array.isArray(value) && value.every(isName)],
  size: ['a number of bytes, or a text such as "20G"', (value) => isCount(value) || isName(value)],
} satisfies Record<string, [expected: string, test: (value: unknown) => boolean]>;

/** What each key of `Shape` holds: a kind of value, or one of a list of texts. */
export type Fields<Shape> = { readonly [Key in keyof Shape]-?: keyof typeof KINDS | readonly string[] };

export function checkFields<Shape>(
  owner: string,
  given: unknown,
  fields: Fields<Shape>,
  required: readonly (keyof Shape & string)[] = [],
): asserts given is Shape {
  if (Array.isArray(given)) throw invalidArgument(`${owner}: it takes an object with keys, not a list`);
  checkOptions(owner, given as object, Object.keys(fields));
  for (const key of Object.keys(fields) as (keyof Shape & string)[]) {
    const [value, kind] = [(given as Shape)[key], fields[key] as keyof typeof KINDS | readonly string[]];
    if (value === undefined) {
      if (required.includes(key)) throw invalidArgument(`${owner}: ${key} is missing`);
    } else if (typeof kind !== "string") {
      checkChoice(owner, key, value as string, kind);
    } else if (!KINDS[kind][1](value)) {
      throw invalidArgument(`${owner}: ${key} must be ${KINDS[kind][0]}, not ${JSON.stringify(value)}`);
    }
  }
}

/** Not `resolve`, which would drop "link/.." without looking where the link leads. */
export const pathFrom = (folder: string, path: string): string =>
  isAbsolute(path) ? path : `${folder.replace(/\/$/, "")}/${path.replace(/^(\.\/+)+/, "")}`;

/** The starts of the relative paths in an NBD URI and in an `rbd:` name. Ceph expands a $ itself. */
const NBD_PATH = /(?<=[?&](?:socket|tls-certificates|tls-psk-file)=)(?!\/|%2f|&|$)/gi;
const RBD_PATH = /(?<=[^\\]:(?:conf|keyring|keyfile)=)(?![/$:]|$)/g;

function sourceFrom(folder: string, text: string): string {
  const source = parseSource(text);
  if (source.kind === "path") return pathFrom(folder, text);
  const start = pathFrom(folder, "");
  if (source.kind === "nbd") return text.replace(NBD_PATH, () => start.split("/").map(encodeURIComponent).join("/"));
  if (source.kind === "rbd") return text.replace(RBD_PATH, () => start.replace(/[\\:]/g, "\\$&"));
  if (source.kind === "module") return `module:${pathFrom(escapeCommas(folder), source.path)}`;
  return source.kind === "vhost-user" ? `vhost-user:${pathFrom(folder, source.path)}` : text;
}

/** A layer's paths are the values of keys that end in "file", and the first value of a module. */
function layerFrom(folder: string, text: string): string {
  const [, name = "", rest] = /^([^:]*):(.*)$/s.exec(text) ?? [];
  if (rest === undefined) return text;
  const kind = name.trim().toLowerCase();
  const items = itemsOf(rest).map((item, index) => {
    if (kind === "module") return index === 0 ? pathFrom(folder, item) : item;
    if (index === 0 && !item.includes("=") && LAYER_KINDS[kind]?.bareKey === "file") return pathFrom(folder, item);
    const [, key, value] = /^([^=]*)=\s*(.+)$/s.exec(item) ?? [];
    return value && /file\s*$/i.test(key ?? "") ? `${key}=${pathFrom(folder, value)}` : item;
  });
  return `${name}:${items.map(escapeCommas).join(",")}`;
}

/** The same checked object, with its relative paths taken from `folder`. */
export function withPathsFrom<Shape extends object>(folder: string, given: Shape, fields: Fields<Shape>): Shape {
  const entries = Object.entries(given).map(([key, value]) => {
    const kind = value === undefined ? undefined : fields[key as keyof Shape];
    if (kind === "path" || (kind === "address" && isSocketPath(value))) return [key, pathFrom(folder, value)];
    if (kind === "source") return [key, sourceFrom(folder, value)];
    if (kind === "sources") return [key, value.map((source: string) => sourceFrom(folder, source))];
    return [key, kind === "layers" ? value.map((layer: string) => layerFrom(folder, layer)) : value];
  });
  return Object.fromEntries(entries);
}
