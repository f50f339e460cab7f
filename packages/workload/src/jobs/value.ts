import { didYouMean, invalidArgument } from "@guestio/errors";
import { evaluate } from "./arithmetic.ts";
import { type Amount, type ByDirection, byDirection, DIRECTIONS, type Range } from "./job.ts";

const MILLISECONDS = new Map(
  Object.entries({
    us: 1e-3,
    usec: 1e-3,
    ms: 1,
    msec: 1,
    s: 1e3,
    sec: 1e3,
    m: 6e4,
    min: 6e4,
    h: 36e5,
    d: 864e5,
  }),
);

/** Long or binary input is cut and escaped, so that a message stays one line. */
export const quote = (text: string): string => JSON.stringify(text.length > 60 ? `${text.slice(0, 60)}...` : text);

/** The text of one option, with a method for each of fio's kinds of value. */
export class Value {
  /** Undefined for an option that stands bare. */
  readonly #text: string | undefined;
  /** Starts every error: where the option stands, and its name. */
  readonly #context: string;
  readonly #kbBase: number;

  constructor(text: string | undefined, context: string, kbBase = 1024) {
    this.#text = text?.trim();
    this.#context = context;
    this.#kbBase = kbBase;
  }

  get isEmpty(): boolean {
    return !this.#text;
  }

  fail(problem: string): never {
    throw invalidArgument(`${this.#context} ${problem}`);
  }

  expected(what: string): never {
    return this.fail(this.#text ? `must be ${what}, not ${quote(this.#text)}` : `needs a value: ${what}`);
  }

  text(): string {
    return this.#text || this.fail("needs a value");
  }

  split(separator: string | RegExp): [Value, ...Value[]] {
    const [first, ...rest] = (this.#text ?? "").split(separator);
    const part = (text?: string) => new Value(text, this.#context, this.#kbBase);
    return [part(first), ...rest.map(part)];
  }

  oneOf<const Choice extends string>(choices: readonly Choice[], { hints = true } = {}): Choice {
    const found = choices.find((choice) => choice === this.#text);
    if (found !== undefined) return found;
    const hint = hints && this.#text ? didYouMean(this.#text, choices) : "";
    return hint ? this.fail(`cannot be ${quote(this.text())}${hint}`) : this.expected(`one of ${choices.join(", ")}`);
  }

  boolean(): boolean {
    return this.#text === "1" || (this.#text === "0" ? false : this.expected("0 or 1"));
  }

  flag(): boolean {
    return this.#text === undefined || this.boolean();
  }

  /** Counts take the same suffixes as sizes. fio has them the other way round: 4k is 4096, and 4KiB is 4000. */
  integer(min = 0, max = Number.MAX_SAFE_INTEGER): number {
    const number = Math.trunc(this.#number((text) => this.#bytesIn(text)));
    if (Number.isNaN(number)) return this.expected("a whole number, such as 32, 4k or 1g");
    return number >= min && number <= max ? number : this.expected(`from ${min} to ${max}`);
  }

  signedInteger(): number {
    if (!this.#text?.startsWith("-")) return this.integer();
    return -new Value(this.#text.slice(1), this.#context, this.#kbBase).integer();
  }

  get #isExpression(): boolean {
    return this.#text?.startsWith("(") === true;
  }

  #number(operandOf: (text: string) => number): number {
    return this.#isExpression ? evaluate(this.text(), operandOf) : operandOf(this.#text ?? "");
  }

  #bytesIn(text: string): number {
    const match = /^(0x[\da-f]+|\d+) *(?:([kmgtp])(ib|i|b)?|b)?$/i.exec(text);
    if (!match) return this.#isExpression ? Number(text) : Number.NaN;
    const [, digits, prefix, ending] = match;
    const base = (ending?.toLowerCase() === "ib") === (this.#kbBase === 1024) ? 1000 : 1024;
    return Number(digits) * base ** (prefix ? "kmgtp".indexOf(prefix.toLowerCase()) + 1 : 0);
  }

  decimal(min: number, max: number): number {
    const number = /^(\d+(\.\d*)?|\.\d+)$/.test(this.#text ?? "") ? Number(this.#text) : Number.NaN;
    return number >= min && number <= max ? number : this.expected(`a number from ${min} to ${max}`);
  }

  amount(): Amount {
    if (!this.#text?.endsWith("%")) return this.integer();
    const percent = /^\d+%$/.test(this.#text) ? Number.parseInt(this.#text, 10) : Number.NaN;
    return percent <= 100 ? { percent } : this.expected("a whole percentage up to 100%");
  }

  /** `bareUnit` is that of a number without one. As in fio, in an expression it is always microseconds. */
  milliseconds(bareUnit: "s" | "ms" | "us" = "s"): number {
    const scaleOf = (unit: string) => MILLISECONDS.get(unit.toLowerCase()) ?? Number.NaN;
    const inUnit = scaleOf(this.#isExpression ? "us" : "ms");
    const number = this.#number((text) => {
      const [, digits, unit] = /^(\d{1,12}(?:\.\d+)?) *([a-z]*)$/i.exec(text) ?? [];
      return Number(digits) * (scaleOf(unit || (this.#isExpression ? "us" : bareUnit)) / inUnit);
    });
    return number >= 0 && number < 2 ** 70 ? number * inUnit : this.expected("a time, such as 30, 500ms or 5m");
  }

  /** `LOW-HIGH` or `LOW:HIGH` in either order, or one value for both. */
  range(parse: (end: Value) => number): Range {
    const ends = this.split(/[-:](?![^(]*\))/);
    if (ends.length > 2) this.expected("one value or a range, such as 4k-64k");
    const numbers = ends.map(parse);
    return { min: Math.min(...numbers), max: Math.max(...numbers) };
  }

  /**
   * Reads `READ[,WRITE[,TRIM]]`. The last entry also applies to the directions after it, and an empty one keeps the
   * default.
   */
  perDirection<Parsed>(parse: (value: Value) => Parsed): ByDirection<Parsed | undefined> {
    this.text();
    const parts = this.split(",");
    if (parts.length > DIRECTIONS.length) this.expected("at most three values, for reads, writes and trims");
    const parsed = parts.map((part) => (part.isEmpty ? undefined : parse(part)));
    return byDirection((direction) => parsed[Math.min(DIRECTIONS.indexOf(direction), parsed.length - 1)]);
  }
}
