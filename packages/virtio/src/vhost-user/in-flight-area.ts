import { GuestMemory, SharedMemory } from "@guestio/guestmem";
import { bytes, struct, u32le, u64le, type ValueOf } from "@guestio/layout";
import { protocolError } from "../errors.ts";
import { Journal } from "../queue/journal.ts";
import { MAX_RING_SIZE } from "../queue/layout.ts";
import { toSafeInteger } from "./memory-table.ts";
import type { inFlightDescription } from "./protocol.ts";

type Description = ValueOf<typeof inFlightDescription>;

/** What the guest believes about the device, and the front end does not say again when it reconnects. */
export interface GuestView {
  readonly writeback: boolean;
  readonly diskSize: number;
}

/** "gstio", and the version of this format and the journal's. */
const SIGNATURE = 0x0001_006f_6974_7367n;
const header = struct("in-flight header", { signature: u64le, diskSize: u64le, writeback: u32le }, { size: 64 });

const strideFor = (queueSize: number) => Math.ceil(Journal.lengthFor(queueSize) / 64) * 64;

/** QEMU 10 asks for an area for its `queue-size`, and then lets the guest make rings of up to this size. */
const LARGEST_QEMU_RING = 1024;

/** The sizes of ring that a new area has journals for, ascending. */
const capacitiesFor = ({ queueSize }: Description) =>
  queueSize < LARGEST_QEMU_RING ? [queueSize, LARGEST_QEMU_RING] : [queueSize];

const lengthOf = (queues: number, capacities: readonly number[]) =>
  capacities.reduce((length, capacity) => length + queues * strideFor(capacity), header.size);

function checkDescription({ queues, queueSize }: Description, maxQueues: number): void {
  if (queues < 1 || queues > maxQueues) throw protocolError(`there may be 1 to ${maxQueues} queues, not ${queues}`);
  if (queueSize < 1 || queueSize > MAX_RING_SIZE) {
    throw protocolError(`a queue's size must be 1 to ${MAX_RING_SIZE}, not ${queueSize}`);
  }
}

/**
 * Memory that the front end keeps for us while we are dead:
 *
 *     header | a journal for each queue, of the size that was asked for | a journal for each queue, for a larger ring
 *
 * Version 0.1.0 neither makes nor reads the last part, so a guest can be handed from either version to the other.
 */
export class InFlightArea {
  readonly backing: SharedMemory;
  readonly #memory: GuestMemory;
  readonly #queues: number;
  readonly #capacities: readonly number[];

  static create(description: Description, maxQueues: number): InFlightArea {
    checkDescription(description, maxQueues);
    const capacities = capacitiesFor(description);
    const backing = SharedMemory.memfd(lengthOf(description.queues, capacities), { name: "guestio-in-flight" });
    return new InFlightArea(backing, description.queues, capacities);
  }

  static map(fd: number, description: Description, maxQueues: number): InFlightArea {
    checkDescription(description, maxQueues);
    const capacities = capacitiesFor(description);
    if (description.size < lengthOf(description.queues, capacities)) capacities.splice(1);
    const length = lengthOf(description.queues, capacities);
    if (description.size < length)
      throw protocolError(`an area of ${description.size} bytes is smaller than ${length}`);
    const backing = SharedMemory.map(fd, { offset: toSafeInteger(description.fileOffset, "the file offset"), length });
    const area = new InFlightArea(backing, description.queues, capacities);
    if (
      area.guestView ||
      bytes(header.size)
        .read(area.#memory, 0)
        .every((byte) => byte === 0)
    )
      return area;
    void backing.release();
    throw protocolError("the area was written by another back end, or another version of this one");
  }

  private constructor(backing: SharedMemory, queues: number, capacities: readonly number[]) {
    this.backing = backing;
    this.#memory = GuestMemory.fromBacking("in-flight area", backing);
    this.#queues = queues;
    this.#capacities = capacities;
  }

  /** Undefined in an area that nobody has used. */
  get guestView(): GuestView | undefined {
    const { signature, writeback, diskSize } = header.read(this.#memory, 0);
    return signature === SIGNATURE ? { writeback: writeback !== 0, diskSize: Number(diskSize) } : undefined;
  }

  remember({ writeback, diskSize }: GuestView): void {
    // The signature comes first: without it the rest would look foreign, and zero is the safe cache mode.
    this.#memory.writeU64(header.offsetOf("signature"), SIGNATURE);
    this.#memory.writeU64(header.offsetOf("diskSize"), BigInt(diskSize));
    this.#memory.writeU32(header.offsetOf("writeback"), Number(writeback));
  }

  /** The journal for a queue that starts with a ring of `size`, if there is room for one. */
  journalFor(index: number, size: number): Journal | undefined {
    const journals = this.#journalsOf(index);
    const chosen = journals.find(({ capacity }) => size <= capacity);
    // Another would describe an earlier ring, and could be taken for that of a later one.
    for (const journal of journals) if (journal !== chosen) journal.forget();
    return chosen;
  }

  forget(index: number): void {
    for (const journal of this.#journalsOf(index)) journal.forget();
  }

  #journalsOf(index: number): Journal[] {
    if (index >= this.#queues) return [];
    return this.#capacities.map((capacity, part) => {
      const partStart = lengthOf(this.#queues, this.#capacities.slice(0, part));
      return new Journal(this.#memory, partStart + index * strideFor(capacity), capacity);
    });
  }
}
