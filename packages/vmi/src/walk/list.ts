import { hex } from "@guestio/errors";
import type { AddressSpace } from "../paging/address-space.ts";
import { canonical } from "../paging/entries.ts";
import { corrupt, type DamageReport } from "./damage.ts";
import { kernelPointer, POINTER_SIZE, readPointer } from "./pointers.ts";

const MAX_LIST_LENGTH = 2 ** 18;

/** The offsets of the links in Windows' LIST_ENTRY and in Linux's list_head. */
export const [FORWARD, BACKWARD] = [0n, BigInt(POINTER_SIZE)];

function readLink(space: AddressSpace, link: bigint): bigint {
  const next = kernelPointer(`the link at ${hex(link)}`, readPointer(space, link));
  // Linux leaves such a value in an entry that it has removed.
  if (canonical(next, space.levels) !== next)
    throw corrupt(`the link at ${hex(link)} is ${hex(next)}, which is not canonical`);
  return next;
}

/**
 * The entries of the ring at `head`, each once. Where the forward links break, the rest is reached
 * from the other end. An entry whose own page is missing is still given, as its neighbour vouches for it.
 */
export function* listEntries(space: AddressSpace, head: bigint, damage: DamageReport): Generator<bigint, void> {
  const seen = new Set<bigint>();

  function* follow(direction: bigint): Generator<bigint, "whole" | "broken" | "too long"> {
    for (let entry = head; ; ) {
      const link = entry + direction;
      const next = damage.attempt(() => readLink(space, link));
      if (next === undefined) return "broken";
      if (next === head) return "whole";
      if (seen.has(next)) {
        // Backwards, this is where the two ends meet.
        if (direction === FORWARD) damage.add(corrupt(`the link at ${hex(link)} makes a cycle through ${hex(next)}`));
        return "broken";
      }
      if (seen.size === MAX_LIST_LENGTH) {
        damage.add(corrupt(`it has no end after ${MAX_LIST_LENGTH} entries`));
        return "too long";
      }
      seen.add(next);
      yield next;
      entry = next;
    }
  }

  if ((yield* follow(FORWARD)) === "broken") yield* [...follow(BACKWARD)].reverse();
}
