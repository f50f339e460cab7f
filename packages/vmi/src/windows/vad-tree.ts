import { hex } from "@guestio/errors";
import { corrupt, type DamageReport } from "../walk/damage.ts";
import type { Kernel } from "./kernel.ts";
import { readVad, type Vad } from "./vad.ts";

const MAX_REGIONS = 2 ** 20;

function visit(kernel: Kernel, address: bigint, seen: Set<bigint>): Vad {
  if (seen.has(address)) throw corrupt(`the region at ${hex(address)} is linked twice, or in a cycle`);
  if (seen.size === MAX_REGIONS) throw corrupt(`there are more than ${MAX_REGIONS} regions`);
  seen.add(address);
  return readVad(kernel, address);
}

/** Why a node cannot describe memory. Its links may be sound all the same. */
function flawOf({ address, start, end }: Vad) {
  if (start < end && end <= 1n << 63n) return undefined;
  return corrupt(`the region at ${hex(address)} runs from ${hex(start)} to ${hex(end)}`);
}

/** In order of address. A node that cannot be read takes its subtree with it, and nothing else. */
export function* vadsUnder(kernel: Kernel, root: bigint, damage: DamageReport): Generator<Vad, void> {
  const seen = new Set<bigint>();
  const ancestors: Vad[] = [];
  const descend = (from: bigint) => {
    for (let link = from; link !== 0n; ) {
      const vad = damage.attempt(() => visit(kernel, link, seen));
      if (vad === undefined) return;
      ancestors.push(vad);
      link = vad.left;
    }
  };
  descend(root);
  for (let vad = ancestors.pop(); vad !== undefined; vad = ancestors.pop()) {
    const flaw = flawOf(vad);
    if (flaw) damage.add(flaw);
    else yield vad;
    descend(vad.right);
  }
}

export function vadHolding(kernel: Kernel, root: bigint, address: bigint): Vad | undefined {
  const seen = new Set<bigint>();
  for (let link = root; link !== 0n; ) {
    const vad = visit(kernel, link, seen);
    const flaw = flawOf(vad);
    if (flaw) throw flaw;
    if (address >= vad.start && address < vad.end) return vad;
    link = address < vad.start ? vad.left : vad.right;
  }
  return undefined;
}
