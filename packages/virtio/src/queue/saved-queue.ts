// What the saved states of both sides of a queue have in common.
import { hex, messageOf, type StateReader } from "@guestio/errors";
import type { GuestMemory } from "@guestio/guestmem";
import type { QueueLayout } from "./layout.ts";
import { openRing } from "./open-ring.ts";
import type { Ring } from "./ring.ts";

export const copyOfLayout = ({ size, descriptorArea, driverArea, deviceArea }: QueueLayout): QueueLayout => ({
  size,
  descriptorArea,
  driverArea,
  deviceArea,
});

export const saveRing = (layout: QueueLayout, features: bigint) => ({
  layout: copyOfLayout(layout),
  features: hex(BigInt.asUintN(64, features)),
});

/** Checks that the ring lies in `memory`. `positionAt` reads a field that has to be a position in it. */
export function readSavedRing(saved: StateReader, memory: GuestMemory) {
  const savedLayout = saved.object("layout");
  const field = (key: keyof QueueLayout) => savedLayout.integer(key, Number.MAX_SAFE_INTEGER);
  const layout = {
    size: field("size"),
    descriptorArea: field("descriptorArea"),
    driverArea: field("driverArea"),
    deviceArea: field("deviceArea"),
  };
  const features = saved.u64("features");
  function check<Value>(what: string, task: () => Value): Value {
    try {
      return task();
    } catch (error) {
      throw saved.error(`${what}: ${messageOf(error)}`);
    }
  }
  const ring: Ring = check("layout", () => openRing(memory, layout, features));
  function positionAt(key: string): number {
    const position = saved.integer(key, 0xffff);
    check(key, () => ring.resumeAt(position));
    return position;
  }
  return { layout, features, ring, positionAt };
}
