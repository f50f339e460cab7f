import type { Json } from "../graph/json.ts";
import { MAX_TIMEOUT_MS } from "../run/time-limit.ts";
import { numberOf, textOf } from "./filters.ts";
import { parseExpression, type Reference, type Scope } from "./template.ts";
import { errorAt, type Place, type YamlItem } from "./yaml-item.ts";

const UNITS: Readonly<Record<string, number>> = { ms: 1, s: 1000, m: 60_000, h: 3_600_000 };

/** A value that has to be of some kind, and may come from a template. */
export interface Setting<T> {
  readonly references: readonly Reference[];
  value(scope: Scope): T;
}

/** A setting that uses no variable is checked at once. */
export function parseSetting<T>(item: YamlItem, convert: (value: Json) => T): Setting<T> {
  const { references, value } = parseExpression(item);
  if (references.length === 0) convert(value({}));
  return { references, value: (scope) => convert(value(scope)) };
}

export const badSetting = (place: Place, key: string, wanted: string, value: Json) =>
  errorAt(place, `${key} must be ${wanted}, not "${textOf(value).slice(0, 80)}"`);

/** Milliseconds from `500ms`, `30s` or `1h30m`. A bare number is seconds. Only a pause may be 0. */
export function parseDuration(key: string, item: YamlItem | undefined, kind: "limit" | "pause") {
  if (!item) return undefined;
  return parseSetting(item, (value) => {
    const text = textOf(value).replaceAll(" ", "");
    let total = 0;
    const rest = (/^[\d.]+$/.test(text) ? `${text}s` : text).replace(/([\d.]+)(ms|s|m|h)/gy, (_all, amount, unit) => {
      total += Number(amount) * (UNITS[unit] ?? 0);
      return "";
    });
    if (text !== "" && rest === "" && (total > 0 || kind === "pause") && total <= MAX_TIMEOUT_MS) return total;
    throw badSetting(item, key, "a time such as 500ms, 30s or 1h30m, of at most 24 days", value);
  });
}

export function parseNumber(key: string, item: YamlItem, kind: "number" | "whole number", min: number, max: number) {
  return parseSetting(item, (value) => {
    const number = numberOf(value);
    if (number >= min && number <= max && (kind === "number" || Number.isInteger(number))) return number;
    throw badSetting(item, key, `a ${kind} from ${min} to ${max}`, value);
  });
}
