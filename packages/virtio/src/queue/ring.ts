import type { Descriptor, DescriptorList, Offer } from "./descriptor.ts";

/** The device's answer to one chain. */
export interface UsedChain {
  readonly id: number;
  /** How many bytes the device wrote. */
  readonly length: number;
}

/** How one side says whether it wants to be notified, by a kick or an interrupt, and the other finds out. */
export interface Notifications {
  /** Asks for one when the entry at `position` is published. */
  request(position: number): void;
  /** Asks for none. It is only a hint. */
  suppress(): void;
  /** Whether one is due after publishing `steps` positions from `from` on. */
  areDue(from: number, steps: number): boolean;
}

/**
 * One format of virtqueue in guest memory. It has no state of its own: each side keeps its positions, which are the
 * 16-bit index of a split ring, or the slot of a packed ring with its wrap counter in bit 15.
 *
 * Whatever publishes an entry, looks for one, or touches `Notifications` is an aligned typed access, which
 * `GuestMemory` makes atomic and sequentially consistent. That gives every barrier that the specification asks for,
 * so the entries themselves are read and written plainly.
 */
export interface Ring {
  readonly size: number;
  readonly firstPosition: number;
  readonly kicks: Notifications;
  readonly interrupts: Notifications;
  /** How many positions a chain of this many descriptors takes. */
  stepsOf(descriptors: number): number;
  advance(position: number, steps: number): number;
  distance(from: number, to: number): number;

  // The device's side.
  /** Where a device starts whose transport says that the next offer is at `position`. */
  resumeAt(position: number): { available: number; used: number };
  /** How many chains wait from `position` on. It may count too few, but not none if there is one. */
  offersAt(position: number): number;
  /** Overwrites `into` with a chain that `offersAt` has counted. */
  readOffer(position: number, into: Offer): void;
  /** Adds the chain in an indirect table to `into`. */
  readTable(gpa: number, entries: number, into: DescriptorList): void;
  /** The driver may see the entry at once, and is sure to after `publishUsed`. */
  writeUsed(position: number, id: number, length: number): void;
  /** Publishes the entries that have been written before `end`. */
  publishUsed(end: number): void;
  /** Whether a device that ended while answering at `position` got it published. Undefined if the ring is somewhere else altogether. */
  wasPublished(position: number): boolean | undefined;

  // The driver's side.
  /** `indexes` are free entries of the descriptor area, one for each descriptor. The first is the chain's id. */
  publishOffer(position: number, descriptors: readonly Descriptor[], indexes: readonly number[]): void;
  writeTable(gpa: number, descriptors: readonly Descriptor[]): void;
  /** As `offersAt`, of answers. */
  answersAt(position: number): number;
  /** Only of a chain that `answersAt` has counted. */
  readUsed(position: number): UsedChain;
}
