import { checkOptions, invalidArgument } from "@guestio/errors";
import type { GuestMemory } from "@guestio/guestmem";
import { toU64, VmiError } from "../errors.ts";
import type { AddressSpace } from "../paging/address-space.ts";
import { Profile } from "../profile/profile.ts";
import type { MemoryImage } from "../sources/memory-image.ts";
import { isSource } from "../sources/source.ts";
import { type WalkOptions, walk } from "../walk/damage.ts";
import { findProcess } from "../walk/find-process.ts";
import { listEntries } from "../walk/list.ts";
import { Kernel, textOf } from "./kernel.ts";
import { type LinuxModule, modulesOf } from "./module.ts";
import { LinuxProcess } from "./process.ts";
import { KernelSearch, type KernelSite } from "./search/kernel-search.ts";
import { BtfTable, MAX_BTF_SIZE } from "./tables/btf.ts";
import { TASK_STRUCTS } from "./thread.ts";

export interface LinuxOptions {
  /** A translation root, or a value of CR3, whose kernel is taken to be running. Default: searched for. */
  readonly root?: bigint | number | undefined;
}

const NAMES = {
  namespace: { struct: "uts_namespace", fields: { hostname: "name.nodename", version: "name.version" } },
} as const;

function profileOf({ space, image, note, symbols }: KernelSite): Profile {
  const name = `Linux ${note.release}`;
  const bad = (problem: string) => new VmiError("VMI_BAD_PROFILE", `${space.memory.name}: ${name} ${problem}`);
  const [start, end] = [symbols("__start_BTF"), symbols("__stop_BTF")];
  if (start === undefined || end === undefined)
    throw bad("carries no types: it was built without CONFIG_DEBUG_INFO_BTF");
  if (end < start || end - start > MAX_BTF_SIZE)
    throw bad(`has ${end - start} bytes of BTF, and not up to ${MAX_BTF_SIZE}`);
  const btf = Buffer.alloc(Number(end - start));
  image.readAt(start, btf);
  return new Profile(new BtfTable(name, btf, symbols), name);
}

/** An x86-64 Linux, from 6.0, in a guest's memory. */
export class Linux {
  /** The kernel's own types and symbols. */
  readonly profile: Profile;
  /** As `uname -r` prints it. */
  readonly release: string;
  /** In hex, as debuginfod takes it. */
  readonly buildId: string | undefined;
  /** Where the kernel's code starts. */
  readonly kernelBase: bigint;
  /** The kernel's addresses. Its `dropCache` covers every process's space too. */
  readonly space: AddressSpace;
  readonly #kernel: Kernel;

  private constructor(site: KernelSite) {
    this.profile = profileOf(site);
    this.release = site.note.release;
    this.buildId = site.note.value("BUILD-ID");
    this.kernelBase = site.image.base;
    this.space = site.space;
    this.#kernel = new Kernel(site.space, this.profile);
  }

  /** Finds the running kernel, and reads its symbols and types from the memory itself. */
  static async open(source: GuestMemory | MemoryImage, options: LinuxOptions = {}): Promise<Linux> {
    checkOptions("Linux.open", options, ["root"]);
    if (!isSource(source)) throw invalidArgument("Linux.open takes a GuestMemory or a MemoryImage");
    const root = options.root === undefined ? undefined : toU64("the root", options.root);
    return new Linux(await new KernelSearch(source, root).run());
  }

  /** As `uname -v` prints it. */
  get version(): string {
    return textOf(this.#names.bytes("version"));
  }

  get hostname(): string {
    return textOf(this.#names.bytes("hostname"));
  }

  /** By the guest's clock. */
  get bootTime(): Date {
    return this.#kernel.dateOf(0n);
  }

  /** In the order of their creation, and with the kernel's threads. */
  *processes(options: WalkOptions = {}): Generator<LinuxProcess, void> {
    const linksOffset = BigInt(this.profile.resolve(TASK_STRUCTS).task.fields.tasks.offset);
    const head = this.symbol("init_task") + linksOffset;
    for (const link of walk("the process list", options, (damage) => listEntries(this.space, head, damage))) {
      yield new LinuxProcess(this.#kernel, link - linksOffset);
    }
  }

  process(id: number, options: WalkOptions = {}): LinuxProcess | undefined {
    return findProcess(this.processes(options), id);
  }

  /** The newest is the first. */
  modules(options: WalkOptions = {}): Generator<LinuxModule, void> {
    return walk("the module list", options, (damage) => modulesOf(this.#kernel, damage));
  }

  /** The address of a symbol of the kernel itself, in this boot. */
  symbol(name: string): bigint {
    return this.profile.symbol(name);
  }

  get #names() {
    return this.#kernel.struct(this.profile.resolve(NAMES).namespace, this.symbol("init_uts_ns"));
  }
}
