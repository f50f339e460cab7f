import { type GuestMemory, PAGE_SIZE } from "@guestio/guestmem";
import type { AddressSpace } from "../../paging/address-space.ts";
import { canonical, ENTRIES_PER_TABLE, spanOf, targetOf } from "../../paging/entries.ts";
import { tryRead } from "../../sources/physical.ts";
import { DOS_MAGIC } from "./build-id.ts";

/** A step is one entry of a table, or one page of a large page. These cover 32 GiB of mappings. */
const MAX_STEPS = 2 ** 23;
const STEPS_PER_IMAGE = 256;
const REMEMBERED_FRAMES = 2 ** 16;
const RULES = { transition: true, invalidPteMask: 0n, protNone: false };

const indexes = (from: number, to: number) => Array.from({ length: to - from }, (_, index) => from + index);
/** Kernels are loaded from 0xfffff800_00000000, which is entry 0x1f0 at level 4, so the search starts there. */
const UPPER_HALF = [...indexes(0x1f0, ENTRIES_PER_TABLE), ...indexes(0x100, 0x1f0)];
const WHOLE_TABLE = indexes(0, ENTRIES_PER_TABLE);

/** Finds the kernel addresses at which a PE image may start. All the roots of one search share its bound. */
export class ImageFinder {
  readonly #memory: GuestMemory;
  /** Roots share most of their upper half, and a table at the same address has nothing new. */
  readonly #seenTables = new Set<string>();
  /** Some frames that start no image, each in the slot of its low bits, so that aliases cost no reads. */
  readonly #plainFrames = new Float64Array(REMEMBERED_FRAMES).fill(-1);
  readonly #magic = new Uint16Array(1);
  readonly #magicBytes = new Uint8Array(this.#magic.buffer);
  #steps = 0;

  constructor(memory: GuestMemory) {
    this.#memory = memory;
  }

  get isExhausted(): boolean {
    return this.#steps >= MAX_STEPS;
  }

  /** Those that no earlier root has given. */
  *basesIn({ root, levels }: AddressSpace): Generator<bigint, void> {
    for (const base of this.#underTable(root, levels, 0n, [root])) yield canonical(base, levels);
  }

  *#underTable(table: number, level: number, start: bigint, path: readonly number[]): Generator<bigint, void> {
    const key = `${table} ${level} ${start}`;
    if (this.#seenTables.has(key)) return;
    this.#seenTables.add(key);
    const entries = new BigUint64Array(ENTRIES_PER_TABLE);
    this.#steps += ENTRIES_PER_TABLE;
    if (!tryRead(this.#memory, table, new Uint8Array(entries.buffer))) return;
    const span = spanOf(level);
    for (const index of path.length === 1 ? UPPER_HALF : WHOLE_TABLE) {
      const entry = entries[index];
      const target = entry ? targetOf(entry, level, RULES) : undefined;
      if (target === undefined || this.isExhausted) continue;
      const address = start + BigInt(index * span);
      if (target.isPage) yield* this.#inPage(target.gpa, span, address);
      else if (!path.includes(target.gpa))
        yield* this.#underTable(target.gpa, level - 1, address, [...path, target.gpa]);
    }
  }

  *#inPage(gpa: number, size: number, address: bigint): Generator<bigint, void> {
    const length = Math.min(size, this.#memory.size - gpa);
    for (let at = 0; at < length && !this.isExhausted; at += PAGE_SIZE) {
      if (size > PAGE_SIZE) this.#steps++;
      if (!this.#startsImage(gpa + at)) continue;
      this.#steps += STEPS_PER_IMAGE;
      yield address + BigInt(at);
    }
  }

  #startsImage(gpa: number): boolean {
    const slot = (gpa / PAGE_SIZE) % REMEMBERED_FRAMES;
    if (this.#plainFrames[slot] === gpa) return false;
    if (tryRead(this.#memory, gpa, this.#magicBytes) && this.#magic[0] === DOS_MAGIC) return true;
    this.#plainFrames[slot] = gpa;
    return false;
  }
}
