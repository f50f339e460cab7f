import { isDeepStrictEqual } from "node:util";
import { createContext, Script } from "node:vm";
import { parentPort } from "node:worker_threads";
import { codeOf, messageOf } from "@guestio/errors";
import { stringify } from "yaml";
import type { Json } from "../graph/json.ts";
import { textOf } from "./filters.ts";
import { parseData } from "./result.ts";
import type { ScriptReply, ScriptRequest } from "./script.ts";

function listFrom(value: Json): readonly Json[] {
  if (Array.isArray(value)) return value;
  throw new Error(`it takes a list, not ${JSON.stringify(value)}`);
}

function sum(values: Json): number {
  const numbers = listFrom(values).map((value) => (textOf(value).trim() === "" ? Number.NaN : Number(textOf(value))));
  const wrong = numbers.findIndex(Number.isNaN);
  if (wrong >= 0) throw new Error(`${JSON.stringify(listFrom(values)[wrong])} is not a number`);
  return numbers.reduce((total, number) => total + number, 0);
}

const flatten = (values: Json): Json[] =>
  listFrom(values).flatMap((item) => (Array.isArray(item) ? flatten(item) : [item]));
const stringifyJSON = (value: Json, pretty?: Json) => JSON.stringify(value, null, pretty ? 2 : undefined);

const UTILS: Record<string, (...values: Json[]) => Json> = {
  parseJSON: (text) => JSON.parse(textOf(text)),
  stringifyJSON,
  toJSON: stringifyJSON,
  toYAML: (value) => stringify(value),
  unique: (values) => [...new Map(listFrom(values).map((item) => [JSON.stringify(item), item])).values()],
  sum,
  avg: (values) => sum(values) / Math.max(1, listFrom(values).length),
  flatten,
  trim: (text) => textOf(text).trim(),
  upper: (text) => textOf(text).toUpperCase(),
  lower: (text) => textOf(text).toLowerCase(),
};

const pluck = (list: Json, key?: Json): readonly Json[] =>
  listFrom(list).map((item) => (key === undefined ? item : (Object(item)[textOf(key)] ?? null)));
const matches = (list: Json, key?: Json, value?: Json) =>
  pluck(list, key).map((item) => (value === undefined ? Boolean(item) : isDeepStrictEqual(item, value)));

/** For conditions over the outputs of a loop. */
const HELPERS: Record<string, (...values: Json[]) => Json | undefined> = {
  first: (list) => listFrom(list)[0],
  last: (list) => listFrom(list).at(-1),
  at: (list, index) => listFrom(list).at(Number(index)),
  all: (list, key, value) => matches(list, key, value).every(Boolean),
  any: (list, key, value) => matches(list, key, value).some(Boolean),
  count: (list, key, value) => (key === undefined ? listFrom(list) : matches(list, key, value).filter(Boolean)).length,
  pluck,
  sum: (list, key) => sum(pluck(list, key)),
  avg: (list, key) => sum(pluck(list, key)) / Math.max(1, listFrom(list).length),
};

/** Only text crosses into the script's context, as any object of ours would lead it to `process`. */
const answerWith = (calls: Record<string, (...values: Json[]) => unknown>) => (name: string, values: string) => {
  try {
    return JSON.stringify({ value: calls[name]?.(...JSON.parse(values)) });
  } catch (thrown) {
    return JSON.stringify({ error: `${name}: ${messageOf(thrown)}` });
  }
};

const PRELUDE = `(answer, given) => {
  const bridge = (name) => (...values) => {
    const { value, error } = JSON.parse(answer(name, JSON.stringify(values)));
    if (error) throw new Error(error);
    return value;
  };
  const { vars, result, names, globals, helpers } = JSON.parse(given);
  if (globals) Object.assign(globalThis, globals, Object.fromEntries(helpers.map((name) => [name, bridge(name)])));
  if (result) Object.defineProperties(result, { data: { get: bridge("data") }, data_object: { get: bridge("data") } });
  const utils = Object.fromEntries(names.map((name) => [name, bridge("utils." + name)]));
  Object.assign(globalThis, { vars, result, utils, spec: {}, console: { log: bridge("log") } });
}`;

const READ_SPEC = `JSON.stringify(spec, (key, value) => {
  if (typeof value === "function" || (typeof value === "number" && !Number.isFinite(value))) {
    throw new Error("the value of " + key + " in spec is " + (typeof value === "number" ? value : "a function"));
  }
  return value;
})`;

function runScript({ source, vars, result, globals, seconds }: ScriptRequest): ScriptReply {
  const logs: string[] = [];
  const answer = answerWith({
    ...Object.fromEntries(Object.entries(UTILS).map(([name, call]) => [`utils.${name}`, call])),
    ...HELPERS,
    log: (...values) => logs.push(values.map(textOf).join(" ")),
    data: () => parseData(result?.stdout ?? ""),
  });
  const context = createContext(Object.create(null), { microtaskMode: "afterEvaluate" });
  const evaluate = (code: string, filename: string) =>
    new Script(code, { filename }).runInContext(context, { timeout: seconds * 1000, displayErrors: false });
  const given = { vars, result, globals, names: Object.keys(UTILS), helpers: Object.keys(HELPERS) };
  try {
    evaluate(PRELUDE, "prelude")(answer, JSON.stringify(given));
    evaluate(`(() => {${source}\n})()`, "script");
    return { logs, spec: evaluate(READ_SPEC, "spec") };
  } catch (thrown) {
    if (codeOf(thrown) === "ERR_SCRIPT_EXECUTION_TIMEOUT") return { logs, error: `it ran for more than ${seconds} s` };
    const line = /\bscript:(\d+)/.exec(String(Object(thrown).stack))?.[1];
    return { logs, error: String(thrown), line: Number(line ?? 1) - 1 };
  }
}

// A promise that one script rejected and left must not end the thread under the next.
process.on("unhandledRejection", () => {});
parentPort?.on("message", (request: ScriptRequest) => parentPort?.postMessage(runScript(request)));
