import { u8 } from "@guestio/layout";
import type { AddressSpace } from "../paging/address-space.ts";
import type { Profile } from "../profile/profile.ts";
import { corrupt } from "../walk/damage.ts";
import { kernelPointer, POINTER_SIZE, readPointer } from "../walk/pointers.ts";
import { readString } from "./values.ts";

const STRUCTS = { type: { struct: "_OBJECT_TYPE", fields: { name: "Name" } } } as const;

/** The longest name of a real type has about thirty characters. */
const MAX_TYPE_NAME_LENGTH = 256;

/** What every object needs of the kernel that it lives in. */
export class Kernel {
  readonly space: AddressSpace;
  readonly base: bigint;
  readonly profile: Profile;
  // Neither changes once the kernel has set it.
  readonly #typeNames = new Map<number, string>();
  #cookie: number | undefined;

  constructor(space: AddressSpace, base: bigint, profile: Profile) {
    this.space = space;
    this.base = base;
    this.profile = profile;
  }

  symbol(name: string): bigint {
    return this.base + this.profile.symbol(name);
  }

  /** From Windows 10, the index in a header is scrambled with a secret and the header's address. */
  typeIndex(header: bigint, stored: number): number {
    if (this.#cookie === undefined && !this.profile.hasSymbol("ObHeaderCookie")) return stored;
    this.#cookie ??= u8.read(this.space, this.symbol("ObHeaderCookie"));
    return stored ^ this.#cookie ^ Number((header >> 8n) & 0xffn);
  }

  typeName(index: number): string {
    let name = this.#typeNames.get(index);
    if (name === undefined) {
      const slot = this.symbol("ObTypeIndexTable") + BigInt(index * POINTER_SIZE);
      const type = kernelPointer(`object type ${index}`, readPointer(this.space, slot));
      name = readString(this.space, type + BigInt(this.profile.resolve(STRUCTS).type.fields.name.offset));
      if (name.length > MAX_TYPE_NAME_LENGTH) throw corrupt(`object type ${index} has a name of ${name.length} units`);
      this.#typeNames.set(index, name);
    }
    return name;
  }
}
