import { hex, invalidArgument } from "@guestio/errors";
import type { GuestMemory } from "@guestio/guestmem";
import { badQueue } from "../errors.ts";
import { has, VirtioFeature } from "../features.ts";
import { areasOf, type QueueLayout } from "./layout.ts";
import { PackedRing } from "./packed-ring.ts";
import type { Ring } from "./ring.ts";
import { SplitRing } from "./split-ring.ts";

/** The ring of the format that `features` choose, once it is known to lie in `memory`. */
export function openRing(memory: GuestMemory, layout: QueueLayout, features: bigint): Ring {
  if (typeof features !== "bigint") throw invalidArgument(`features must be a bigint, not ${String(features)}`);
  const packed = has(features, VirtioFeature.RING_PACKED);
  for (const { name, gpa, length } of areasOf(layout, packed)) {
    if (!memory.isReadable(gpa, length)) throw badQueue(`the ${name} at ${hex(gpa)} is not within ${memory.name}`);
  }
  return new (packed ? PackedRing : SplitRing)(memory, layout, has(features, VirtioFeature.EVENT_IDX));
}
