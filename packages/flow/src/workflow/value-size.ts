import { type Json, MAX_DEPTH } from "../graph/json.ts";

/** Twice what is kept of a program's output, so that any output fits in a value. */
const MAX_VALUE_MIB = 128;

/** What an item of a list or map counts for, besides its text. */
const ITEM_BYTES = 8;

interface Measure {
  readonly size: number;
  readonly depth: number;
}

/** Values share their parts, so a walk that met each part anew would take exponential time. */
const measured = new WeakMap<object, Measure>();

function measure(value: Json, level: number): Measure {
  if (typeof value !== "object" || value === null) return { size: String(value).length, depth: 0 };
  const known = measured.get(value);
  if (known) return known;
  if (level > MAX_DEPTH) return { size: 0, depth: level };
  let size = Array.isArray(value) ? 0 : Object.keys(value).reduce((total, key) => total + key.length, 0);
  let depth = 0;
  for (const item of Object.values(value)) {
    const part = measure(item, level + 1);
    size += ITEM_BYTES + part.size;
    depth = Math.max(depth, part.depth + 1);
  }
  measured.set(value, { size, depth });
  return { size, depth };
}

/** Adds up values at about the size that they have when written out, and refuses the one that passes a limit. */
export class SizeLimit {
  used = 0;
  readonly #subject: string;
  readonly #maxMib: number;

  constructor(subject: string, maxMib = MAX_VALUE_MIB) {
    this.#subject = subject;
    this.#maxMib = maxMib;
  }

  add<T extends Json>(value: T, refuse: (problem: string) => Error): T {
    const { size, depth } = measure(value, 0);
    if (depth > MAX_DEPTH) throw refuse(`a value is more than ${MAX_DEPTH} levels deep`);
    if (this.used + size > this.#maxMib * 2 ** 20) throw refuse(`${this.#subject} would exceed ${this.#maxMib} MiB`);
    this.used += size;
    return value;
  }
}
