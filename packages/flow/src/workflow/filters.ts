import { isDeepStrictEqual } from "node:util";
import { createContext, Script } from "node:vm";
import { codeOf } from "@guestio/errors";
import type { Json } from "../graph/json.ts";

/** How a value appears in text: `null` as nothing, a list or a map as JSON. */
export function textOf(value: Json): string {
  return value === null ? "" : typeof value === "object" ? JSON.stringify(value) : String(value);
}

const REGEX_SECONDS = 5;

const GO_SYNTAX: Readonly<Record<string, string>> = {
  "(?P<": "(?<",
  "\\A": "(?<![^])",
  "\\z": "(?![^])",
  "[:alnum:]": "0-9A-Za-z",
  "[:alpha:]": "A-Za-z",
  "[:blank:]": " \\t",
  "[:digit:]": "0-9",
  "[:lower:]": "a-z",
  "[:space:]": "\\s",
  "[:upper:]": "A-Z",
  "[:xdigit:]": "0-9A-Fa-f",
};

/** Workflows are written for Go's regular expressions, which spell a few things differently. */
export function compileRegex(pattern: string): RegExp {
  const [prefix = "", flags = ""] = /^\(\?([ims]+)\)/.exec(pattern) ?? [];
  const source = pattern.slice(prefix.length).replace(/\\.|\(\?P<|\[:[a-z]+:\]/g, (part) => GO_SYNTAX[part] ?? part);
  return new RegExp(source, source.includes("\\p{") ? `${flags}u` : flags);
}

function search(pattern: string, text: string): RegExpExecArray | null {
  // Unlike Go's, this engine backtracks, and only a script can be given a time limit.
  const context = createContext({ regex: compileRegex(pattern), text });
  try {
    return new Script("regex.exec(text)").runInContext(context, { timeout: REGEX_SECONDS * 1000 });
  } catch (thrown) {
    if (codeOf(thrown) !== "ERR_SCRIPT_EXECUTION_TIMEOUT") throw thrown;
    throw new Error(`the pattern ${pattern} took more than ${REGEX_SECONDS} s`);
  }
}

function regexFind(pattern: Json, text: Json): string {
  const match = search(textOf(pattern), textOf(text));
  return match?.[match.length > 1 ? 1 : 0] ?? "";
}

const lengthOf = (value: Json) => (typeof value === "object" ? Object.keys(value ?? {}).length : textOf(value).length);
export const isEmpty = (value: Json) => !value || lengthOf(value) === 0;

/** What commands print is text, so the text "false" or "0" is false too. */
export const isTrue = (value: Json) =>
  !isEmpty(typeof value === "string" ? value.trim().replace(/^(false|0)$/i, "") : value);

/** A number, or the text of one in decimal. Anything else gives NaN. */
export function numberOf(value: Json): number {
  if (typeof value === "number") return value;
  return typeof value === "string" && /^[-+]?\d+(\.\d+)?$/.test(value.trim()) ? Number(value) : Number.NaN;
}

function equals(one: Json, other: Json): boolean {
  if (typeof one === "number" || typeof other === "number") return numberOf(one) === numberOf(other);
  return typeof one === "object" && typeof other === "object"
    ? isDeepStrictEqual(one, other)
    : textOf(one) === textOf(other);
}

function compare(one: Json, other: Json): number {
  const difference = numberOf(one) - numberOf(other);
  if (!Number.isNaN(difference)) return difference;
  if (typeof one === "string" && typeof other === "string") return Number(one > other) - Number(one < other);
  throw new Error(`cannot compare ${[one, other].map((value) => JSON.stringify(value).slice(0, 80)).join(" with ")}`);
}

const contains = (part: Json, whole: Json) =>
  Array.isArray(whole) ? whole.some((item) => equals(item, part)) : textOf(whole).includes(textOf(part));

/** These take any number of values from two. */
export const VARIADIC = ["and", "or", "eq"];

/** These look for their first value in their second. */
export const SEARCHES = ["contains", "hasPrefix", "hasSuffix"];

/** As in Go, the piped value is the last argument. The number of parameters is what a template has to give. */
export const FILTERS: ReadonlyMap<string, (...values: Json[]) => Json> = new Map<string, (...values: Json[]) => Json>([
  ["default", (fallback, value) => (isEmpty(value) ? fallback : value)],
  ["and", (one, other) => (isTrue(one) ? other : one)],
  ["or", (one, other) => (isTrue(one) ? one : other)],
  ["not", (value) => !isTrue(value)],
  ["empty", isEmpty],
  ["eq", (one, other, ...more) => [other, ...more].some((each) => equals(one, each))],
  ["ne", (one, other) => !equals(one, other)],
  ["lt", (one, other) => compare(one, other) < 0],
  ["le", (one, other) => compare(one, other) <= 0],
  ["gt", (one, other) => compare(one, other) > 0],
  ["ge", (one, other) => compare(one, other) >= 0],
  ["contains", contains],
  ["hasPrefix", (part, whole) => textOf(whole).startsWith(textOf(part))],
  ["hasSuffix", (part, whole) => textOf(whole).endsWith(textOf(part))],
  ["regexMatch", (pattern, value) => search(textOf(pattern), textOf(value)) !== null],
  ["len", lengthOf],
  ["lower", (value) => textOf(value).toLowerCase()],
  ["regexFind", regexFind],
  ["trim", (value) => textOf(value).trim()],
  ["upper", (value) => textOf(value).toUpperCase()],
]);
