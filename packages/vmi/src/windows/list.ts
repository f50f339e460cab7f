import { hex } from "@guestio/errors";
import type { AddressSpace } from "../paging/address-space.ts";
import { corrupt, type DamageReport } from "./damage.ts";
import { kernelPointer, POINTER_SIZE, readPointer } from "./pointers.ts";

const MAX_LIST_LENGTH = 2 ** 18;

/** The offsets of the links in a LIST_ENTRY. */
export const [FORWARD, BACKWARD] = [0n, BigInt(POINTER_SIZE)];

/**
 * The entries of the LIST_ENTRY ring at `head`, each once. Where the forward links break, the rest is reached
 * from the other end. An entry whose own page is missing is still given, as its neighbour vouches for it.
 */
export function* listEntries(space: AddressSpace, head: bigint, damage: DamageReport): Generator<bigint, void> {
  const seen = new Set<bigint>();

  function* follow(direction: bigint): Generator<bigint, "whole" | "broken" | "too long"> {
    for (let entry = head; ; ) {
      const link = entry + direction;
      const next = damage.attempt(() => kernelPointer(`the link at ${hex(link)}`, readPointer(space, link)));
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
