import { unlessDamaged } from "../errors.ts";
import type { AddressSpace } from "../paging/address-space.ts";
import { type FieldSet, type IfPresent, StructCopy, type StructReader } from "../profile/struct-reader.ts";

/** A struct that is taken in one read. If a page of it is missing, the fields on its other page can still be had. */
export class GuestStruct<Fields extends FieldSet> {
  readonly #reader: StructReader<Fields>;
  readonly #space: AddressSpace;
  readonly #address: bigint;
  readonly #whole: StructCopy<Fields> | undefined;

  constructor(reader: StructReader<Fields>, space: AddressSpace, address: bigint) {
    this.#reader = reader;
    this.#space = space;
    this.#address = address;
    this.#whole = unlessDamaged(() => reader.read(space, address));
  }

  get<Name extends keyof Fields & string>(name: Name): IfPresent<Fields[Name], bigint> {
    return this.#holding(name).get(name);
  }

  bytes<Name extends keyof Fields & string>(name: Name): IfPresent<Fields[Name], Uint8Array> {
    return this.#holding(name).bytes(name);
  }

  /** Where a field lies in the guest. */
  addressOf<Name extends keyof Fields & string>(name: Name): IfPresent<Fields[Name], bigint> {
    const field = this.#reader.fields[name];
    return (field && this.#address + BigInt(field.offset)) as IfPresent<Fields[Name], bigint>;
  }

  #holding(name: keyof Fields): StructCopy<Fields> {
    if (this.#whole) return this.#whole;
    const { offset = 0, size = 0 } = this.#reader.fields[name] ?? {};
    const bytes = new Uint8Array(offset + size);
    this.#space.readAt(this.#address + BigInt(offset), bytes.subarray(offset));
    return new StructCopy(this.#reader.fields, bytes);
  }
}
