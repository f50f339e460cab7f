// Page table entries of x86-64 (Intel SDM volume 3A, "4-level paging and 5-level paging"), and what Windows
// and Linux keep in those that are not present.
import { PAGE_SIZE } from "@guestio/guestmem";

export const ENTRIES_PER_TABLE = 512;
export const ENTRY_SIZE = 8;

const PRESENT = 1n;
const WRITABLE = 1n << 1n;
const LARGE = 1n << 7n;
const FRAME = 0x000f_ffff_ffff_f000n;

const PROT_NONE = 1n << 8n;

const SWIZZLED = 1n << 4n;
export const PROTOTYPE = 1n << 10n;
const TRANSITION = 1n << 11n;
const TRANSITION_FRAME = 0x0000_ffff_ffff_f000n;

export interface EntryRules {
  readonly transition: boolean;
  readonly invalidPteMask: bigint;
  readonly protNone: boolean;
}

/** Where an entry leads: to a page, or to the table of the next level. */
export interface Target {
  readonly gpa: number;
  readonly isPage: boolean;
}

/** The bytes that one entry of a table at `level` covers. */
export const spanOf = (level: number): number => PAGE_SIZE * ENTRIES_PER_TABLE ** (level - 1);

/** The table that a value of CR3 names, without its PCID and flags. */
export const rootOf = (cr3: bigint): number => Number(cr3 & FRAME);

export const isPresent = (entry: bigint): boolean => (entry & PRESENT) !== 0n;

export const isWritable = (entry: bigint): boolean => (entry & WRITABLE) !== 0n;

/** Extends the highest address bit that `levels` of tables translate. */
export const canonical = (address: bigint, levels: number): bigint =>
  BigInt.asUintN(64, BigInt.asIntN(12 + 9 * levels, address));

/**
 * Against L1TF, Windows sets a high address bit in each entry that is not present.
 * Where that bit was set already, it sets bit 4 instead.
 */
const unswizzled = (entry: bigint, invalidPteMask: bigint): bigint =>
  entry & SWIZZLED ? entry : entry & ~invalidPteMask;

export function targetOf(entry: bigint, level: number, rules: EntryRules): Target | undefined {
  const isHidden = rules.protNone && (entry & PROT_NONE) !== 0n && (level === 1 || (entry & LARGE) !== 0n);
  if (isPresent(entry) || isHidden) {
    // Against L1TF, Linux inverts the address in an entry that is not present.
    const gpa = Number((isPresent(entry) ? entry : ~entry) & FRAME);
    if (level === 1 || (entry & LARGE) === 0n) return { gpa, isPage: level === 1 };
    // The bit is reserved above 1 GiB pages. In a large page's entry, bit 12 is a caching attribute.
    return level > 3 ? undefined : { gpa: gpa - (gpa % spanOf(level)), isPage: true };
  }
  if (!rules.transition || (entry & (TRANSITION | PROTOTYPE)) !== TRANSITION) return undefined;
  // Bit 7 is part of the protection here, so the page is never large.
  return { gpa: Number(unswizzled(entry, rules.invalidPteMask) & TRANSITION_FRAME), isPage: level === 1 };
}
