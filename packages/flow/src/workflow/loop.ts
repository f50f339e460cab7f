import { isMap, type Json, type JsonMap } from "../graph/json.ts";
import { numberOf } from "./filters.ts";
import { Predicate } from "./predicate.ts";
import { parseData } from "./result.ts";
import { badSetting, parseDuration, parseSetting, type Setting } from "./setting.ts";
import { errorAt, type Place, type YamlItem } from "./yaml-item.ts";

export const MAX_ITERATIONS = 100_000;

export interface Loop {
  readonly items: Setting<readonly Json[]>;
  /** A second name for `loop.item`. */
  readonly as: string;
  readonly onError: "fail" | "continue" | "break";
  readonly collectsErrors: boolean;
  readonly until: Predicate | undefined;
  readonly timeout: Setting<number> | undefined;
  readonly delay: Setting<number> | undefined;
}

const positionOf = (index: number, length: number) => ({
  index,
  index1: index + 1,
  iteration: index + 1,
  i: index + 1,
  first: index === 0,
  last: index === length - 1,
  length,
});

/** `loop` in a template. */
export function iterationOf({ as }: Loop, items: readonly Json[], index: number): JsonMap {
  const item = items[index] as Json;
  return { ...positionOf(index, items.length), item, [as]: item };
}

function checkLength(length: number, place: Place): number {
  if (length <= MAX_ITERATIONS) return length;
  throw errorAt(place, `a loop has at most ${MAX_ITERATIONS} iterations, not ${length}`);
}

const sequence = (first: number, step: number, length: number, place: Place) =>
  Array.from({ length: checkLength(length, place) }, (_, index) => first + index * step);

/** Each way to give a loop its items. */
const SOURCES = {
  items(value: Json, place: Place): readonly Json[] {
    const list = typeof value === "string" ? parseData(value) : value;
    if (!Array.isArray(list)) throw badSetting(place, "the items of a loop", "a list", value);
    checkLength(list.length, place);
    return list;
  },
  count(value: Json, place: Place): readonly Json[] {
    const count = numberOf(value);
    if (Number.isInteger(count) && count >= 0) return sequence(1, 1, count, place);
    throw badSetting(place, "the count of a loop", "a whole number from 0", value);
  },
  range(value: Json, place: Place): readonly Json[] {
    const numbers = Array.isArray(value) ? value.map(numberOf) : [];
    const [first = 0, last = 0, step = 1] = numbers;
    if (![2, 3].includes(numbers.length) || !numbers.every(Number.isSafeInteger) || step === 0) {
      throw badSetting(
        place,
        "range",
        "[FIRST, LAST] or [FIRST, LAST, STEP] in whole numbers, with no step of 0",
        value,
      );
    }
    return sequence(first, step, Math.max(0, Math.floor((last - first) / step) + 1), place);
  },
};

const SOURCE_KEYS = ["items", "count", "range"] as const;
const KEYS = [...SOURCE_KEYS, "as", "on_error", "collect_errors", "until", "timeout", "delay"] as const;

export function parseLoop(item: YamlItem): Loop {
  const fields = isMap(item.value) ? item.fields(KEYS) : {};
  const [key, second] = SOURCE_KEYS.filter((name) => fields[name]);
  if (isMap(item.value) && (!key || second)) throw errorAt(item, 'a loop needs one of "items", "count" and "range"');
  const source = (key && fields[key]) ?? item;
  const as = fields.as?.text() ?? "item";
  if (!/^[\w-]+$/.test(as) || Object.hasOwn(positionOf(0, 1), as)) {
    throw badSetting(fields.as ?? item, "as", "a name that loop does not already have", as);
  }
  return {
    items: parseSetting(source, (value) =>
      SOURCES[key ?? (Number.isNaN(numberOf(value)) ? "items" : "count")](value, source),
    ),
    as,
    onError: fields.on_error?.oneOf("on_error", ["fail", "continue", "break"]) ?? "fail",
    collectsErrors: fields.collect_errors?.oneOf("collect_errors", ["true", "false"]) === "true",
    until: fields.until && new Predicate("until", fields.until),
    timeout: parseDuration("timeout", fields.timeout, "limit"),
    delay: parseDuration("delay", fields.delay, "pause"),
  };
}
