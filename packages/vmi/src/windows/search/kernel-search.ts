import { hex } from "@guestio/errors";
import { backedRuns, type GuestMemory } from "@guestio/guestmem";
import { unlessDamaged, VmiError } from "../../errors.ts";
import { AddressSpace } from "../../paging/address-space.ts";
import type { Build, Profile } from "../../profile/profile.ts";
import { levelsOf } from "../../sources/cpu-state.ts";
import { MemoryImage } from "../../sources/memory-image.ts";
import { mayBeSplit } from "../../sources/raw.ts";
import { BACKWARD, FORWARD } from "../list.ts";
import { isKernelAddress, readPointer } from "../pointers.ts";
import { buildAt } from "./build-id.ts";
import { ImageFinder } from "./images.ts";
import { selfMappedPages } from "./roots.ts";

const KERNEL_PDB = /^nt(krnlmp|oskrnl|krla57|krpamp|krnlpa)\.pdb$/i;
const FIVE_LEVEL_PDB = "ntkrla57.pdb";
/** A doubtful kernel may be left from an earlier boot. A better one is sought for this long, and not in all of RAM. */
const SEARCH_AFTER_DOUBT = 2 ** 30;
const MAX_KNOWN_BASES = 16;

export interface KernelHints {
  readonly root: bigint | undefined;
  readonly base: bigint | undefined;
  readonly levels: 4 | 5 | undefined;
}

export interface KernelSite {
  readonly space: AddressSpace;
  readonly base: bigint;
}

/** One search for a root under which the profile's kernel is mapped and running. */
export class KernelSearch {
  readonly #image: MemoryImage | undefined;
  readonly #memory: GuestMemory;
  readonly #profile: Profile;
  readonly #hints: KernelHints;
  readonly #headOffset: bigint;
  readonly #finder: ImageFinder;
  /** Where the right build was seen. A KPTI user root may map its header and not its data. */
  readonly #knownBases = new Set<bigint>();
  /** The right build, with a process list whose ends are both damaged. */
  #damaged: KernelSite | undefined;
  #otherBuild: Build | undefined;
  #rootsTried = 0;

  constructor(source: GuestMemory | MemoryImage, profile: Profile, hints: KernelHints) {
    this.#image = source instanceof MemoryImage ? source : undefined;
    this.#memory = source instanceof MemoryImage ? source.memory : source;
    this.#profile = profile;
    this.#hints = hints;
    this.#headOffset = profile.symbol("PsActiveProcessHead");
    this.#finder = new ImageFinder(this.#memory);
  }

  async run(): Promise<KernelSite> {
    for await (const space of this.#spaces()) {
      this.#rootsTried++;
      for (const base of this.#basesIn(space)) if (this.#runsAt(space, base)) return { space, base };
      if (this.#finder.isExhausted) break;
    }
    if (this.#damaged) return this.#damaged;
    throw this.#failure();
  }

  async *#spaces(): AsyncGenerator<AddressSpace> {
    const { root, levels: stated } = this.#hints;
    const cpus = this.#image?.cpus ?? [];
    const hasFive = cpus.some((cpu) => levelsOf(cpu) === 5) || this.#profile.build?.pdb === FIVE_LEVEL_PDB;
    const levels = stated ?? (hasFive ? 5 : 4);
    const spaceOf = (cr3: number | bigint) => new AddressSpace(this.#memory, cr3, { levels, transition: true });
    if (root !== undefined) return yield spaceOf(root);
    yield* cpus.map(({ cr3 }) => spaceOf(cr3));
    let limit = Number.POSITIVE_INFINITY;
    const runs = this.#image?.storedRuns() ?? backedRuns(this.#memory);
    for await (const { roots, searched } of selfMappedPages(this.#memory, runs)) {
      yield* roots.map(spaceOf);
      if (this.#damaged || this.#otherBuild) limit = Math.min(limit, searched + SEARCH_AFTER_DOUBT);
      if (searched >= limit) return;
    }
  }

  *#basesIn(space: AddressSpace): Generator<bigint, void> {
    if (this.#hints.base !== undefined) return yield this.#hints.base;
    yield* [...this.#knownBases];
    yield* this.#finder.basesIn(space);
  }

  #runsAt(space: AddressSpace, base: bigint): boolean {
    const build = buildAt(space, base);
    const wanted = this.#profile.build;
    const isStated = base === this.#hints.base;
    // The user's word counts where the header is missing, but not against it.
    if (build === undefined && !isStated) return false;
    if (build !== undefined && wanted !== undefined && build.id !== wanted.id) {
      if (isStated || KERNEL_PDB.test(build.pdb) || build.pdb === wanted.pdb) this.#otherBuild ??= build;
      return false;
    }
    if (this.#knownBases.size < MAX_KNOWN_BASES) this.#knownBases.add(base);
    // The kernel's file may be mapped as well, but only the running copy has processes.
    const head = base + this.#headOffset;
    const follow = (entry: bigint, direction: bigint) =>
      unlessDamaged(() => readPointer(space, entry + direction)) ?? 0n;
    const [first, last] = [follow(head, FORWARD), follow(head, BACKWARD)];
    if (!isKernelAddress(first) && !isKernelAddress(last)) return false;
    if (follow(first, BACKWARD) === head || follow(last, FORWARD) === head) return true;
    if (build !== undefined || this.#hints.root !== undefined) this.#damaged ??= { space, base };
    return false;
  }

  #failure(): VmiError {
    const { name, size } = this.#memory;
    const other = this.#otherBuild;
    if (other !== undefined && this.#knownBases.size === 0) {
      const problem = `${this.#profile.name} is for build ${this.#profile.build?.id}`;
      return new VmiError("VMI_WRONG_PROFILE", `${problem}, but ${name} needs the table of ${other.pdb} ${other.id}`);
    }
    const mayBeRamFile = this.#image?.format === "raw" && mayBeSplit(size) && backedRuns(this.#memory).length === 1;
    const advice = mayBeRamFile ? "; if this is QEMU's RAM file, state its machine" : "";
    return new VmiError("VMI_NO_KERNEL", `${name}: found no running Windows kernel: ${this.#reason()}${advice}`);
  }

  #reason(): string {
    const { root } = this.#hints;
    const [base] = this.#knownBases;
    const roots = root === undefined ? `any of ${this.#rootsTried} roots` : `the root ${hex(root)}`;
    if (this.#rootsTried === 0) return "no page table root maps itself";
    if (base !== undefined) return `the kernel at ${hex(base)} has no process list under ${roots}`;
    if (this.#finder.isExhausted) return "the page tables map too much to search, so state the kernel's base";
    return `no kernel image is mapped under ${roots}`;
  }
}
