import { didYouMean, invalidArgument } from "@guestio/errors";
import type { Memory } from "@guestio/layout";
import { VmiError } from "../errors.ts";
import type { ProfileField } from "./table.ts";

/** Fields by the names that a module gave them. An optional one that the profile lacks is undefined. */
export type FieldSet = Readonly<Record<string, ProfileField | undefined>>;

/** `Value`, or also undefined if the field is optional. */
export type IfPresent<Field, Value> = Field extends undefined ? undefined : Value;

function bytesIn(bytes: Uint8Array, { name, offset, size }: ProfileField): Uint8Array {
  if (offset >= 0 && offset + size <= bytes.length) return bytes.subarray(offset, offset + size);
  throw new VmiError("VMI_BAD_FIELD", `${name} ends at byte ${offset + size}, but only ${bytes.length} were read`);
}

function integerIn(bytes: Uint8Array, field: ProfileField): bigint {
  const { name, size, bits } = field;
  if (size > 8) throw new VmiError("VMI_BAD_FIELD", `${name} has ${size} bytes, and an integer at most 8`);
  const stored = bytesIn(bytes, field);
  let [low, high] = [0, 0];
  for (let index = size - 1; index >= 4; index--) high = high * 256 + (stored[index] ?? 0);
  for (let index = Math.min(size, 4) - 1; index >= 0; index--) low = low * 256 + (stored[index] ?? 0);
  const value = high === 0 ? BigInt(low) : (BigInt(high) << 32n) | BigInt(low);
  return bits === undefined ? value : BigInt.asUintN(bits.length, value >> BigInt(bits.position));
}

/** A struct as one read found it. */
export class StructCopy<Fields extends FieldSet = FieldSet> {
  readonly #fields: Fields;
  readonly #bytes: Uint8Array;

  constructor(fields: Fields, bytes: Uint8Array) {
    this.#fields = fields;
    this.#bytes = bytes;
  }

  /** A field of up to 8 bytes, little-endian and zero-extended: a declared one by name, or any from `profile.field`. */
  get<Name extends keyof Fields & string>(field: Name): IfPresent<Fields[Name], bigint>;
  get(field: ProfileField): bigint;
  get(wanted: string | ProfileField): bigint | undefined {
    const field = this.#find(wanted);
    return field && integerIn(this.#bytes, field);
  }

  /** A field of any size. */
  bytes<Name extends keyof Fields & string>(field: Name): IfPresent<Fields[Name], Uint8Array>;
  bytes(field: ProfileField): Uint8Array;
  bytes(wanted: string | ProfileField): Uint8Array | undefined {
    const field = this.#find(wanted);
    return field && Uint8Array.from(bytesIn(this.#bytes, field));
  }

  #find(wanted: string | ProfileField): ProfileField | undefined {
    if (typeof wanted !== "string") return wanted;
    if (Object.hasOwn(this.#fields, wanted)) return this.#fields[wanted];
    throw invalidArgument(`no field was declared as "${wanted}"${didYouMean(wanted, Object.keys(this.#fields))}`);
  }
}

/** Reads the declared fields of one struct. */
export class StructReader<Fields extends FieldSet = FieldSet> {
  readonly name: string;
  /** Of the whole struct. */
  readonly size: number;
  /** The bytes that a read takes: up to the end of the last declared field. */
  readonly readSize: number;
  readonly fields: Fields;

  constructor(name: string, size: number, fields: Fields) {
    this.name = name;
    this.size = size;
    this.fields = fields;
    this.readSize = Math.max(0, ...Object.values(fields).map((field) => (field ? field.offset + field.size : 0)));
  }

  /** One `readAt`: of an `AddressSpace` for a virtual address, or of a `GuestMemory` for a physical one. */
  read<Address extends number | bigint>(memory: Memory<Address>, address: NoInfer<Address>): StructCopy<Fields> {
    const bytes = new Uint8Array(this.readSize);
    memory.readAt(address, bytes);
    return new StructCopy(this.fields, bytes);
  }
}
