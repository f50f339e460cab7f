import type { FieldsOf } from "../profile/declaration.ts";
import type { DamageReport } from "../walk/damage.ts";
import { GuestStruct } from "../walk/guest-struct.ts";
import { listEntries } from "../walk/list.ts";
import type { Kernel } from "./kernel.ts";
import { readString } from "./values.ts";

const STRUCTS = {
  entry: {
    struct: ["_KLDR_DATA_TABLE_ENTRY", "_LDR_DATA_TABLE_ENTRY"],
    fields: {
      links: "InLoadOrderLinks",
      base: "DllBase",
      size: "SizeOfImage",
      path: "FullDllName",
      name: "BaseDllName",
    },
  },
} as const;

/** The kernel, or one of its drivers. */
export class WindowsModule {
  /** Of its entry in the loader's list. */
  readonly address: bigint;
  readonly #kernel: Kernel;
  readonly #fields: GuestStruct<FieldsOf<typeof STRUCTS.entry>>;

  constructor(kernel: Kernel, address: bigint) {
    this.address = address;
    this.#kernel = kernel;
    this.#fields = new GuestStruct(kernel.profile.resolve(STRUCTS).entry, kernel.space, address);
  }

  get name(): string {
    return readString(this.#kernel.space, this.#fields.addressOf("name"));
  }

  get path(): string {
    return readString(this.#kernel.space, this.#fields.addressOf("path"));
  }

  get base(): bigint {
    return this.#fields.get("base");
  }

  get size(): number {
    return Number(this.#fields.get("size"));
  }
}

export function* modulesOf(kernel: Kernel, damage: DamageReport): Generator<WindowsModule, void> {
  const linksOffset = BigInt(kernel.profile.resolve(STRUCTS).entry.fields.links.offset);
  for (const link of listEntries(kernel.space, kernel.symbol("PsLoadedModuleList"), damage)) {
    yield new WindowsModule(kernel, link - linksOffset);
  }
}
