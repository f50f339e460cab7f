import type { Disk } from "@guestio/disk";
import { codeOf, didYouMean, invalidArgument, messageOf } from "@guestio/errors";
import type { View } from "./cache-version.ts";
import { rememberInner } from "./controls.ts";
import { type FileAccess, LAYER_KINDS, type LayerKind, type LayerTraits } from "./layer-kinds.ts";
import { camelCase, itemsOf, kebabCase, keyAndValue } from "./layer-values.ts";
import { parseModule, wrapInModule } from "./module.ts";
import type { OpenDiskOptions } from "./options.ts";

export interface ParsedLayer {
  readonly name: string;
  readonly settings: Readonly<Record<string, unknown>>;
  readonly traits: LayerTraits;
  wrap(inner: Disk): Promise<Disk>;
}

const hint = (typed: string, known: string[]) => didYouMean(typed, known) || ` (there are ${known.join(", ")})`;

function parseSettings(name: string, { keys, bareKey }: LayerKind, text: string): Record<string, unknown> {
  const known = Object.keys(keys).map(kebabCase);
  const settings: Record<string, unknown> = {};
  for (const [index, item] of itemsOf(text).entries()) {
    const [typed, value] = keyAndValue(item);
    const isBare = typed === undefined && index === 0 && bareKey !== undefined && !known.includes(item);
    const shown = kebabCase(isBare ? bareKey : (typed ?? item))
      .toLowerCase()
      .replaceAll("_", "-");
    const refusal = (problem: string) => invalidArgument(`layer ${name}: ${problem}`);
    if (!known.includes(shown)) throw refusal(`there is no key ${JSON.stringify(typed ?? item)}${hint(shown, known)}`);
    if (value === "" || (typed === undefined && !isBare)) throw refusal(`${shown} needs a value, as in ${shown}=VALUE`);
    const key = camelCase(shown);
    if (key in settings) throw refusal(`${shown} is given twice`);
    try {
      settings[key] = keys[key]?.(value);
    } catch (error) {
      throw refusal(`${shown}: ${messageOf(error)}`);
    }
  }
  return settings;
}

function adviceOn(unknownName: string): string {
  if (/\.[cm]?[jt]s(,|$)/.test(unknownName)) return " (a layer of your own is module:FILE)";
  if (/[=,]/.test(unknownName)) return " (the form is NAME:KEY=VALUE,...)";
  return hint(unknownName, [...Object.keys(LAYER_KINDS), "module"]);
}

function builtInLayer(name: string, kind: LayerKind, text: string, access: FileAccess, view: View): ParsedLayer {
  const settings = parseSettings(name, kind, text);
  async function wrap(inner: Disk): Promise<Disk> {
    try {
      return await kind.wrap(inner, settings, { layers: await import("./built-in-layers.ts"), access, view });
    } catch (error) {
      throw inTypedWords(error, name, kind);
    }
  }
  return { name, settings, traits: kind.traits, wrap };
}

function moduleLayer(text: string): ParsedLayer {
  const call = parseModule("layer", text);
  async function wrap(inner: Disk): Promise<Disk> {
    const layer = await wrapInModule(call, inner);
    rememberInner(layer, inner);
    return layer;
  }
  return { name: "module", settings: call.args, traits: {}, wrap };
}

function parseLayer(text: string, access: FileAccess, view: View): ParsedLayer {
  const [typed = "", ...rest] = text.split(":");
  const name = typed.trim().toLowerCase();
  if (name === "stripe") throw invalidArgument("layer stripe: it joins several disks, so open it from a module:FILE");
  if (name === "module") return moduleLayer(rest.join(":"));
  const kind = Object.hasOwn(LAYER_KINDS, name) ? LAYER_KINDS[name] : undefined;
  if (kind) return builtInLayer(name, kind, rest.join(":"), access, view);
  throw invalidArgument(`there is no layer ${JSON.stringify(typed)}${adviceOn(name)}`);
}

/** Reads `NAME[:KEY=VALUE,...]` for each layer, so that a slip is reported before anything is opened. */
export function parseLayers(texts: readonly string[], { direct, engine, format }: OpenDiskOptions = {}): ParsedLayer[] {
  if (!Array.isArray(texts) || texts.some((text) => typeof text !== "string")) {
    throw invalidArgument('layers must be a list of texts, such as ["overlay", "delay:read=5ms"]');
  }
  const layers: ParsedLayer[] = [];
  for (const [index, text] of texts.entries()) {
    const isRepeatable = layers.every(({ traits }) => traits.isRepeatable);
    layers.push(parseLayer(text, { direct, engine }, { format, layers: texts.slice(0, index), isRepeatable }));
  }
  return layers;
}

/** Whether no write can reach the source, which may then be opened read-only and shared. */
export function sparesSource(layers: readonly ParsedLayer[]): boolean {
  const lowest = layers.find(({ name }) => name === "overlay" || name === "cache");
  return lowest !== undefined && !lowest.settings.writableBase;
}

/** A layer names its options as a program spells them. This names them as they were typed. */
function inTypedWords(error: unknown, name: string, kind: LayerKind): unknown {
  if (codeOf(error) !== "INVALID_ARGUMENT") return error;
  const message = messageOf(error).replace(/\w+/g, (word) =>
    Object.hasOwn(kind.keys, word) || word === "writeZeroes" ? kebabCase(word) : word,
  );
  return invalidArgument(`layer ${name}: ${message.replace(`${name}: `, "")}`);
}

/** Wraps `source` in `layers`, innermost first, and then in `finish`. If that fails, all is closed. */
export async function applyLayers(
  source: Disk,
  layers: readonly ParsedLayer[],
  finish: (disk: Disk) => Disk = (disk) => disk,
): Promise<Disk> {
  let disk = source;
  try {
    for (const layer of layers) disk = await layer.wrap(disk);
    return finish(disk);
  } catch (error) {
    await Promise.allSettled([disk.close()]);
    throw error;
  }
}
