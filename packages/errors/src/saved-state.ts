import { GuestioError } from "./guestio-error.ts";
import { printable } from "./printable.ts";

/** What a `save` method gives: plain data that survives `JSON.stringify`. Its other keys are its owner's business. */
export interface SavedState {
  readonly kind: string;
  readonly version: number;
  readonly [key: string]: unknown;
}

type Key = string | number;

const MAX_SHOWN_LENGTH = 60;

function show(value: unknown): string {
  if (typeof value === "object" && value !== null) return Array.isArray(value) ? "a list" : "an object";
  const text = typeof value === "string" ? JSON.stringify(value) : String(value);
  return printable(text.length > MAX_SHOWN_LENGTH ? `${text.slice(0, MAX_SHOWN_LENGTH)}...` : text);
}

/** Reads one object or list of a saved state, which may be anything. What does not fit throws `BAD_STATE`. */
export class StateReader {
  readonly #kind: string;
  readonly #path: string;
  readonly #fields: Record<Key, unknown>;

  private constructor(kind: string, path: string, fields: object) {
    this.#kind = kind;
    this.#path = path;
    this.#fields = fields as Record<Key, unknown>;
  }

  static open(state: unknown, kind: string, version: number): StateReader {
    const isObject = typeof state === "object" && state !== null;
    const reader = new StateReader(kind, "", isObject ? state : {});
    if (!isObject) throw reader.error(`the state must be an object, not ${show(state)}`);
    reader.expect("kind", kind);
    reader.expect("version", version);
    return reader;
  }

  error(problem: string): GuestioError<"BAD_STATE"> {
    return new GuestioError("BAD_STATE", `cannot restore ${this.#kind}: ${problem}`);
  }

  /** A field that someone else checks. */
  unchecked(key: Key): unknown {
    return this.#fields[key];
  }

  /** Checks that a field has the same value in the state as in the object that is being restored. */
  expect(key: Key, actual: string | number | boolean): void {
    if (this.#fields[key] === actual) return;
    throw this.error(`${this.#nameOf(key)} is ${show(this.#fields[key])} in the state, but ${show(actual)} here`);
  }

  integer(key: Key, max: number): number {
    const value = this.#fields[key];
    if (typeof value === "number" && Number.isInteger(value) && value >= 0 && value <= max) return value;
    throw this.#wrong(key, `an integer from 0 to ${max}`);
  }

  /** An integer that has no bit outside `mask`, which has at most 31. */
  flags(key: Key, mask: number): number {
    const value = this.integer(key, mask);
    if ((value & ~mask) === 0) return value;
    throw this.#wrong(key, `some of the bits 0x${mask.toString(16)}`);
  }

  boolean(key: Key): boolean {
    const value = this.#fields[key];
    if (typeof value === "boolean") return value;
    throw this.#wrong(key, "true or false");
  }

  choice<Name extends string>(key: Key, names: readonly Name[]): Name {
    const name = names.find((each) => each === this.#fields[key]);
    if (name !== undefined) return name;
    throw this.#wrong(key, `one of ${names.join(", ")}`);
  }

  /** Reads a 64-bit integer. JSON has none, so it is stored as `hex` writes it. */
  u64(key: Key): bigint {
    const value = this.#fields[key];
    if (typeof value === "string" && /^0x[\da-f]{1,16}$/.test(value)) return BigInt(value);
    throw this.#wrong(key, "64 bits in hexadecimal");
  }

  bytes(key: Key, length: number): Uint8Array {
    const value = this.#fields[key];
    const isHex = typeof value === "string" && value.length === 2 * length && !/[^\da-f]/.test(value);
    if (isHex) return Buffer.from(value, "hex");
    throw this.#wrong(key, `${length} bytes in hexadecimal`);
  }

  object(key: Key): StateReader {
    const value = this.#fields[key];
    if (typeof value !== "object" || value === null) throw this.#wrong(key, "an object");
    return new StateReader(this.#kind, this.#nameOf(key), value);
  }

  list<Item>(key: Key, min: number, max: number, read: (list: StateReader, index: number) => Item): Item[] {
    const value = this.#fields[key];
    if (!Array.isArray(value)) throw this.#wrong(key, "a list");
    if (value.length < min || value.length > max) {
      const wanted = min === max ? max : `${min} to ${max}`;
      throw this.error(`${this.#nameOf(key)} must have a length of ${wanted}, not ${value.length}`);
    }
    const list = this.object(key);
    return Array.from(value, (_, index) => read(list, index));
  }

  #nameOf(key: Key): string {
    if (typeof key === "number") return `${this.#path}[${key}]`;
    return this.#path === "" ? key : `${this.#path}.${key}`;
  }

  #wrong(key: Key, wanted: string): GuestioError<"BAD_STATE"> {
    return this.error(`${this.#nameOf(key)} must be ${wanted}, not ${show(this.#fields[key])}`);
  }
}
