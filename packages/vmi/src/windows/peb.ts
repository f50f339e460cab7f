import { field, struct, u32le } from "@guestio/layout";
import type { AddressSpace } from "../paging/address-space.ts";
import type { Profile } from "../profile/profile.ts";
import { readPointer } from "../walk/pointers.ts";
import { readText, unicodeString, unicodeString32 } from "./values.ts";

export type Architecture = "x64" | "x86";

const NATIVE = {
  peb: { struct: "_PEB", fields: { parameters: "ProcessParameters" } },
  parameters: {
    struct: "_RTL_USER_PROCESS_PARAMETERS",
    fields: { imagePath: "ImagePathName", commandLine: "CommandLine" },
  },
} as const;

// Not every table has the 32-bit PEB, and none its parameters. Programs depend on both, so neither moves.
const peb32 = struct("PEB32", { parameters: field(u32le, { offset: 0x10 }) });
const OFFSETS_32 = { imagePath: 0x38n, commandLine: 0x40n };

/** A process environment block. It lies in user memory, so the process may have written anything in it. */
export class Peb {
  readonly address: bigint;
  readonly architecture: Architecture;
  readonly #space: AddressSpace;
  readonly #profile: Profile;

  constructor(space: AddressSpace, profile: Profile, address: bigint, architecture: Architecture) {
    this.address = address;
    this.architecture = architecture;
    this.#space = space;
    this.#profile = profile;
  }

  get commandLine(): string | undefined {
    return this.#parameter("commandLine");
  }

  get imagePath(): string | undefined {
    return this.#parameter("imagePath");
  }

  /** Undefined while the process has no parameters yet. */
  #parameter(name: "imagePath" | "commandLine"): string | undefined {
    const space = this.#space;
    if (this.architecture === "x86") {
      const parameters = BigInt(peb32.read(space, this.address).parameters);
      if (parameters === 0n) return undefined;
      const { length, buffer } = unicodeString32.read(space, parameters + OFFSETS_32[name]);
      return readText(space, { length, buffer: BigInt(buffer) });
    }
    const structs = this.#profile.resolve(NATIVE);
    const parameters = readPointer(space, this.address + BigInt(structs.peb.fields.parameters.offset));
    if (parameters === 0n) return undefined;
    return readText(space, unicodeString.read(space, parameters + BigInt(structs.parameters.fields[name].offset)));
  }
}
