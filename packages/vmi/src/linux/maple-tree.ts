// The B-tree of ranges in which Linux keeps a process's regions, from 6.1 (Documentation/core-api/maple_tree.rst).
import { hex } from "@guestio/errors";
import { corrupt, type DamageReport } from "../walk/damage.ts";
import { POINTER_SIZE } from "../walk/pointers.ts";
import type { Kernel } from "./kernel.ts";

const NODE_FIELDS = { pivots: "pivot", slots: "slot" } as const;
const STRUCTS = {
  plain: { struct: "maple_range_64", fields: NODE_FIELDS },
  withGaps: { struct: "maple_arange_64", fields: NODE_FIELDS },
} as const;

/** MAPLE_HEIGHT_MAX. */
const MAX_HEIGHT = 31;
const MAX_NODES = 2 ** 18;
const LAST_INDEX = 2n ** 64n - 1n;
/** A node has 256 bytes, so the low byte of a link is free to hold its type. */
const [NODE_SIZE, LEAF, BRANCH, BRANCH_WITH_GAPS] = [256n, 1n, 2n, 3n];
/** Values up to here are marks of the tree's own, and not pointers. */
const LAST_RESERVED = 4096n;

interface Slot {
  readonly value: bigint;
  readonly first: bigint;
  readonly last: bigint;
}

const typeOf = (link: bigint) => (link >> 3n) & 0xfn;

function wordsOf(bytes: Uint8Array): BigUint64Array {
  return new BigUint64Array(bytes.buffer, 0, Math.floor(Math.min(bytes.length, Number(NODE_SIZE)) / POINTER_SIZE));
}

/** The slots that are in use. Each pivot is the last index of its slot, and they divide the range of `link`. */
function slotsOf(kernel: Kernel, link: Slot): Slot[] {
  const type = typeOf(link.value);
  if (![LEAF, BRANCH, BRANCH_WITH_GAPS].includes(type)) throw corrupt(`the link ${hex(link.value)} has no known type`);
  const { plain, withGaps } = kernel.profile.resolve(STRUCTS);
  const node = kernel.struct(type === BRANCH_WITH_GAPS ? withGaps : plain, link.value - (link.value % NODE_SIZE));
  const pivots = wordsOf(node.bytes("pivots"));
  const slots: Slot[] = [];
  let first = link.first;
  for (const [index, value] of wordsOf(node.bytes("slots")).entries()) {
    const pivot = pivots[index];
    // The pivot of the last slot may be left out, or left at 0.
    const last = pivot === undefined || (pivot === 0n && index > 0) ? link.last : pivot;
    if (last < first || last > link.last) throw corrupt(`the pivots of the node ${hex(link.value)} are out of order`);
    slots.push({ value, first, last });
    if (last === link.last) break;
    first = last + 1n;
  }
  return slots;
}

/** The values under `root`, in order. A node that cannot be read takes its subtree with it, and nothing else. */
export function* mapleValues(kernel: Kernel, root: bigint, damage: DamageReport): Generator<bigint, void> {
  const seen = new Set<bigint>();

  function visit(link: Slot, height: number): Slot[] {
    const node = link.value / NODE_SIZE;
    if (seen.has(node)) throw corrupt(`the node ${hex(link.value)} is linked twice, or in a cycle`);
    if (height > MAX_HEIGHT) throw corrupt(`it has more than ${MAX_HEIGHT} levels`);
    if (seen.add(node).size === MAX_NODES) throw corrupt(`it has more than ${MAX_NODES - 1} nodes`);
    return slotsOf(kernel, link);
  }

  function* under(link: Slot, height: number): Generator<bigint, void> {
    for (const slot of damage.attempt(() => visit(link, height)) ?? []) {
      if (seen.size >= MAX_NODES) return;
      if (typeOf(link.value) !== LEAF) yield* under(slot, height + 1);
      else if (slot.value > LAST_RESERVED) yield slot.value;
    }
  }

  if (root !== 0n) yield* under({ value: root, first: 0n, last: LAST_INDEX }, 1);
}
