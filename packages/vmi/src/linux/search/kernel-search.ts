import { hex } from "@guestio/errors";
import type { GuestMemory, Run } from "@guestio/guestmem";
import { isDamage, unlessDamaged, VmiError } from "../../errors.ts";
import { AddressSpace } from "../../paging/address-space.ts";
import { searchPages } from "../../sources/physical.ts";
import { adviceOnLayout, cpusOf, memoryOf, runsOf, type Source } from "../../sources/source.ts";
import { corrupt } from "../../walk/damage.ts";
import { readPointer } from "../../walk/pointers.ts";
import { readKallsyms, type SymbolLookup } from "../tables/kallsyms.ts";
import { mayStartNote, readNoteText, Vmcoreinfo } from "../tables/vmcoreinfo.ts";
import type { KernelImage } from "./image.ts";
import { kernelTableOf, type TrustedRoot, trustedRoots } from "./roots.ts";

const HIGH_MEMORY_START = 2 ** 32;
const START_KERNEL_MAP = 0xffff_ffff_8000_0000n;
/** Each reading may take a tenth of a second. Only a note that knows the kernel's secret addresses gets that far. */
const MAX_TABLES_READ = 64;
const MAX_REMEMBERED_NOTES = 1024;
const TABLES = ["num_syms", "names", "token_table", "token_index", "offsets", "relative_base", "addresses"];

export interface KernelSite {
  /** Under the kernel's own root, which outlives every process. */
  readonly space: AddressSpace;
  readonly image: KernelImage;
  /** The note that the kernel itself points to. */
  readonly note: Vmcoreinfo;
  readonly symbols: SymbolLookup;
}

interface Refusal {
  /** How many of the checks the note had passed. */
  readonly rank: number;
  readonly text: string;
}

/** Linux takes its first pages from the start of its highest zone, so the note is seldom far above 4 GiB. */
async function* highMemoryFirst(source: Source): AsyncGenerator<Run> {
  for await (const { gpa, length } of runsOf(source)) {
    const start = Math.max(gpa, HIGH_MEMORY_START);
    if (start < gpa + length) yield { gpa: start, length: gpa + length - start };
  }
  for await (const { gpa, length } of runsOf(source)) {
    if (gpa >= HIGH_MEMORY_START) return;
    yield { gpa, length: Math.min(length, HIGH_MEMORY_START - gpa) };
  }
}

/** Where a note says that its kernel keeps its root. */
function claimedRoot(note: Vmcoreinfo): bigint | undefined {
  const physicalBase = note.value("NUMBER(phys_base)") ?? "";
  if (!/^-?\d{1,19}$/.test(physicalBase)) return undefined;
  return unlessDamaged(() => BigInt.asUintN(64, note.symbol("init_top_pgt") - START_KERNEL_MAP + BigInt(physicalBase)));
}

/**
 * One search for the running kernel. A note in memory is only a lead: it must point to a symbol table among the
 * constants of a kernel under a trusted root, and that kernel's own pointer then gives the note that is believed.
 */
export class KernelSearch {
  readonly #source: Source;
  readonly #memory: GuestMemory;
  /** In a core, each root is running. Two in the first megabyte are of two boots, in an unknown order. */
  readonly #areAllRunning: boolean;
  readonly #roots: readonly TrustedRoot[];
  readonly #found = new Map<TrustedRoot, KernelSite>();
  readonly #seenNotes = new Set<string>();
  readonly #triedTables = new Set<string>();
  /** Why the note that came nearest was refused. */
  #refusal: Refusal | undefined;

  constructor(source: Source, root: bigint | undefined) {
    this.#source = source;
    this.#memory = memoryOf(source);
    this.#areAllRunning = cpusOf(source).length > 0;
    this.#roots = trustedRoots(source, root);
  }

  async run(): Promise<KernelSite> {
    const wanted = this.#areAllRunning ? 1 : Math.max(1, this.#roots.length);
    for await (const { pages } of searchPages(this.#memory, highMemoryFirst(this.#source), mayStartNote)) {
      for (const gpa of pages) {
        const refusal = this.#found.size < wanted ? this.#consider(gpa) : undefined;
        if (refusal && refusal.rank > (this.#refusal?.rank ?? -1)) this.#refusal = refusal;
      }
      if (this.#found.size >= wanted) break;
    }
    const [site, ...others] = this.#found.values();
    if (site === undefined) throw this.#failure(this.#refusal?.text ?? "it has no VMCOREINFO note");
    if (others.length === 0) return site;
    const choices = [site, ...others].map(({ note, space }) => `${hex(space.root)} for ${note.release}`);
    throw this.#failure(`it holds the kernels of several boots, so state a root: ${choices.join(" or ")}`);
  }

  #consider(gpa: number): Refusal | undefined {
    const text = readNoteText(this.#memory, gpa);
    if (text === undefined || this.#seenNotes.has(text)) return undefined;
    if (this.#seenNotes.size < MAX_REMEMBERED_NOTES) this.#seenNotes.add(text);
    const note = new Vmcoreinfo(text);
    const refuse = (rank: number, reason: string) => ({
      rank,
      text: `the note of Linux ${note.release} at ${hex(gpa)} ${reason}`,
    });
    if (!note.hasSymbol("kallsyms_num_syms")) {
      return refuse(0, "does not lead to symbols, which takes Linux 6.0 or later with CONFIG_KALLSYMS");
    }
    const claimed = claimedRoot(note);
    const root = this.#roots.find(({ images }) => {
      const space = images.get(note.levels)?.space;
      return space && unlessDamaged(() => BigInt(space.translate(note.symbol("init_top_pgt"))) === claimed);
    });
    const image = root?.images.get(note.levels);
    if (root === undefined || image === undefined) {
      if (claimed !== undefined && claimed >= this.#memory.size) {
        const causes = "the file is cut short, or is a RAM file whose low memory must be stated";
        return refuse(1, `has its root at ${hex(claimed)}, beyond the end of the memory: ${causes}`);
      }
      const advice = claimed === undefined ? "" : ` (to trust it, state its root, ${hex(claimed)})`;
      return refuse(1, `may be forged or from an earlier boot, as nothing shows that its kernel runs${advice}`);
    }
    if (this.#found.has(root)) return undefined;
    try {
      this.#found.set(root, this.#follow(note, image));
      return undefined;
    } catch (thrown) {
      if (!isDamage(thrown)) throw thrown;
      return refuse(2, `is refused: ${thrown.message}`);
    }
  }

  #follow(lead: Vmcoreinfo, image: KernelImage): KernelSite {
    const tablesOf = (note: Vmcoreinfo) =>
      ["_stext", ...TABLES.map((name) => `kallsyms_${name}`)].map((name) => note.value(`SYMBOL(${name})`)).join();
    const tried = `${image.space.root} ${tablesOf(lead)}`;
    if (this.#triedTables.has(tried)) throw corrupt("its symbols were tried before");
    if (this.#triedTables.size === MAX_TABLES_READ) {
      throw this.#failure(`more than ${MAX_TABLES_READ} notes are false, or damaged: ${this.#refusal?.text}`);
    }
    this.#triedTables.add(tried);
    const symbols = readKallsyms(image, lead);
    const [pointer, top] = [symbols("vmcoreinfo_note"), symbols("init_top_pgt")];
    if (pointer === undefined || top === undefined) {
      throw corrupt("the kernel has no symbols for its data, which takes CONFIG_KALLSYMS_ALL");
    }
    const { levels, root } = image.space;
    const space = new AddressSpace(this.#memory, image.space.translate(top), { levels, protNone: true });
    if (kernelTableOf(this.#memory, space.root) !== kernelTableOf(this.#memory, root)) {
      throw corrupt(`the root at ${hex(space.root)} is not that of the running kernel`);
    }
    const note = new Vmcoreinfo(readNoteText(this.#memory, space.translate(readPointer(space, pointer))) ?? "");
    if (tablesOf(note) !== tablesOf(lead)) throw corrupt("the kernel does not point to a note that agrees with it");
    return { space, image, note, symbols };
  }

  #failure(reason: string): VmiError {
    const advice = adviceOnLayout(this.#source);
    return new VmiError("VMI_NO_KERNEL", `${this.#memory.name}: found no running Linux kernel: ${reason}${advice}`);
  }
}
