import { checkOptions, invalidArgument, type SavedState, StateReader } from "@guestio/errors";
import { type GuestMemory, PlainAccess } from "@guestio/guestmem";
import { badChain, badQueue, inContext } from "../errors.ts";
import { has, VirtioFeature } from "../features.ts";
import { type Chain, TakenChain } from "./chain.ts";
import { DESCRIPTOR_SIZE, type DescriptorList, INDIRECT, NEXT, Offer, type Segment } from "./descriptor.ts";
import type { Journal, RecordedOffer } from "./journal.ts";
import type { QueueLayout } from "./layout.ts";
import { openRing } from "./open-ring.ts";
import type { Ring } from "./ring.ts";
import { copyOfLayout, readSavedRing, saveRing } from "./saved-queue.ts";

export interface DeviceQueueOptions {
  /** The `position` of a queue that was stopped, to go on from there. By default the queue is new. */
  readonly position?: number | undefined;
  /** The most buffers that a chain may have, if an indirect table may hold more than the queue's size. */
  readonly maxChain?: number;
}

/** The key of an option that only our own transports give. */
export const JOURNAL = Symbol("journal");

const STATE = { kind: "virtio-device-queue", version: 1 };

/** The two halves of `push`, so that a batch of chains can share the atomic store that publishes them. */
export let writeAnswer: (queue: DeviceQueue, chain: TakenChain, written: number) => void;
export let publishAnswers: (queue: DeviceQueue) => void;

/** The device's side of a split or packed virtqueue. It trusts nothing in guest memory. */
export class DeviceQueue {
  readonly size: number;
  readonly #features: bigint;
  readonly #allowsIndirect: boolean;
  readonly #maxChain: number;
  readonly #journal: Journal | undefined;
  /** What a device before us took and did not answer. */
  readonly #unanswered: RecordedOffer[];
  /** The offer being read. */
  readonly #offer = new Offer();
  #plain: PlainAccess;
  /** Recycled records, which belong to the present memory. There are never more than were in flight at once. */
  #pool: TakenChain[] = [];
  #layout: QueueLayout;
  #ring: Ring;
  #available: number;
  #used: number;
  #descriptorsInFlight = 0;
  /** Counted and not yet taken. The index that counts them is slow to read while the driver keeps writing it. */
  #knownOffers = 0;
  /** The used position when `shouldInterrupt` was last called, and how far it has moved since. */
  #announced: number;
  #unannouncedSteps = 0;

  static {
    writeAnswer = (queue, chain, written) => queue.#writeAnswer(chain, written);
    publishAnswers = (queue) => queue.#ring.publishUsed(queue.#used);
  }

  constructor(memory: GuestMemory, layout: QueueLayout, features: bigint, options: DeviceQueueOptions = {}) {
    checkOptions("DeviceQueue", options, ["position", "maxChain"]);
    const ring = openRing(memory, layout, features);
    const { position = ring.firstPosition, maxChain = 0 } = options;
    if (position !== (position & 0xffff)) throw invalidArgument(`a queue's position has 16 bits, unlike ${position}`);
    if (!Number.isInteger(maxChain)) throw invalidArgument(`maxChain must be an integer, not ${maxChain}`);
    this.size = ring.size;
    this.#features = features;
    this.#allowsIndirect = has(features, VirtioFeature.INDIRECT_DESC);
    this.#maxChain = Math.max(maxChain, ring.size);
    this.#plain = new PlainAccess(memory);
    this.#layout = copyOfLayout(layout);
    this.#ring = ring;
    this.#journal = (options as { [JOURNAL]?: Journal })[JOURNAL];
    const state = this.#journal?.open(ring, layout, position) ?? { ...ring.resumeAt(position), unanswered: [] };
    this.#available = state.available;
    this.#used = this.#announced = state.used;
    this.#unanswered = state.unanswered;
    for (const { offer } of state.unanswered) this.#descriptorsInFlight += offer.count;
  }

  /** Goes on from what `save` gave, in memory with the same contents. Throws `BAD_STATE` if that does not fit. */
  static restore(memory: GuestMemory, state: unknown): DeviceQueue {
    const saved = StateReader.open(state, STATE.kind, STATE.version);
    const { layout, features, ring, positionAt } = readSavedRing(saved, memory);
    const queue = new DeviceQueue(memory, layout, features, { maxChain: saved.integer("maxChain", 2 ** 53 - 1) });
    queue.#available = positionAt("available");
    queue.#used = positionAt("used");
    queue.#announced = positionAt("announced");
    queue.#unannouncedSteps = saved.integer("unannouncedSteps", Number.MAX_SAFE_INTEGER);
    if (ring.distance(queue.#used, queue.#available) > ring.size) {
      throw saved.error(`available is ${queue.#available}, more than a queue ahead of used, which is ${queue.#used}`);
    }
    return queue;
  }

  /** The queue's state, once every chain that was taken has been pushed. */
  save(): SavedState {
    if (this.#descriptorsInFlight > 0) throw invalidArgument("DeviceQueue: push every chain before save()");
    return {
      ...STATE,
      ...saveRing(this.#layout, this.#features),
      maxChain: this.#maxChain,
      available: this.#available,
      used: this.#used,
      announced: this.#announced,
      unannouncedSteps: this.#unannouncedSteps,
    };
  }

  /** Where the next chain will be found: a split ring's index, or a packed ring's slot with the wrap counter in bit 15. */
  get position(): number {
    return this.#available;
  }

  /** Goes on in another `GuestMemory`, as after a hot-plug. Chains already taken keep their buffers. */
  moveTo(memory: GuestMemory, layout: QueueLayout): void {
    if (layout.size !== this.size) throw badQueue(`a running queue of ${this.size} cannot become ${layout.size}`);
    this.#ring = openRing(memory, layout, this.#features);
    this.#layout = copyOfLayout(layout);
    this.#plain = new PlainAccess(memory);
    this.#pool = [];
    this.#knownOffers = 0;
  }

  /** The next chain, if there is one. Throws a `VirtioError` for one that is malformed, and does not get past it. */
  pop(): Chain | undefined {
    try {
      return this.#unanswered.length > 0 ? this.#popUnanswered() : this.#popOffered();
    } catch (error) {
      throw inContext(`at position ${this.#available}`, error, "VIRTIO_BAD_CHAIN");
    }
  }

  /** Gives a chain back, with the number of bytes written to it. Chains may come back in any order. */
  push(chain: Chain, written: number): void {
    if (!(chain instanceof TakenChain) || chain.queue !== this) {
      throw invalidArgument("the chain is not in flight on this queue");
    }
    if (!Number.isInteger(written) || written < 0 || written > chain.writableLength) {
      throw invalidArgument(
        `${written} bytes cannot have been written to a chain with room for ${chain.writableLength}`,
      );
    }
    writeAnswer(this, chain, written);
    publishAnswers(this);
  }

  /** Whether the driver wants an interrupt for the chains pushed since the last call. */
  shouldInterrupt(): boolean {
    const isDue = this.#unannouncedSteps > 0 && this.#ring.interrupts.areDue(this.#announced, this.#unannouncedSteps);
    this.#announced = this.#used;
    this.#unannouncedSteps = 0;
    return isDue;
  }

  /** Tells the driver that it need not kick, as the device is looking anyway. */
  suppressKicks(): void {
    this.#ring.kicks.suppress();
  }

  /** Asks for a kick with the next chain. Returns true if one is there already, as no kick may come for that. */
  requestKicks(): boolean {
    this.#ring.kicks.request(this.#available);
    return this.#unanswered.length > 0 || this.#hasOffer();
  }

  #writeAnswer(chain: TakenChain, written: number): void {
    const steps = this.#ring.stepsOf(chain.descriptors);
    const end = this.#ring.advance(this.#used, steps);
    this.#journal?.beforeAnswer(chain.journalEntry, this.#used);
    this.#ring.writeUsed(this.#used, chain.id, written);
    if (this.#journal) {
      // A journal has room for one answer that may or may not have been published.
      this.#ring.publishUsed(end);
      this.#journal.afterAnswer(chain.journalEntry, chain.descriptors, end);
    }
    this.#used = end;
    chain.queue = undefined;
    this.#descriptorsInFlight -= chain.descriptors;
    this.#unannouncedSteps += steps;
  }

  #popUnanswered(): Chain {
    const { offer, journalEntry } = this.#unanswered.at(-1) as RecordedOffer;
    const chain = this.#chainOf(offer);
    chain.journalEntry = journalEntry;
    this.#unanswered.pop();
    return chain;
  }

  #popOffered(): Chain | undefined {
    if (!this.#hasOffer()) return undefined;
    const offer = this.#offer;
    this.#ring.readOffer(this.#available, offer);
    if (this.#descriptorsInFlight + offer.count > this.size) {
      throw badQueue(`the driver has more descriptors in flight than the queue's ${this.size}`);
    }
    const chain = this.#chainOf(offer);
    if (this.#journal) chain.journalEntry = this.#journal.record(offer);
    this.#knownOffers--;
    this.#descriptorsInFlight += chain.descriptors;
    this.#available = this.#ring.advance(this.#available, this.#ring.stepsOf(chain.descriptors));
    return chain;
  }

  #hasOffer(): boolean {
    this.#knownOffers ||= this.#ring.offersAt(this.#available);
    return this.#knownOffers > 0;
  }

  #chainOf(offer: Offer): TakenChain {
    const chain = this.#pool.pop() ?? new TakenChain(this.#plain, this.#pool);
    for (let index = 0; index < offer.count; index++) {
      const descriptor = offer.at(index);
      const { gpa, length, flags } = descriptor;
      const isTable = index === offer.count - 1 && (flags & (INDIRECT | NEXT)) === INDIRECT;
      if (isTable) this.#readTable(descriptor, chain.segments);
      else chain.segments.add(gpa, length, flags);
    }
    chain.measure();
    chain.id = offer.id;
    chain.descriptors = offer.count;
    chain.queue = this;
    return chain;
  }

  #readTable({ gpa, length }: Segment, into: DescriptorList): void {
    if (!this.#allowsIndirect) throw badChain("a descriptor is indirect, which the driver did not ask for");
    const entries = length / DESCRIPTOR_SIZE;
    if (!Number.isInteger(entries) || entries === 0) throw raggedTable(length);
    if (into.count + entries > this.#maxChain) throw longTable(entries, this.#maxChain);
    this.#ring.readTable(gpa, entries, into);
  }
}

// These messages are built in functions of their own. Inlined, V8 formats the numbers even when the check passes.
const raggedTable = (length: number) =>
  badChain(`an indirect table of ${length} bytes holds no whole number of descriptors`);
const longTable = (entries: number, limit: number) =>
  badChain(`an indirect table of ${entries} makes the chain longer than ${limit} descriptors`);
