import { invalidArgument } from "@guestio/errors";
import type { GuestMemory, Run } from "@guestio/guestmem";
import { DriverQueue, layOutQueue, type QueueLayout, VirtioFeature } from "@guestio/virtio";
import type { RingDescription } from "../descriptions.ts";
import { DESCRIPTOR_SIZE, QUEUE_GPA, TABLES_GPA } from "../generators/virtqueues.ts";
import { buildMemory } from "./build-memory.ts";

export interface BuiltRing {
  readonly memory: GuestMemory;
  readonly layout: QueueLayout;
  /** The features that the driver has accepted. */
  readonly features: bigint;
  /** The driver has offered the chains, and can take the answers. */
  readonly driver: DriverQueue;
  /** The id of each chain, in order. */
  readonly ids: readonly number[];
  /**
   * Throws `CHECK_FAILED` if a byte beside a backing has changed, or a lock is still held. If the ring has no damage,
   * it also does if the device has written anything but the queue and the chains' writable buffers.
   */
  verify(): void;
}

const QUEUE_REGION = { gpa: QUEUE_GPA, size: 8192, backing: "aligned", readOnly: false } as const;

/** Guest memory full of noise, with the queue in it. */
export function buildRing(description: RingDescription): BuiltRing {
  const { size, isPacked, hasEventIndex, chains, damage } = description;
  const built = buildMemory([...description.layout, QUEUE_REGION].sort((left, right) => left.gpa - right.gpa));
  const { memory, model } = built;
  const { end, ...layout } = layOutQueue(QUEUE_GPA, size);
  const { VERSION_1, INDIRECT_DESC, RING_PACKED, EVENT_IDX } = VirtioFeature;
  const features = VERSION_1 | INDIRECT_DESC | (isPacked ? RING_PACKED : 0n) | (hasEventIndex ? EVENT_IDX : 0n);
  if (end > TABLES_GPA) throw invalidArgument(`buildRing: a queue of ${size} does not fit in a page`);

  const driver = new DriverQueue(memory, layout, features);
  let nextTable = TABLES_GPA;
  const ids = chains.map(({ readable, writable, isIndirect }, index) => {
    const id = driver.add({ readable, writable, indirectTable: isIndirect ? nextTable : undefined });
    if (id === undefined) throw invalidArgument(`buildRing: chain ${index} does not fit in a queue of ${size}`);
    if (isIndirect) nextTable += (readable.length + writable.length) * DESCRIPTOR_SIZE;
    return id;
  });
  for (const { area, offset, width, value } of damage) {
    const bytes = new Uint8Array(BigUint64Array.of(value).buffer, 0, width);
    memory.writeAt((area === "tables" ? TABLES_GPA : layout[area]) + offset, bytes);
  }

  /** Accepts what the memory now holds there as correct. */
  function accept(run: Run): void {
    if (model.faultOf([run], true)) return;
    const bytes = new Uint8Array(run.length);
    memory.readAt(run.gpa, bytes);
    model.write([run], bytes);
  }
  accept({ gpa: QUEUE_GPA, length: QUEUE_REGION.size });

  function verify(): void {
    const everything = model.regions.map(({ gpa, size }) => ({ gpa, length: size }));
    const allowed = [{ gpa: QUEUE_GPA, length: end - QUEUE_GPA }, ...chains.flatMap(({ writable }) => writable)];
    for (const run of damage.length > 0 ? everything : allowed) accept(run);
    built.verify();
  }
  return { memory, layout, features, driver, ids, verify };
}
