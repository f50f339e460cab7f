import { hex, invalidArgument } from "@guestio/errors";
import { PAGE_SIZE } from "@guestio/guestmem";
import { StructCopy } from "../profile/struct-reader.ts";
import { corrupt, type DamageReport, type WalkOptions, walk } from "../walk/damage.ts";
import { kernelPointer, POINTER_SIZE, readPointer } from "../walk/pointers.ts";
import type { Kernel } from "./kernel.ts";
import { bodyOffset, WindowsObject } from "./object.ts";

const STRUCTS = {
  table: { struct: "_HANDLE_TABLE", fields: { code: "TableCode", limit: { optional: "NextHandleNeedingPool" } } },
  entry: {
    struct: "_HANDLE_TABLE_ENTRY",
    fields: { header: ["ObjectPointerBits", "Object"], access: ["GrantedAccessBits", "GrantedAccess"] },
  },
} as const;

const HANDLE_STEP = 4;
const ENTRY_SIZE = 16;
/** How many entries or pointers a page has, from the leaves up. The top of three levels is only a quarter page. */
const FAN_OUT = [256, 512, 128] as const;
/** How many entries lie under each of them. */
const SPAN = [1, 256, 256 * 512] as const;
type Level = 0 | 1 | 2;

const UNLOCKED = 1;
/** Windows 7 keeps an attribute of the handle above its rights. */
const ACCESS_RIGHTS = 0x1ff_ffffn;

export interface Handle {
  readonly value: number;
  /** The rights that were granted, as an ACCESS_MASK. */
  readonly access: number;
  readonly object: WindowsObject;
}

export function handleNumber(handle: number | bigint): number {
  if (typeof handle === "bigint" || Number.isInteger(handle)) return Number(handle);
  throw invalidArgument(`${handle} is not a handle`);
}

/** The handles of a process. Its header is read once, and its entries at each use. */
export class WindowsHandleTable {
  readonly address: bigint;
  /** From 1 to 3. */
  readonly levels: number;
  /** Every handle is below this value: the table has no pages for more. */
  readonly limit: number;
  readonly #kernel: Kernel;
  readonly #subject: string;
  readonly #top: bigint;
  readonly #topLevel: Level;

  constructor(kernel: Kernel, address: bigint, subject: string) {
    const table = kernel.profile.resolve(STRUCTS).table.read(kernel.space, address);
    const code = table.get("code");
    const level = Number(code & 3n);
    if (level !== 0 && level !== 1 && level !== 2) throw corrupt(`the table code ${hex(code)} claims four levels`);
    this.address = address;
    this.levels = level + 1;
    // Every table has a leaf, so a limit of 0 is damage, and would hide all handles in silence.
    const stated = Number(table.get("limit") ?? 0n) || Number.POSITIVE_INFINITY;
    this.limit = Math.min(stated, SPAN[level] * FAN_OUT[level] * HANDLE_STEP);
    this.#kernel = kernel;
    this.#subject = subject;
    this.#top = kernelPointer("the table code", code & ~3n);
    this.#topLevel = level;
  }

  /** Undefined if the handle is invalid. As in Windows, its low two bits are ignored. */
  find(handle: number | bigint): Handle | undefined {
    const value = handleNumber(handle);
    if (value < 0 || value >= this.limit) return undefined;
    const index = Math.floor(value / HANDLE_STEP);
    const { space } = this.#kernel;
    let page = this.#top;
    for (let level = this.#topLevel; level > 0; level--) {
      const slot = Math.floor(index / SPAN[level]) % FAN_OUT[level];
      page = readPointer(space, page + BigInt(slot * POINTER_SIZE));
      if (page === 0n) return undefined;
      kernelPointer("a link of the handle table", page);
    }
    const bytes = new Uint8Array(ENTRY_SIZE);
    space.readAt(page + BigInt((index % FAN_OUT[0]) * ENTRY_SIZE), bytes);
    return this.#decode(index, bytes);
  }

  handles(options: WalkOptions = {}): Generator<Handle, void> {
    return walk(this.#subject, options, (damage) =>
      this.#entriesUnder(this.#top, this.#topLevel, 0, new Set(), damage),
    );
  }

  *#entriesUnder(
    page: bigint,
    level: Level,
    firstIndex: number,
    seen: Set<number>,
    damage: DamageReport,
  ): Generator<Handle, void> {
    const bytes = damage.attempt(() => this.#readPage(page, level, seen));
    if (bytes === undefined) return;
    for (let slot = 0; slot < FAN_OUT[level]; slot++) {
      const index = firstIndex + slot * SPAN[level];
      if (index * HANDLE_STEP >= this.limit) return;
      const word = bytes.readBigUInt64LE(slot * (level === 0 ? ENTRY_SIZE : POINTER_SIZE));
      if (word === 0n) continue;
      if (level > 0) {
        yield* this.#entriesUnder(word, (level - 1) as Level, index, seen, damage);
        continue;
      }
      const entry = this.#decode(index, bytes.subarray(slot * ENTRY_SIZE, (slot + 1) * ENTRY_SIZE));
      if (entry) yield entry;
    }
  }

  /** `seen` has physical addresses, or one page mapped many times could stand for millions of handles. */
  #readPage(page: bigint, level: Level, seen: Set<number>): Buffer {
    const { space } = this.#kernel;
    const gpa = space.translate(kernelPointer("a link", page));
    // Leaves that overlap would make millions of handles of a few pages, too.
    if (level < 2 && gpa % PAGE_SIZE !== 0) throw corrupt(`the link ${hex(page)} is not the start of a page`);
    if (seen.has(gpa)) throw corrupt(`the page at ${hex(page)} is linked twice, or in a cycle`);
    seen.add(gpa);
    const bytes = Buffer.alloc(level === 0 ? PAGE_SIZE : FAN_OUT[level] * POINTER_SIZE);
    space.readAt(page, bytes);
    return bytes;
  }

  #decode(index: number, bytes: Uint8Array): Handle | undefined {
    // The first entry of a leaf may point to audit data instead. That pointer is aligned, so it looks locked.
    if (index === 0 || (index % FAN_OUT[0] === 0 && ((bytes[0] ?? 0) & UNLOCKED) === 0)) return undefined;
    const { fields } = this.#kernel.profile.resolve(STRUCTS).entry;
    const entry = new StructCopy(fields, bytes);
    const stored = entry.get("header");
    const header = fields.header.bits ? BigInt.asIntN(48, stored << 4n) : stored & ~7n;
    if (header === 0n) return undefined;
    return {
      value: index * HANDLE_STEP,
      access: Number(entry.get("access") & ACCESS_RIGHTS),
      object: new WindowsObject(this.#kernel, BigInt.asUintN(64, header + bodyOffset(this.#kernel))),
    };
  }
}
