import { hex } from "@guestio/errors";
import { PAGE_SIZE } from "@guestio/guestmem";
import { VmiError } from "../errors.ts";
import type { FieldsOf } from "../profile/declaration.ts";
import { corrupt, type DamageReport } from "../walk/damage.ts";
import type { GuestStruct } from "../walk/guest-struct.ts";
import { LinuxFile } from "./file.ts";
import type { Kernel } from "./kernel.ts";
import { mapleValues } from "./maple-tree.ts";

const STRUCTS = {
  memory: {
    struct: "mm_struct",
    fields: {
      tree: { optional: "mm_mt.ma_root" },
      list: { optional: "mmap" },
      heapStart: "start_brk",
      heapEnd: "brk",
      stack: "start_stack",
    },
  },
  area: {
    struct: "vm_area_struct",
    fields: {
      start: "vm_start",
      end: "vm_end",
      next: { optional: "vm_next" },
      memory: "vm_mm",
      flags: "vm_flags",
      operations: "vm_ops",
      page: "vm_pgoff",
      file: "vm_file",
      data: "vm_private_data",
      givenName: { optional: "anon_name" },
    },
  },
  operations: { struct: "vm_operations_struct", fields: { name: "name" } },
  special: { struct: "vm_special_mapping", fields: { name: "name" } },
  givenName: { struct: "anon_vma_name", optional: true, fields: { text: "name" } },
} as const;

type Area = GuestStruct<FieldsOf<typeof STRUCTS.area>>;

const MAX_LISTED_REGIONS = 2 ** 20;
const [VM_READ, VM_WRITE, VM_EXEC, VM_MAYSHARE] = [1n, 2n, 4n, 0x80n];

/** A `vm_area_struct`: one line of /proc/PID/maps. */
export class LinuxRegion {
  readonly address: bigint;
  readonly start: bigint;
  /** One past the last byte. */
  readonly end: bigint;
  readonly #kernel: Kernel;
  readonly #fields: Area;

  constructor(kernel: Kernel, address: bigint, memory: bigint) {
    this.#kernel = kernel;
    this.#fields = kernel.struct(kernel.profile.resolve(STRUCTS).area, address);
    this.address = address;
    this.start = this.#fields.get("start");
    this.end = this.#fields.get("end");
    if (this.#fields.get("memory") !== memory) throw corrupt(`the region at ${hex(address)} is not this process's`);
    if (this.start >= this.end || this.end > 1n << 63n) {
      throw corrupt(`the region at ${hex(address)} runs from ${hex(this.start)} to ${hex(this.end)}`);
    }
  }

  /** Such as "r-xp". The last letter is "s" for shared, or "p" for private. */
  get protection(): string {
    const flags = this.#fields.get("flags");
    const letter = (bit: bigint, set: string, clear = "-") => (flags & bit ? set : clear);
    return letter(VM_READ, "r") + letter(VM_WRITE, "w") + letter(VM_EXEC, "x") + letter(VM_MAYSHARE, "s", "p");
  }

  get file(): LinuxFile | undefined {
    const file = this.#fields.get("file");
    return file === 0n ? undefined : new LinuxFile(this.#kernel, file);
  }

  get fileOffset(): bigint | undefined {
    return this.file && this.#fields.get("page") * BigInt(PAGE_SIZE);
  }

  /** The path of its file, or a label such as "[heap]", "[stack]" or "[vdso]". */
  get name(): string | undefined {
    return this.file?.path ?? this.#specialName() ?? this.#anonymousName();
  }

  #specialName(): string | undefined {
    const kernel = this.#kernel;
    const { operations, special } = kernel.profile.resolve(STRUCTS);
    const pointer = this.#fields.get("operations");
    // Special mappings are the only ones whose operations can name them.
    if (pointer === 0n || kernel.struct(operations, pointer).get("name") === 0n) return undefined;
    return kernel.string(kernel.struct(special, this.#fields.get("data")).get("name"));
  }

  #anonymousName(): string | undefined {
    const kernel = this.#kernel;
    const structs = kernel.profile.resolve(STRUCTS);
    const memory = kernel.struct(structs.memory, this.#fields.get("memory"));
    if (this.start < memory.get("heapEnd") && this.end > memory.get("heapStart")) return "[heap]";
    if (this.start <= memory.get("stack") && this.end >= memory.get("stack")) return "[stack]";
    const given = this.#fields.get("givenName");
    if (!given || structs.givenName === undefined) return undefined;
    return `[anon:${kernel.string(given + BigInt(structs.givenName.fields.text.offset))}]`;
  }
}

/** Linux 6.0 links its regions in a list. */
function* listedAreas(kernel: Kernel, first: bigint, damage: DamageReport): Generator<bigint, void> {
  const { area } = kernel.profile.resolve(STRUCTS);
  const seen = new Set<bigint>();
  for (let address: bigint | undefined = first; address; ) {
    if (seen.has(address)) return damage.add(corrupt(`the region at ${hex(address)} is linked in a cycle`));
    if (seen.size === MAX_LISTED_REGIONS) return damage.add(corrupt(`it has more than ${MAX_LISTED_REGIONS} regions`));
    const current: bigint = address;
    seen.add(current);
    address = damage.attempt(() => kernel.struct(area, current).get("next"));
    if (address !== undefined) yield current;
  }
}

export function* regionsOf(kernel: Kernel, memory: bigint, damage: DamageReport): Generator<LinuxRegion, void> {
  const reader = kernel.profile.resolve(STRUCTS).memory;
  const field = (["tree", "list"] as const).find((name) => reader.fields[name] !== undefined);
  if (field === undefined) throw new VmiError("VMI_NOT_IN_PROFILE", `${kernel.profile.name} has no mm_struct.mm_mt`);
  const start = damage.attempt(() => kernel.struct(reader, memory).get(field)) ?? 0n;
  for (const address of (field === "tree" ? mapleValues : listedAreas)(kernel, start, damage)) {
    const region = damage.attempt(() => new LinuxRegion(kernel, address, memory));
    if (region) yield region;
  }
}
