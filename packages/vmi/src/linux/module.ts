import { VmiError } from "../errors.ts";
import type { FieldsOf } from "../profile/declaration.ts";
import { corrupt, type DamageReport } from "../walk/damage.ts";
import type { GuestStruct } from "../walk/guest-struct.ts";
import { listEntries } from "../walk/list.ts";
import { type Kernel, textOf } from "./kernel.ts";

const STRUCTS = {
  module: {
    struct: "module",
    // From Linux 6.4 a module has an array of parts, with its code first. Before, it has one part and one to start with.
    fields: {
      state: "state",
      list: "list",
      name: "name",
      parts: ["mem", "core_layout"],
      initSize: { optional: "init_layout.size" },
    },
  },
  part: { struct: ["module_memory", "module_layout"], fields: { base: "base", size: "size" } },
} as const;

const STATES = ["live", "loading", "unloading", "unformed"] as const;
const MAX_PARTS = 32;

/** A module that is loaded: one line of /proc/modules. */
export class LinuxModule {
  /** Of its `struct module`. */
  readonly address: bigint;
  readonly #kernel: Kernel;
  #struct: GuestStruct<FieldsOf<typeof STRUCTS.module>> | undefined;

  constructor(kernel: Kernel, address: bigint) {
    this.address = address;
    this.#kernel = kernel;
  }

  get name(): string {
    return textOf(this.#fields.bytes("name"));
  }

  get state(): (typeof STATES)[number] {
    const stored = this.#fields.get("state");
    const state = STATES[Number(stored)];
    if (state === undefined) throw corrupt(`${stored} is not the state of a module`);
    return state;
  }

  /** Where its code starts. */
  get base(): bigint {
    return this.#part(0).get("base");
  }

  /** The bytes of all its parts, which need not lie together. */
  get size(): number {
    const { module, part } = this.#kernel.profile.resolve(STRUCTS);
    const count = module.fields.parts.size / part.size;
    if (!(count <= MAX_PARTS)) throw new VmiError("VMI_BAD_PROFILE", `${module.fields.parts.name} has ${count} parts`);
    let size = this.#fields.get("initSize") ?? 0n;
    for (let index = 0; index < count; index++) size += this.#part(index).get("size");
    return Number(size);
  }

  #part(index: number) {
    const { part } = this.#kernel.profile.resolve(STRUCTS);
    return this.#kernel.struct(part, this.#fields.addressOf("parts") + BigInt(index * part.size));
  }

  get #fields() {
    this.#struct ??= this.#kernel.struct(this.#kernel.profile.resolve(STRUCTS).module, this.address);
    return this.#struct;
  }
}

export function* modulesOf(kernel: Kernel, damage: DamageReport): Generator<LinuxModule, void> {
  // A kernel without CONFIG_MODULES has no list.
  if (!kernel.profile.hasSymbol("modules")) return;
  const listOffset = BigInt(kernel.profile.resolve(STRUCTS).module.fields.list.offset);
  for (const link of listEntries(kernel.space, kernel.profile.symbol("modules"), damage)) {
    yield new LinuxModule(kernel, link - listOffset);
  }
}
