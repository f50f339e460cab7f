// Page tables of the kernel that is running. They are found where no process can write, so a note is checked against
// them and never the other way round.
import { type GuestMemory, PAGE_SIZE } from "@guestio/guestmem";
import { AddressSpace } from "../../paging/address-space.ts";
import { ENTRY_SIZE, isPresent, rootOf } from "../../paging/entries.ts";
import { tryRead } from "../../sources/physical.ts";
import { cpusOf, memoryOf, type Source } from "../../sources/source.ts";
import { KernelImage } from "./image.ts";

const REAL_MODE_END = 640 * 1024;
const MAX_ROOTS = 8;

/** The table behind a root's last entry. All roots of one boot share it, but for those of user mode under PTI. */
export function kernelTableOf(memory: GuestMemory, root: number): number | undefined {
  const bytes = Buffer.alloc(ENTRY_SIZE);
  if (!tryRead(memory, root + PAGE_SIZE - ENTRY_SIZE, bytes)) return undefined;
  const entry = bytes.readBigUInt64LE();
  return isPresent(entry) ? rootOf(entry) : undefined;
}

/** A root that maps a kernel, with the image that it shows for each number of levels. */
export interface TrustedRoot {
  readonly root: number;
  readonly images: ReadonlyMap<number, KernelImage>;
}

/** One for each kernel that is mapped under any of `roots`. */
function distinct(memory: GuestMemory, roots: readonly number[]): TrustedRoot[] {
  const byTable = new Map<number, TrustedRoot>();
  for (const root of roots) {
    const table = kernelTableOf(memory, root);
    if (table === undefined || byTable.has(table) || byTable.size === MAX_ROOTS) continue;
    const images = new Map<number, KernelImage>();
    for (const levels of [4, 5] as const) {
      const image = KernelImage.under(new AddressSpace(memory, root, { levels }));
      if (image) images.set(levels, image);
    }
    if (images.size > 0) byTable.set(table, { root, images });
  }
  return [...byTable.values()];
}

/**
 * The root that the user stated, or else those of a core's processors, or else the one with which Linux starts its
 * processors. Each boot writes that one into the first megabyte, and gives no page of it to a process.
 */
export function trustedRoots(source: Source, stated: bigint | undefined): TrustedRoot[] {
  const memory = memoryOf(source);
  const lowPages = Array.from({ length: REAL_MODE_END / PAGE_SIZE }, (_, index) => index * PAGE_SIZE);
  const trampolines = distinct(memory, lowPages);
  const registers = stated === undefined ? cpusOf(source).map(({ cr3 }) => cr3) : [stated];
  if (registers.length === 0) return trampolines;
  const tables = new Set(trampolines.map(({ root }) => kernelTableOf(memory, root)));
  const isKernelRoot = (root: number) => tables.has(kernelTableOf(memory, root));
  // Under PTI, the root of user mode lies one page after the kernel's. Without PTI, that page may be anyone's.
  const inKernelMode = (root: number) =>
    root % (2 * PAGE_SIZE) !== 0 && !isKernelRoot(root) && isKernelRoot(root - PAGE_SIZE) ? root - PAGE_SIZE : root;
  return distinct(memory, registers.map(rootOf).map(inKernelMode));
}
