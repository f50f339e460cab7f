import { hex } from "@guestio/errors";
import { badQueue } from "../errors.ts";
import { DESCRIPTOR_SIZE, type Segment } from "./descriptor.ts";

/** Where a virtqueue lies in guest memory, as the driver tells its transport. */
export interface QueueLayout {
  /** The number of descriptors, 1 to 32768. That of a split queue is a power of two. */
  readonly size: number;
  readonly descriptorArea: number;
  /** The available ring of a split queue. */
  readonly driverArea: number;
  /** The used ring of a split queue. */
  readonly deviceArea: number;
}

interface Area extends Segment {
  readonly name: string;
}

/** Virtio 1.2, section 2.7. */
export const MAX_RING_SIZE = 32768;

/** Virtio 1.2, sections 2.7 and 2.8.10.1. */
export function areaLengths(size: number, packed: boolean) {
  return {
    descriptorArea: size * DESCRIPTOR_SIZE,
    driverArea: packed ? 4 : 6 + 2 * size,
    deviceArea: packed ? 4 : 6 + 8 * size,
  };
}

/** The three areas of a layout, once their sizes and alignments are checked. */
export function areasOf(layout: QueueLayout, packed: boolean): Area[] {
  const { size } = layout;
  if (!Number.isInteger(size) || size < 1 || size > MAX_RING_SIZE) {
    throw badQueue(`a queue's size must be 1 to ${MAX_RING_SIZE}, not ${size}`);
  }
  if (!packed && size & (size - 1)) throw badQueue(`a split queue's size must be a power of two, not ${size}`);
  const lengths = areaLengths(size, packed);
  const area = (name: keyof typeof lengths, alignment: number): Area => {
    const gpa = layout[name];
    if (Number.isSafeInteger(gpa) && gpa >= 0 && gpa % alignment === 0) {
      return { name, gpa, length: lengths[name] };
    }
    throw badQueue(`the ${name} must be an address that is a multiple of ${alignment}, not ${hex(gpa ?? Number.NaN)}`);
  };
  return [area("descriptorArea", 16), area("driverArea", packed ? 4 : 2), area("deviceArea", 4)];
}

/** Places a queue of either kind from `gpa` on. `end` is the first address that it leaves free. */
export function layOutQueue(gpa: number, size: number): QueueLayout & { readonly end: number } {
  // The two sides write to different areas, so each gets cache lines of its own.
  const lineFrom = (address: number) => Math.ceil(address / 64) * 64;
  const lengths = areaLengths(size, false);
  const descriptorArea = lineFrom(gpa);
  const driverArea = lineFrom(descriptorArea + lengths.descriptorArea);
  const deviceArea = lineFrom(driverArea + lengths.driverArea);
  const layout = { size, descriptorArea, driverArea, deviceArea, end: lineFrom(deviceArea + lengths.deviceArea) };
  areasOf(layout, true);
  return layout;
}
