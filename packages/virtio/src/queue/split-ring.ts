import { type GuestMemory, PlainAccess } from "@guestio/guestmem";
import { badChain, badQueue } from "../errors.ts";
import {
  DESCRIPTOR_SIZE,
  type Descriptor,
  type DescriptorList,
  NEXT,
  type Offer,
  readDescriptor,
  tailOf,
  writeDescriptor,
} from "./descriptor.ts";
import type { QueueLayout } from "./layout.ts";
import type { Notifications, Ring, UsedChain } from "./ring.ts";

// Both rings start with 16 bits of flags and a 16-bit index, and end with the other ring's event index.
const INDEX = 2;
const ENTRIES = 4;
const AVAILABLE_ENTRY_SIZE = 2;
const USED_ENTRY_SIZE = 8;
const USED_LENGTH = 4;
const NO_NOTIFICATIONS = 1;

const distance = (from: number, to: number) => (to - from) & 0xffff;

const endless = (head: number, entries: number) =>
  badChain(`the chain from descriptor ${head} has no end within a table of ${entries}`);

const outside = (index: number, entries: number) => badChain(`descriptor ${index} is outside a table of ${entries}`);

function byFlags(memory: GuestMemory, flags: number): Notifications {
  return {
    request: () => memory.writeU16(flags, 0),
    suppress: () => memory.writeU16(flags, NO_NOTIFICATIONS),
    areDue: () => (memory.readU16(flags) & NO_NOTIFICATIONS) === 0,
  };
}

function byEventIndex(memory: GuestMemory, event: number): Notifications {
  return {
    request: (position) => memory.writeU16(event, position),
    suppress() {}, // An event that has passed does not come again for 65,536 entries.
    areDue: (from, steps) => distance(from, memory.readU16(event)) < steps,
  };
}

/** Virtio 1.2, section 2.7. */
export class SplitRing implements Ring {
  readonly size: number;
  readonly firstPosition = 0;
  readonly kicks: Notifications;
  readonly interrupts: Notifications;
  readonly distance = distance;
  readonly #memory: GuestMemory;
  readonly #plain: PlainAccess;
  readonly #table: number;
  readonly #available: number;
  readonly #used: number;

  constructor(memory: GuestMemory, { size, descriptorArea, driverArea, deviceArea }: QueueLayout, eventIndex: boolean) {
    this.size = size;
    this.#memory = memory;
    this.#plain = new PlainAccess(memory);
    this.#table = descriptorArea;
    this.#available = driverArea;
    this.#used = deviceArea;
    const notifications = (area: number, entrySize: number) =>
      eventIndex ? byEventIndex(memory, area + ENTRIES + size * entrySize) : byFlags(memory, area);
    this.kicks = notifications(deviceArea, USED_ENTRY_SIZE);
    this.interrupts = notifications(driverArea, AVAILABLE_ENTRY_SIZE);
  }

  stepsOf(): number {
    return 1;
  }

  advance(position: number, steps: number): number {
    return (position + steps) & 0xffff;
  }

  resumeAt(position: number) {
    const used = this.#memory.readU16(this.#used + INDEX);
    // A position behind the used index is stale: what lies between them has been answered, and must not run again.
    return { available: distance(used, position) > this.size ? used : position, used };
  }

  offersAt(position: number): number {
    return this.#leadOf("available", this.#available, position);
  }

  readOffer(position: number, into: Offer): void {
    into.id = this.#plain.readU16(this.#availableEntry(position));
    into.count = 0;
    this.#follow(this.#table, this.size, into.id, into);
  }

  readTable(gpa: number, entries: number, into: DescriptorList): void {
    this.#follow(gpa, entries, 0, into);
  }

  writeUsed(position: number, id: number, length: number): void {
    const entry = this.#usedEntry(position);
    this.#plain.writeU32(entry, id);
    this.#plain.writeU32(entry + USED_LENGTH, length);
  }

  publishUsed(end: number): void {
    this.#memory.writeU16(this.#used + INDEX, end);
  }

  wasPublished(position: number): boolean | undefined {
    const ahead = distance(position, this.#memory.readU16(this.#used + INDEX));
    return ahead > 1 ? undefined : ahead === 1;
  }

  publishOffer(position: number, descriptors: readonly Descriptor[], indexes: readonly number[]): void {
    this.#link(this.#table, descriptors, indexes);
    this.#plain.writeU16(this.#availableEntry(position), indexes[0] ?? 0);
    this.#memory.writeU16(this.#available + INDEX, this.advance(position, 1));
  }

  writeTable(gpa: number, descriptors: readonly Descriptor[]): void {
    this.#link(gpa, descriptors);
  }

  answersAt(position: number): number {
    return this.#leadOf("used", this.#used, position);
  }

  readUsed(position: number): UsedChain {
    const entry = this.#usedEntry(position);
    return { id: this.#plain.readU32(entry), length: this.#plain.readU32(entry + USED_LENGTH) };
  }

  #availableEntry(position: number): number {
    return this.#available + ENTRIES + (position & (this.size - 1)) * AVAILABLE_ENTRY_SIZE;
  }

  #usedEntry(position: number): number {
    return this.#used + ENTRIES + (position & (this.size - 1)) * USED_ENTRY_SIZE;
  }

  #leadOf(name: string, ring: number, position: number): number {
    const index = this.#memory.readU16(ring + INDEX);
    if (distance(position, index) <= this.size) return distance(position, index);
    throw badQueue(`the ${name} index ${index} is more than a queue of ${this.size} ahead of ${position}`);
  }

  #follow(table: number, entries: number, head: number, into: DescriptorList): void {
    for (let step = 0, index = head; step < entries; step++) {
      if (index >= entries) throw outside(index, entries);
      const { flags, link } = readDescriptor(this.#plain, table + index * DESCRIPTOR_SIZE, false, into);
      if ((flags & NEXT) === 0) return;
      index = link;
    }
    throw endless(head, entries);
  }

  /** Without `indexes` the descriptors fill the table in order. */
  #link(table: number, descriptors: readonly Descriptor[], indexes?: readonly number[]): void {
    for (let at = 0; at < descriptors.length; at++) {
      const descriptor = descriptors[at] as Descriptor;
      const { flags } = descriptor;
      const tail = at === descriptors.length - 1 ? flags : tailOf(flags | NEXT, indexes?.[at + 1] ?? at + 1);
      writeDescriptor(this.#plain, table + (indexes?.[at] ?? at) * DESCRIPTOR_SIZE, descriptor, tail);
    }
  }
}
