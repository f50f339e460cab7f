import { type GuestMemory, PlainAccess } from "@guestio/guestmem";
import { badChain, badQueue } from "../errors.ts";
import {
  DESCRIPTOR_SIZE,
  type Descriptor,
  type DescriptorList,
  LENGTH,
  NEXT,
  type Offer,
  readDescriptor,
  TAIL,
  tailOf,
  WRITE,
  writeDescriptor,
} from "./descriptor.ts";
import type { QueueLayout } from "./layout.ts";
import type { Notifications, Ring, UsedChain } from "./ring.ts";

const AVAIL = 1 << 7;
const USED = 1 << 15;
const WRAP = 1 << 15;
const EVENTS = { enable: 0, disable: 1, atPosition: 2 } as const;

const slotOf = (position: number) => position & ~WRAP;
const offeredMark = (position: number) => (position & WRAP ? AVAIL : USED);
const usedMark = (position: number) => (position & WRAP ? AVAIL | USED : 0);

/** Virtio 1.2, section 2.8. */
export class PackedRing implements Ring {
  readonly size: number;
  readonly firstPosition = WRAP;
  readonly kicks: Notifications;
  readonly interrupts: Notifications;
  readonly #memory: GuestMemory;
  readonly #plain: PlainAccess;
  readonly #ring: number;

  constructor(memory: GuestMemory, { size, descriptorArea, driverArea, deviceArea }: QueueLayout, eventIndex: boolean) {
    this.size = size;
    this.#memory = memory;
    this.#plain = new PlainAccess(memory);
    this.#ring = descriptorArea;
    this.kicks = this.#notificationsAt(deviceArea, eventIndex);
    this.interrupts = this.#notificationsAt(driverArea, eventIndex);
  }

  stepsOf(descriptors: number): number {
    return descriptors;
  }

  advance(position: number, steps: number): number {
    const slot = slotOf(position) + steps;
    return slot < this.size ? (position & WRAP) | slot : (~position & WRAP) | (slot - this.size);
  }

  distance(from: number, to: number): number {
    const steps = slotOf(to) - slotOf(from) + ((from ^ to) & WRAP ? this.size : 0);
    return steps < 0 ? steps + 2 * this.size : steps;
  }

  resumeAt(position: number) {
    if (slotOf(position) >= this.size) throw badQueue(`slot ${slotOf(position)} is outside a ring of ${this.size}`);
    return { available: position, used: position };
  }

  offersAt(position: number): number {
    return Number(this.#markAt(position) === offeredMark(position));
  }

  readOffer(position: number, into: Offer): void {
    into.count = 0;
    for (let at = position; into.count < this.size; at = this.advance(at, 1)) {
      const { flags, link } = readDescriptor(this.#plain, this.#addressOf(at), true, into);
      into.id = link;
      if ((flags & NEXT) === 0) return;
    }
    throw badChain(`the chain from slot ${slotOf(position)} has no end within a ring of ${this.size}`);
  }

  readTable(gpa: number, entries: number, into: DescriptorList): void {
    for (let index = 0; index < entries; index++) {
      // Section 2.8.7: the other flags mean nothing here.
      readDescriptor(this.#plain, gpa + index * DESCRIPTOR_SIZE, true, into).flags &= WRITE;
    }
  }

  writeUsed(position: number, id: number, length: number): void {
    const slot = this.#addressOf(position);
    this.#plain.writeU32(slot + LENGTH, length);
    this.#memory.writeU32(slot + TAIL, tailOf(id, usedMark(position) | (length > 0 ? WRITE : 0)));
  }

  publishUsed(): void {} // Each entry is published by its own flags.

  wasPublished(position: number): boolean {
    // The driver may have offered the slot again since, but that leaves this bit as the device set it.
    return (this.#markAt(position) & USED) === (usedMark(position) & USED);
  }

  publishOffer(position: number, descriptors: readonly Descriptor[], [id = 0]: readonly number[]): void {
    // The head goes last, so that the device finds the whole chain or none of it.
    for (let step = descriptors.length - 1; step >= 0; step--) {
      const descriptor = descriptors[step] as Descriptor;
      const at = this.advance(position, step);
      const flags = descriptor.flags | (step < descriptors.length - 1 ? NEXT : 0) | offeredMark(at);
      // The tail is what makes a slot available, so it goes in by itself, after one that does not.
      writeDescriptor(this.#plain, this.#addressOf(at), descriptor, tailOf(id, usedMark(at ^ WRAP)));
      this.#memory.writeU32(this.#addressOf(at) + TAIL, tailOf(id, flags));
    }
  }

  writeTable(gpa: number, descriptors: readonly Descriptor[]): void {
    descriptors.forEach((descriptor, index) => {
      writeDescriptor(this.#plain, gpa + index * DESCRIPTOR_SIZE, descriptor, tailOf(0, descriptor.flags));
    });
  }

  answersAt(position: number): number {
    return Number(this.#markAt(position) === usedMark(position));
  }

  readUsed(position: number): UsedChain {
    const slot = this.#addressOf(position);
    return { id: this.#memory.readU16(slot + TAIL), length: this.#memory.readU32(slot + LENGTH) };
  }

  #addressOf(position: number): number {
    return this.#ring + slotOf(position) * DESCRIPTOR_SIZE;
  }

  #markAt(position: number): number {
    return (this.#memory.readU32(this.#addressOf(position) + TAIL) >>> 16) & (AVAIL | USED);
  }

  /** The area holds a position, then one of `EVENTS`, and is read and written whole. */
  #notificationsAt(area: number, eventIndex: boolean): Notifications {
    const memory = this.#memory;
    return {
      request: (position) => memory.writeU32(area, eventIndex ? (EVENTS.atPosition << 16) | position : EVENTS.enable),
      suppress: () => memory.writeU32(area, EVENTS.disable << 16),
      areDue: (from, steps) => {
        const event = memory.readU32(area);
        const mode = (event >>> 16) & 3;
        if (mode === EVENTS.atPosition && eventIndex) return this.distance(from, event & 0xffff) < steps;
        return mode !== EVENTS.disable;
      },
    };
  }
}
