import { checkOptions, hex, invalidArgument } from "@guestio/errors";
import { GuestMemory, MemoryError, PAGE_SIZE, PagedRange } from "@guestio/guestmem";
import type { Memory } from "@guestio/layout";
import { PageFault, toU64 } from "../errors.ts";
import { canonical, ENTRY_SIZE, type EntryRules, isPresent, rootOf, spanOf, targetOf } from "./entries.ts";

const MAX_CACHED_PAGES = 16384;
const MAX_RANGE_LENGTH = 2 ** 36;

export interface AddressSpaceOptions {
  /** Default: 4. */
  readonly levels?: 4 | 5 | undefined;
  /** Follows Windows' transition entries, whose pages are not present but still in RAM. Default: false. */
  readonly transition?: boolean | undefined;
  /** The address bit that Windows sets in transition entries against L1TF. Default: none. */
  readonly invalidPteMask?: bigint | undefined;
  /** Follows the entries that Linux hides for PROT_NONE and for NUMA balancing. Default: false. */
  readonly protNone?: boolean | undefined;
}

/** The end of a walk through the page tables. */
export interface Translation {
  readonly gpa: number;
  readonly pageSize: number;
  readonly level: number;
  readonly entry: bigint;
}

export function checkLevels(levels: unknown): asserts levels is 4 | 5 {
  if (levels !== 4 && levels !== 5) throw invalidArgument(`the levels of paging must be 4 or 5, not ${String(levels)}`);
}

/** The virtual memory under one root of x86-64 page tables. It only reads, and ignores access rights. */
export class AddressSpace implements Memory<bigint> {
  readonly memory: GuestMemory;
  /** The physical address of the top table. */
  readonly root: number;
  readonly levels: 4 | 5;
  readonly #rules: EntryRules;
  /** Physical addresses by virtual page number. */
  readonly #cache = new Map<number, number>();
  #cachedAtDrop = 0;
  /** Shared with the spaces from `withRoot`, so that one call drops all their caches without holding on to them. */
  #drops = { count: 0 };

  /** `root` may be a value of CR3, with its PCID and flags. */
  constructor(memory: GuestMemory, root: number | bigint, options: AddressSpaceOptions = {}) {
    checkOptions("AddressSpace", options, ["levels", "transition", "invalidPteMask", "protNone"]);
    if (!(memory instanceof GuestMemory)) throw invalidArgument("AddressSpace: the memory must be a GuestMemory");
    const { levels = 4, transition = false, invalidPteMask = 0n, protNone = false } = options;
    checkLevels(levels);
    this.memory = memory;
    this.root = rootOf(toU64("the root", root));
    this.levels = levels;
    this.#rules = { transition, protNone, invalidPteMask: toU64("invalidPteMask", invalidPteMask) };
  }

  /** Another space of the same machine. `dropCache` on either covers both. */
  withRoot(root: number | bigint): AddressSpace {
    const space = new AddressSpace(this.memory, root, { levels: this.levels, ...this.#rules });
    space.#drops = this.#drops;
    return space;
  }

  /** Forgets every translation. Call it when the guest has run. */
  dropCache(): void {
    this.#drops.count++;
  }

  /** The physical address behind `address`, from the cache if it is there. */
  translate(address: bigint | number): number {
    const virtual = toU64("the address", address);
    if (this.#cachedAtDrop !== this.#drops.count || this.#cache.size >= MAX_CACHED_PAGES) {
      this.#cache.clear();
      this.#cachedAtDrop = this.#drops.count;
    }
    const page = Number(virtual >> 12n);
    const offset = Number(virtual & 0xfffn);
    let frame = this.#cache.get(page);
    if (frame === undefined) {
      frame = this.walk(virtual).gpa - offset;
      this.#cache.set(page, frame);
    }
    return frame + offset;
  }

  /** Translates without the cache, and tells how. */
  walk(virtual: bigint | number): Translation {
    const address = toU64("the address", virtual);
    const { root, levels } = this;
    if (canonical(address, levels) !== address) {
      throw new PageFault({ address, root, level: levels, entry: undefined }, "the address is not canonical");
    }
    for (let level: number = levels, table = root; ; level--) {
      const entry = this.#entryOf(address, table, level);
      const target = targetOf(entry, level, this.#rules);
      if (target === undefined) {
        const reason = `the entry ${hex(entry)} ${isPresent(entry) ? "has a reserved bit set" : "is not present"}`;
        throw new PageFault({ address, root, level, entry }, reason);
      }
      if (target.isPage) {
        const pageSize = spanOf(level);
        return { gpa: target.gpa + Number(address % BigInt(pageSize)), pageSize, level, entry };
      }
      table = target.gpa;
    }
  }

  readAt(address: bigint | number, into: Uint8Array): void {
    // A guest's pointer plus an offset may pass the end of the addresses, and wraps as it would in the guest.
    const start = typeof address === "bigint" ? address : toU64("the address", address);
    for (let done = 0; done < into.length; ) {
      const next = BigInt.asUintN(64, start + BigInt(done));
      const gpa = this.translate(next);
      const length = Math.min(into.length - done, PAGE_SIZE - (gpa % PAGE_SIZE));
      try {
        this.memory.readAt(gpa, length === into.length ? into : into.subarray(done, done + length));
      } catch (cause) {
        if (!(cause instanceof MemoryError)) throw cause;
        const { level, entry } = this.walk(next);
        throw new PageFault({ address: next, root: this.root, level, entry }, cause.message, { cause });
      }
      done += length;
    }
  }

  /** The physical pages behind a virtual range, all of which must be mapped. */
  pagedRange(address: bigint | number, length: number): PagedRange {
    const start = toU64("the address", address);
    if (!Number.isInteger(length) || length < 0 || length > MAX_RANGE_LENGTH || start + BigInt(length) > 1n << 64n) {
      throw invalidArgument(`${length} bytes at ${hex(start)} are not a range of at most 64 GiB that ends by 2^64`);
    }
    if (length === 0) return PagedRange.empty();
    const offset = Number(start & 0xfffn);
    const pages = new Float64Array(Math.ceil((offset + length) / PAGE_SIZE));
    for (let index = 0; index < pages.length; index++) {
      const gpa = this.translate(start + BigInt(Math.max(0, index * PAGE_SIZE - offset)));
      pages[index] = Math.floor(gpa / PAGE_SIZE);
    }
    return new PagedRange(offset, length, pages);
  }

  #entryOf(address: bigint, table: number, level: number): bigint {
    const index = Number((address >> BigInt(3 + 9 * level)) & 0x1ffn);
    try {
      return this.memory.readU64(table + index * ENTRY_SIZE);
    } catch (cause) {
      if (!(cause instanceof MemoryError)) throw cause;
      const site = { address, root: this.root, level, entry: undefined };
      throw new PageFault(site, `the table is missing: ${cause.message}`, { cause });
    }
  }
}
