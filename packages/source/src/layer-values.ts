import type { DiskOperation } from "@guestio/disk";
import { didYouMean, invalidArgument } from "@guestio/errors";
import { LATENCY_PARAMETERS, type Latency } from "@guestio/layers";
import { parseSize } from "./size.ts";

const MILLISECONDS: Record<string, number> = { ns: 1e-6, us: 1e-3, µs: 1e-3, μs: 1e-3, ms: 1, s: 1000, min: 60_000 };
const FLAGS = new Map(
  Object.entries({ on: true, true: true, yes: true, 1: true, off: false, false: false, no: false, 0: false }),
);

const notA = (text: string, expected: string) => invalidArgument(`${JSON.stringify(text)} is not ${expected}`);

export const camelCase = (name: string) => name.replace(/-(.)/g, (_, letter: string) => letter.toUpperCase());
export const kebabCase = (name: string) => name.replace(/(?<=[a-z])[A-Z]/g, (letter) => `-${letter.toLowerCase()}`);

/** Cuts at commas. As in QEMU's options, two in a row stand for one in a value. */
export const itemsOf = (text: string) =>
  (text.match(/(?:[^,]|,,)+/g) ?? []).map((item) => item.replaceAll(",,", ",").trim()).filter((item) => item !== "");

/** Writes a value so that `itemsOf`, or QEMU, reads it as one item. */
export const escapeCommas = (value: string) => value.replaceAll(",", ",,");

/** Cuts an item at its first `=`. One without is all value. */
export function keyAndValue(item: string): [key: string | undefined, value: string] {
  const at = item.indexOf("=");
  return at < 0 ? [undefined, item] : [item.slice(0, at).trimEnd(), item.slice(at + 1).trimStart()];
}

export function wholeNumber(text: string): number {
  if (/^-?\d{1,16}$/.test(text) && Number.isSafeInteger(Number(text))) return Number(text);
  throw notA(text, "a whole number");
}

/** Here `k` is 1,000, as these are not bytes. */
export function rate(text: string): number {
  const [, figure, thousands] = /^(\d+(?:\.\d+)?) ?(k)?$/i.exec(text) ?? [];
  if (figure === undefined) throw notA(text, "a number, such as 500 or 20k");
  return Number(figure) * (thousands ? 1000 : 1);
}

export const byteRate = (text: string): number => parseSize(text.replace(/\/s$/, ""));

export function probability(text: string): number {
  const [, figure, percent] = /^((?:\d+(?:\.\d+)?|\.\d+)(?:e-\d+)?) ?(%)?$/i.exec(text) ?? [];
  const value = Number(figure) / (percent ? 100 : 1);
  if (value <= 1) return value;
  throw notA(text, "a probability, such as 0.01 or 1%");
}

export function flag(text: string): boolean {
  const value = FLAGS.get(text.toLowerCase());
  if (value === undefined) throw notA(text, "on or off");
  return value;
}

/** In milliseconds. It needs its unit, as other tools take a bare number for seconds, milliseconds or microseconds. */
export function duration(text: string): number {
  const [, figure, unit = ""] = /^(\d+(?:\.\d+)?|\.\d+) ?(ns|[uµμ]s|ms|s|min)$/.exec(text.toLowerCase()) ?? [];
  if (text === "0") return 0;
  if (figure === undefined) throw notA(text, "a time with its unit, such as 200us, 5ms or 1.5s");
  return Number(figure) * (MILLISECONDS[unit] as number);
}

/** `5ms`, `1ms..9ms`, or a distribution with its times, as in `normal:5ms:1ms`. */
export function latency(text: string): Latency {
  const parts = text.includes("..") ? ["uniform", ...text.split("..")] : text.split(":");
  const [name = "", ...times] = parts.map((part) => part.trim());
  if (times.length === 0 && !Object.hasOwn(LATENCY_PARAMETERS, name)) return duration(text);
  const distribution = name.toLowerCase();
  if (!Object.hasOwn(LATENCY_PARAMETERS, distribution)) {
    const names = Object.keys(LATENCY_PARAMETERS);
    throw notA(name, `a distribution${didYouMean(name, names) || ` (there are ${names.join(", ")})`}`);
  }
  const parameters = LATENCY_PARAMETERS[distribution as keyof typeof LATENCY_PARAMETERS];
  if (times.length !== parameters.length)
    throw notA(text, [distribution, ...parameters.map((p) => p.toUpperCase())].join(":"));
  const values = parameters.map((parameter, index) => [parameter, duration(times[index] as string)]);
  return { distribution, ...Object.fromEntries(values) };
}

/** `read+write-zeroes`. The layer checks the names. */
export const operations = (text: string) =>
  text.split("+").map((name) => camelCase(kebabCase(name.trim()).toLowerCase()) as DiskOperation);
