import { checkOptions, invalidArgument } from "@guestio/errors";
import type { GuestMemory } from "@guestio/guestmem";
import { toU64, unlessDamaged, VmiError } from "../errors.ts";
import { AddressSpace, checkLevels } from "../paging/address-space.ts";
import { type Build, Profile } from "../profile/profile.ts";
import type { MemoryImage } from "../sources/memory-image.ts";
import { isSource } from "../sources/source.ts";
import { type WalkOptions, walk } from "../walk/damage.ts";
import { findProcess } from "../walk/find-process.ts";
import { listEntries } from "../walk/list.ts";
import { readPointer } from "../walk/pointers.ts";
import { Kernel } from "./kernel.ts";
import { modulesOf, type WindowsModule } from "./module.ts";
import { WindowsObject } from "./object.ts";
import { PROCESS_STRUCTS, WindowsProcess } from "./process.ts";
import { findBuild, KernelSearch, type KernelSite } from "./search/kernel-search.ts";

export interface WindowsOptions {
  /** A translation root that maps the kernel, or a value of CR3. Default: searched for. */
  readonly root?: bigint | number | undefined;
  /** Default: searched for. */
  readonly kernelBase?: bigint | undefined;
  /** Default: 5 if a core's registers or the profile's kernel say so, and otherwise 4. */
  readonly levels?: 4 | 5 | undefined;
}

const MEMORY_STATE = {
  state: {
    struct: "_MI_SYSTEM_INFORMATION",
    optional: true,
    fields: { invalidPteMask: { optional: "Hardware.InvalidPteMask" } },
  },
} as const;
const HIGH_ADDRESS_BITS = 0x000f_ffff_0000_0000n;
const SYSTEM_PROCESS_ID = 4;

/** Zero for a build from before L1TF. */
function invalidPteMaskOf({ space, base }: KernelSite, profile: Profile): bigint {
  const field = profile.resolve(MEMORY_STATE).state?.fields.invalidPteMask;
  const [symbol, offset] = field ? ["MiState", field.offset] : ["MiInvalidPteMask", 0];
  if (!profile.hasSymbol(symbol)) return 0n;
  const mask = unlessDamaged(() => readPointer(space, base + profile.symbol(symbol) + BigInt(offset))) ?? 0n;
  return mask & HIGH_ADDRESS_BITS;
}

/** A 64-bit Windows in a guest's memory. */
export class Windows {
  readonly profile: Profile;
  readonly kernelBase: bigint;
  /** The kernel's addresses. Its `dropCache` covers every process's space too. */
  readonly space: AddressSpace;
  readonly #kernel: Kernel;

  private constructor(space: AddressSpace, kernelBase: bigint, profile: Profile) {
    this.profile = profile;
    this.kernelBase = kernelBase;
    this.space = space;
    this.#kernel = new Kernel(space, kernelBase, profile);
  }

  /** Finds the kernel, and checks that the profile is for its build. */
  static async open(
    source: GuestMemory | MemoryImage,
    profile: Profile,
    options: WindowsOptions = {},
  ): Promise<Windows> {
    checkOptions("Windows.open", options, ["root", "kernelBase", "levels"]);
    if (!isSource(source) || !(profile instanceof Profile)) {
      throw invalidArgument("Windows.open takes a GuestMemory or a MemoryImage, and a Profile");
    }
    const { levels } = options;
    if (levels !== undefined) checkLevels(levels);
    const root = options.root === undefined ? undefined : toU64("the root", options.root);
    const base = options.kernelBase === undefined ? undefined : toU64("the kernel's base", options.kernelBase);
    if (profile.build === undefined && base === undefined) {
      const problem = "metadata.windows.pdb needs a GUID of 32 hex digits, and a whole number as its age";
      throw new VmiError(
        "VMI_BAD_PROFILE",
        `${profile.name}: not a table of Windows, and Linux needs none: ${problem}`,
      );
    }
    if (profile.resolve(PROCESS_STRUCTS).process.fields.peb.size !== 8) {
      throw new VmiError("VMI_BAD_PROFILE", `${profile.name}: not a table of 64-bit Windows`);
    }
    const site = await new KernelSearch(source, profile, { root, base, levels }).run();
    const rules = { levels: site.space.levels, transition: true, invalidPteMask: invalidPteMaskOf(site, profile) };
    const windows = new Windows(new AddressSpace(site.space.memory, site.space.root, rules), site.base, profile);
    return root === undefined ? windows.#underSystemRoot() : windows;
  }

  /** Which profile a guest needs. Undefined if no kernel of Windows is found. */
  static async findBuild(source: GuestMemory | MemoryImage): Promise<Build | undefined> {
    if (!isSource(source)) throw invalidArgument("Windows.findBuild takes a GuestMemory or a MemoryImage");
    return findBuild(source);
  }

  /** In the kernel's order, which is that of their creation. */
  *processes(options: WalkOptions = {}): Generator<WindowsProcess, void> {
    const head = this.symbol("PsActiveProcessHead");
    const linksOffset = BigInt(this.profile.resolve(PROCESS_STRUCTS).process.fields.links.offset);
    for (const link of walk("the process list", options, (damage) => listEntries(this.space, head, damage))) {
      yield new WindowsProcess(this.#kernel, link - linksOffset);
    }
  }

  process(id: number, options: WalkOptions = {}): WindowsProcess | undefined {
    return findProcess(this.processes(options), id);
  }

  /** The kernel and its drivers, in the order in which they were loaded. */
  modules(options: WalkOptions = {}): Generator<WindowsModule, void> {
    return walk("the module list", options, (damage) => modulesOf(this.#kernel, damage));
  }

  /** The object whose body is at `address`. */
  objectAt(address: bigint): WindowsObject {
    return new WindowsObject(this.#kernel, toU64("the address", address));
  }

  /** The address of a symbol of the kernel. */
  symbol(name: string): bigint {
    return this.#kernel.symbol(name);
  }

  /** The root that a search finds may be freed when its process ends. That of System, the first process, never is. */
  #underSystemRoot(): Windows {
    const head = this.symbol("PsActiveProcessHead");
    const [system] = this.processes({ onDamage() {} });
    const better = unlessDamaged(() => {
      if (system?.id !== SYSTEM_PROCESS_ID) return undefined;
      const mapsAlike = (address: bigint) => system.space.translate(address) === this.space.translate(address);
      return mapsAlike(head) && mapsAlike(system.address) ? system.space : undefined;
    });
    return better ? new Windows(better, this.kernelBase, this.profile) : this;
  }
}
