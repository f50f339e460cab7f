// Whether the memory manager would resolve a fault. It asks the page table entry first, and the region only
// where that entry is empty.
import { PageFault } from "../errors.ts";
import type { AddressSpace } from "../paging/address-space.ts";
import { canonical, ENTRY_SIZE, isPresent, PROTOTYPE } from "../paging/entries.ts";
import { isKernelAddress, readPointer } from "../walk/pointers.ts";
import type { Kernel } from "./kernel.ts";
import { faultSucceeds } from "./protection.ts";
import { WindowsRegion } from "./region.ts";
import type { Vad } from "./vad.ts";

const STRUCTS = {
  vad: { struct: "_MMVAD", fields: { first: "FirstPrototypePte", last: "LastContiguousPte" } },
} as const;

/** In the upper half of a prototype entry: the region says where the prototype is, and the entry its protection. */
const LOOKUP_NEEDED = 0xffff_ffffn;

const protectionOf = (entry: bigint) => Number((entry >> 5n) & 0x1fn);

/** A page of a section is committed if the section's own entry for it, the prototype, is in use. */
function isValidInSection(kernel: Kernel, vad: Vad, address: bigint): boolean | undefined {
  if (vad.kind === "image" || vad.isCommitted || new WindowsRegion(kernel, vad).file) return true;
  const prototypes = kernel.profile.resolve(STRUCTS).vad.read(kernel.space, vad.address);
  const slot = prototypes.get("first") + ((address - vad.start) >> 12n) * BigInt(ENTRY_SIZE);
  if (!isKernelAddress(slot) || slot > prototypes.get("last")) return undefined;
  const prototype = readPointer(kernel.space, slot);
  return isPresent(prototype) || faultSucceeds(protectionOf(prototype));
}

function isValidInRegion(kernel: Kernel, vad: Vad, address: bigint, protection = vad.protection): boolean | undefined {
  const isCommitted = vad.kind === "private" ? vad.isCommitted : isValidInSection(kernel, vad, address);
  const succeeds = faultSucceeds(protection);
  return succeeds === false ? false : isCommitted && succeeds;
}

/** `findVad` gives the region that holds the address. What it throws, like any other damage, is the caller's. */
export function isValidAddress(
  kernel: Kernel,
  space: AddressSpace,
  address: bigint,
  findVad: () => Vad | undefined,
): boolean | undefined {
  if (canonical(address, space.levels) !== address) return false;
  let fault: PageFault;
  try {
    const { entry } = space.walk(address);
    return isPresent(entry) || faultSucceeds(protectionOf(entry));
  } catch (thrown) {
    if (!(thrown instanceof PageFault)) throw thrown;
    fault = thrown;
  }
  const { level, entry } = fault;
  const isPrototype = entry !== undefined && (entry & PROTOTYPE) !== 0n;
  const isEmpty = entry !== undefined && !isPrototype && protectionOf(entry) === 0;
  if (level === 1 && entry !== undefined && !isEmpty && !isPrototype) return faultSucceeds(protectionOf(entry));
  if (isKernelAddress(address)) return isEmpty ? false : undefined;
  const vad = findVad();
  if (vad === undefined) return false;
  if (isEmpty) return isValidInRegion(kernel, vad, address);
  // The table is paged out or missing, and may hold anything.
  if (level > 1 || entry === undefined) return undefined;
  return isValidInRegion(kernel, vad, address, entry >> 32n === LOOKUP_NEEDED ? protectionOf(entry) : vad.protection);
}
