import { invalidArgument, type SavedState, StateReader } from "@guestio/errors";
import type { GuestMemory } from "@guestio/guestmem";
import { badQueue } from "../errors.ts";
import { has, VirtioFeature } from "../features.ts";
import { DESCRIPTOR_SIZE, type Descriptor, INDIRECT, type Segment, WRITE } from "./descriptor.ts";
import { areasOf, type QueueLayout } from "./layout.ts";
import { openRing } from "./open-ring.ts";
import type { Ring, UsedChain } from "./ring.ts";
import { readSavedRing, saveRing } from "./saved-queue.ts";

export interface ChainOffer {
  /** What the device reads. */
  readonly readable?: readonly Segment[];
  /** What the device writes. */
  readonly writable?: readonly Segment[];
  /** The address of 16 bytes for each segment, which stay the queue's until the chain is used. */
  readonly indirectTable?: number | undefined;
}

const STATE = { kind: "virtio-driver-queue", version: 1 };

/** The layouts that `restore` gives the constructor. Their memory holds a queue in use, and is not cleared. */
const restoredLayouts = new WeakSet<QueueLayout>();

/** The driver's side of a split or packed virtqueue. Making it clears the queue's memory, so it comes first. */
export class DriverQueue {
  readonly size: number;
  readonly #ring: Ring;
  readonly #allowsIndirect: boolean;
  readonly #savedRing: ReturnType<typeof saveRing>;
  #free: number[];
  /** By id, the descriptor indexes of each chain in flight. */
  readonly #inFlight: (number[] | undefined)[];
  #available: number;
  #used: number;
  /** The available position when `shouldKick` was last called, and how far it has moved since. */
  #announced: number;
  #unannouncedSteps = 0;
  #wantsInterrupts = true;
  /** Counted and not yet taken. The index that counts them is slow to read while the device keeps writing it. */
  #knownAnswers = 0;

  constructor(memory: GuestMemory, layout: QueueLayout, features: bigint) {
    this.#ring = openRing(memory, layout, features);
    for (const { gpa, length } of areasOf(layout, has(features, VirtioFeature.RING_PACKED))) {
      if (!restoredLayouts.has(layout)) memory.fillAt(gpa, 0, length);
    }
    this.#savedRing = saveRing(layout, features);
    this.size = layout.size;
    this.#allowsIndirect = has(features, VirtioFeature.INDIRECT_DESC);
    this.#free = Array.from({ length: this.size }, (_, index) => this.size - 1 - index);
    this.#inFlight = this.#free.map(() => undefined);
    this.#available = this.#used = this.#announced = this.#ring.firstPosition;
  }

  /** Goes on from what `save` gave, in memory with the same contents. Throws `BAD_STATE` if that does not fit. */
  static restore(memory: GuestMemory, state: unknown): DriverQueue {
    const saved = StateReader.open(state, STATE.kind, STATE.version);
    const { layout, features, ring, positionAt } = readSavedRing(saved, memory);
    restoredLayouts.add(layout);
    const queue = new DriverQueue(memory, layout, features);
    const unlisted = new Set(queue.#free);
    function takeIndex(list: StateReader, at: number): number {
      const index = list.integer(at, ring.size - 1);
      if (unlisted.delete(index)) return index;
      throw saved.error(`descriptor ${index} is listed twice`);
    }
    queue.#free = saved.list("free", 0, ring.size, takeIndex);
    const chains = saved.list("inFlight", 0, ring.size, (list, at) => list.list(at, 1, ring.size, takeIndex));
    if (unlisted.size > 0) throw saved.error(`descriptor ${[...unlisted][0]} is neither free nor in flight`);
    for (const indexes of chains) queue.#inFlight[indexes[0] as number] = indexes;
    queue.#available = positionAt("available");
    queue.#used = positionAt("used");
    queue.#announced = positionAt("announced");
    queue.#unannouncedSteps = saved.integer("unannouncedSteps", Number.MAX_SAFE_INTEGER);
    queue.#wantsInterrupts = saved.boolean("wantsInterrupts");
    const steps = chains.reduce((sum, { length }) => sum + ring.stepsOf(length), 0);
    if (ring.distance(queue.#used, queue.#available) === steps) return queue;
    throw saved.error(`${chains.length} chains in flight do not lead from ${queue.#used} to ${queue.#available}`);
  }

  /** The queue's state at any moment. Chains may be in flight, and keep their ids. */
  save(): SavedState {
    return structuredClone({
      ...STATE,
      ...this.#savedRing,
      free: this.#free,
      inFlight: this.#inFlight.filter((indexes) => indexes !== undefined),
      available: this.#available,
      used: this.#used,
      announced: this.#announced,
      unannouncedSteps: this.#unannouncedSteps,
      wantsInterrupts: this.#wantsInterrupts,
    });
  }

  /** Makes a chain available and gives its id, or undefined if the queue has no room for it now. */
  add({ readable = [], writable = [], indirectTable }: ChainOffer): number | undefined {
    let descriptors = new Array<Descriptor>(readable.length + writable.length);
    let count = 0;
    for (const segment of readable) descriptors[count++] = describe(segment, 0);
    for (const segment of writable) descriptors[count++] = describe(segment, WRITE);
    if (descriptors.length < 1 || descriptors.length > this.size) {
      throw invalidArgument(`a chain must have 1 to ${this.size} segments, not ${descriptors.length}`);
    }
    if (this.#free.length < (indirectTable === undefined ? descriptors.length : 1)) return undefined;
    if (indirectTable !== undefined) {
      if (!this.#allowsIndirect) throw invalidArgument("an indirect table needs the feature INDIRECT_DESC");
      this.#ring.writeTable(indirectTable, descriptors);
      descriptors = [{ gpa: indirectTable, length: descriptors.length * DESCRIPTOR_SIZE, flags: INDIRECT }];
    }
    const indexes = new Array<number>(descriptors.length);
    for (let at = 0; at < indexes.length; at++) indexes[at] = this.#free.pop() as number;
    const id = indexes[0] ?? 0;
    const steps = this.#ring.stepsOf(indexes.length);
    this.#inFlight[id] = indexes;
    this.#ring.publishOffer(this.#available, descriptors, indexes);
    this.#available = this.#ring.advance(this.#available, steps);
    this.#unannouncedSteps += steps;
    return id;
  }

  /** Whether the device wants a kick for the chains added since the last call. */
  shouldKick(): boolean {
    const isDue = this.#unannouncedSteps > 0 && this.#ring.kicks.areDue(this.#announced, this.#unannouncedSteps);
    this.#announced = this.#available;
    this.#unannouncedSteps = 0;
    return isDue;
  }

  /** The next chain that the device has answered. After undefined, an interrupt comes with the next one. */
  takeUsed(): UsedChain | undefined {
    if (!this.#hasAnswer() && !(this.#wantsInterrupts && this.requestInterrupts())) return undefined;
    const used = this.#ring.readUsed(this.#used);
    const indexes = this.#inFlight[used.id];
    if (!indexes) throw badQueue(`the device answered chain ${used.id}, which is not in flight`);
    this.#knownAnswers--;
    this.#inFlight[used.id] = undefined;
    for (const index of indexes) this.#free.push(index);
    this.#used = this.#ring.advance(this.#used, this.#ring.stepsOf(indexes.length));
    return used;
  }

  /** For a driver that polls: tells the device that it need not interrupt. */
  suppressInterrupts(): void {
    this.#wantsInterrupts = false;
    this.#ring.interrupts.suppress();
  }

  /** Undoes `suppressInterrupts`. Returns true if a chain is used already, as no interrupt may come for that. */
  requestInterrupts(): boolean {
    this.#wantsInterrupts = true;
    this.#ring.interrupts.request(this.#used);
    return this.#hasAnswer();
  }

  #hasAnswer(): boolean {
    this.#knownAnswers ||= this.#ring.answersAt(this.#used);
    return this.#knownAnswers > 0;
  }
}

function describe({ gpa, length }: Segment, flags: number): Descriptor {
  if (Number.isSafeInteger(gpa) && gpa >= 0 && length === length >>> 0) return { gpa, length, flags };
  throw invalidArgument(`a segment cannot have ${length} bytes at address ${gpa}`);
}
