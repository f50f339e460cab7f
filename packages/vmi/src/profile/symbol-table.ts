// Volatility 3's Intermediate Symbol Format. A table is untrusted, and each part is checked when it is used.
import { VmiError } from "../errors.ts";
import { MAX_ARRAY_DEPTH, MAX_STRUCT_SIZE, type ProfileField, ProfileTable } from "./table.ts";

const COMPOUND_KINDS: readonly unknown[] = ["struct", "union", "class"];

const isRecord = (value: unknown): value is Record<string, unknown> =>
  typeof value === "object" && value !== null && !Array.isArray(value);

/** What lies under `keys`, never taken from a prototype. */
export function member(value: unknown, ...keys: unknown[]): unknown {
  return keys.reduce<unknown>(
    (inner, key) => (isRecord(inner) && typeof key === "string" && Object.hasOwn(inner, key) ? inner[key] : undefined),
    value,
  );
}

export class SymbolTable extends ProfileTable {
  readonly #name: string;
  readonly #json: unknown;

  constructor(name: string, json: unknown) {
    super();
    this.#name = name;
    this.#json = json;
    const absent = ["base_types", "user_types", "symbols"].find((part) => !isRecord(member(json, part)));
    if (absent !== undefined) throw this.#bad(`not a Volatility 3 symbol table: it has no "${absent}"`);
  }

  structSize(struct: string): number | undefined {
    const definition = member(this.#json, "user_types", struct);
    return definition === undefined ? undefined : this.#count(`the size of ${struct}`, member(definition, "size"));
  }

  field(struct: string, path: string): ProfileField | undefined {
    const name = `${struct}.${path}`;
    let type: unknown = { kind: "struct", name: struct };
    let offset = 0;
    for (const step of path.split(".")) {
      if (!COMPOUND_KINDS.includes(member(type, "kind"))) return undefined;
      const field = member(this.#json, "user_types", member(type, "name"), "fields", step);
      if (field === undefined) return undefined;
      offset += this.#count(`the offset of ${name}`, member(field, "offset"));
      type = member(field, "type");
    }
    const isBitField = member(type, "kind") === "bitfield";
    const size = this.#sizeOf(name, isBitField ? member(type, "type") : type);
    this.#count(`the end of ${name}`, offset + size);
    if (!isBitField) return { name, offset, size, bits: undefined };
    const position = this.#count(`the first bit of ${name}`, member(type, "bit_position"), size * 8);
    const length = this.#count(`the bit length of ${name}`, member(type, "bit_length"), size * 8 - position);
    return { name, offset, size, bits: { position, length } };
  }

  symbol(name: string): bigint | undefined {
    const symbol = member(this.#json, "symbols", name);
    if (symbol === undefined) return undefined;
    const address = member(symbol, "address");
    if (typeof address === "string" && /^\d{1,20}$/.test(address) && BigInt(address) < 1n << 64n) {
      return BigInt(address);
    }
    return BigInt(this.#count(`the address of ${name}`, address, Number.MAX_SAFE_INTEGER));
  }

  #sizeOf(field: string, type: unknown, depth = 0): number {
    const kind = member(type, "kind");
    const what = `the size of ${field}`;
    if (kind === "array") {
      if (depth === MAX_ARRAY_DEPTH) throw this.#bad(`${field} has more than ${MAX_ARRAY_DEPTH} dimensions`);
      const elementSize = this.#sizeOf(field, member(type, "subtype"), depth + 1);
      return this.#count(what, this.#count(`the length of ${field}`, member(type, "count")) * elementSize);
    }
    const section = COMPOUND_KINDS.includes(kind) ? "user_types" : kind === "enum" ? "enums" : "base_types";
    const name = kind === "pointer" ? (member(type, "base") ?? "pointer") : member(type, "name");
    return this.#count(what, member(this.#json, section, name, "size"));
  }

  #count(what: string, value: unknown, limit = MAX_STRUCT_SIZE): number {
    if (typeof value === "number" && Number.isInteger(value) && value >= 0 && value <= limit) return value;
    const found = typeof value === "number" ? value : value === undefined ? "missing" : `of type ${typeof value}`;
    throw this.#bad(`${what} must be a whole number from 0 to ${limit}, but is ${found}`);
  }

  #bad(problem: string): VmiError {
    return new VmiError("VMI_BAD_PROFILE", `${this.#name}: ${problem}`);
  }
}
