import { hex } from "@guestio/errors";
import { PAGE_SIZE } from "@guestio/guestmem";
import { corrupt, type DamageReport } from "../walk/damage.ts";
import { kernelPointer, POINTER_SIZE } from "../walk/pointers.ts";
import { LinuxFile } from "./file.ts";
import type { Kernel } from "./kernel.ts";

const STRUCTS = {
  files: { struct: "files_struct", fields: { table: "fdt" } },
  table: { struct: "fdtable", fields: { size: "max_fds", slots: "fd" } },
} as const;

const MAX_DESCRIPTORS = 2 ** 24;
/** A size that is damaged would otherwise give thousands of notes. */
const MAX_LOST_PAGES = 16;
const EMPTY_PAGE = Buffer.alloc(PAGE_SIZE);

export interface LinuxHandle {
  readonly fd: number;
  readonly file: LinuxFile;
}

function readTable(kernel: Kernel, files: bigint): { size: number; slots: bigint } {
  const structs = kernel.profile.resolve(STRUCTS);
  const table = kernel.struct(structs.table, kernel.struct(structs.files, files).get("table"));
  return { size: Number(table.get("size")), slots: kernelPointer("the array of files", table.get("slots")) };
}

/** A page of the table that cannot be read takes its own descriptors with it, and no others. */
export function* handlesIn(kernel: Kernel, files: bigint, damage: DamageReport): Generator<LinuxHandle, void> {
  const { size, slots } = damage.attempt(() => readTable(kernel, files)) ?? { size: 0, slots: 0n };
  if (size > MAX_DESCRIPTORS) damage.add(corrupt(`it has ${size} slots, of which ${MAX_DESCRIPTORS} are read`));
  const end = Math.min(size, MAX_DESCRIPTORS);
  /** Physical addresses, or one page mapped many times could stand for millions of files. */
  const seen = new Set<number>();
  const page = Buffer.alloc(PAGE_SIZE);

  function readSlots(address: bigint, count: number): Buffer {
    const gpa = kernel.space.translate(address);
    if (seen.has(gpa)) throw corrupt(`the page at ${hex(address)} is in it twice`);
    seen.add(gpa);
    const bytes = page.subarray(0, count * POINTER_SIZE);
    kernel.space.readAt(address, bytes);
    return bytes;
  }

  for (let first = 0, lost = 0; first < end && lost < MAX_LOST_PAGES; ) {
    const address = BigInt.asUintN(64, slots + BigInt(first * POINTER_SIZE));
    const count = Math.min(end - first, (PAGE_SIZE - Number(address % BigInt(PAGE_SIZE))) / POINTER_SIZE);
    const pointers = damage.attempt(() => readSlots(address, count));
    if (pointers === undefined && ++lost === MAX_LOST_PAGES) damage.add(corrupt("the rest of it is left out"));
    // A table never shrinks, so most of its pages may be empty.
    const used = pointers === undefined || pointers.equals(EMPTY_PAGE) ? 0 : count;
    for (let index = 0; index < used; index++) {
      const pointer = page.readBigUInt64LE(index * POINTER_SIZE);
      if (pointer !== 0n) yield { fd: first + index, file: new LinuxFile(kernel, pointer) };
    }
    first += count;
  }
}
