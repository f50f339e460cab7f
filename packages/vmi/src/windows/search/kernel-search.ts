import { hex } from "@guestio/errors";
import type { GuestMemory } from "@guestio/guestmem";
import { unlessDamaged, VmiError } from "../../errors.ts";
import { AddressSpace } from "../../paging/address-space.ts";
import type { Build, Profile } from "../../profile/profile.ts";
import { levelsOf } from "../../sources/cpu-state.ts";
import { searchPages } from "../../sources/physical.ts";
import { adviceOnLayout, cpusOf, memoryOf, runsOf, type Source } from "../../sources/source.ts";
import { BACKWARD, FORWARD } from "../../walk/list.ts";
import { isKernelAddress, readPointer } from "../../walk/pointers.ts";
import { buildAt } from "./build-id.ts";
import { ImageFinder } from "./images.ts";
import { mapsItself } from "./roots.ts";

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

const levelsIn = (source: Source) => (cpusOf(source).some((cpu) => levelsOf(cpu) === 5) ? 5 : 4);

/** The spaces of a core's processors, and then that of each page which maps itself. */
async function* likelySpaces(source: Source, levels: 4 | 5, hasDoubt: () => boolean): AsyncGenerator<AddressSpace> {
  const memory = memoryOf(source);
  const spaceOf = (cr3: number | bigint) => new AddressSpace(memory, cr3, { levels, transition: true });
  yield* cpusOf(source).map(({ cr3 }) => spaceOf(cr3));
  let limit = Number.POSITIVE_INFINITY;
  for await (const { pages, searched } of searchPages(memory, runsOf(source), mapsItself)) {
    yield* pages.map(spaceOf);
    if (hasDoubt()) limit = Math.min(limit, searched + SEARCH_AFTER_DOUBT);
    if (searched >= limit) return;
  }
}

/** The build of the first kernel that is mapped. Without a profile, nothing shows that this one is running. */
export async function findBuild(source: Source): Promise<Build | undefined> {
  const finder = new ImageFinder(memoryOf(source));
  for await (const space of likelySpaces(source, levelsIn(source), () => false)) {
    for (const base of finder.basesIn(space)) {
      const build = buildAt(space, base);
      if (build !== undefined && KERNEL_PDB.test(build.pdb)) return build;
    }
    if (finder.isExhausted) break;
  }
  return undefined;
}

/** One search for a root under which the profile's kernel is mapped and running. */
export class KernelSearch {
  readonly #source: Source;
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

  constructor(source: Source, profile: Profile, hints: KernelHints) {
    this.#source = source;
    this.#memory = memoryOf(source);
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
    const levels = stated ?? (this.#profile.build?.pdb === FIVE_LEVEL_PDB ? 5 : levelsIn(this.#source));
    if (root !== undefined) return yield new AddressSpace(this.#memory, root, { levels, transition: true });
    yield* likelySpaces(this.#source, levels, () => Boolean(this.#damaged || this.#otherBuild));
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
    const { name } = this.#memory;
    const other = this.#otherBuild;
    if (other !== undefined && this.#knownBases.size === 0) {
      const problem = `${this.#profile.name} is for build ${this.#profile.build?.id}`;
      return new VmiError("VMI_WRONG_PROFILE", `${problem}, but ${name} needs the table of ${other.pdb} ${other.id}`);
    }
    const advice = adviceOnLayout(this.#source);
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
