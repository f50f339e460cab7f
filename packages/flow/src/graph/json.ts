import { FlowError } from "../errors.ts";

export type Json = null | boolean | number | string | readonly Json[] | JsonMap;
export interface JsonMap {
  readonly [key: string]: Json;
}

/** This limit also ends the walk over a value that contains itself. */
export const MAX_DEPTH = 200;

export const isMap = (value: unknown): value is JsonMap =>
  typeof value === "object" && value !== null && !Array.isArray(value);

/** A deeply frozen copy. It refuses whatever JSON would not give back as it was, but drops `undefined` properties. */
export function frozenJson(owner: string, value: unknown): Json {
  const path: (string | number)[] = [];
  const refuse = (problem: string) => new FlowError("FLOW_BAD_VARIABLE", `${owner} must be JSON, but ${problem}`);

  function copyAt(key: string | number, part: unknown): Json {
    if (path.push(key) > MAX_DEPTH) throw refuse(`it contains itself, or is more than ${MAX_DEPTH} levels deep`);
    const copied = copy(part);
    path.pop();
    return copied;
  }

  function copy(part: unknown): Json {
    if (part === null || typeof part === "string" || typeof part === "boolean") return part;
    if (typeof part === "number" && Number.isFinite(part)) return part;
    if (Array.isArray(part)) return Object.freeze(Array.from(part, (item, index) => copyAt(index, item)));
    if (typeof part === "object" && [Object.prototype, null].includes(Object.getPrototypeOf(part))) {
      const entries = Object.entries(part).filter(([, item]) => item !== undefined);
      return Object.freeze(Object.fromEntries(entries.map(([key, item]) => [key, copyAt(key, item)])));
    }
    const found = part === undefined || typeof part === "number" ? part : `a ${Object(part).constructor?.name}`;
    throw refuse(`${path.length === 0 ? "it" : path.join(".")} is ${found}`);
  }

  return copy(value);
}
