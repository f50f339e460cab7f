// Section 4.1. A queue is empty when its head is at its tail, so it holds one entry less than its size.
import { InFlight } from "@guestio/disk";
import { hex, messageOf } from "@guestio/errors";
import { type GuestMemory, PAGE_SIZE, PagedRange, type PlainAccess } from "@guestio/guestmem";
import type { Command } from "./command.ts";
import { invalidField, refusal } from "./errors.ts";
import { COMMAND_SHIFT, COMPLETION_SHIFT, Status } from "./protocol.ts";

export interface QueueLayout {
  readonly id: number;
  readonly gpa: number;
  /** In entries. */
  readonly size: number;
}

const COMMAND_SIZE = 2 ** COMMAND_SHIFT;
const COMPLETION_SIZE = 2 ** COMPLETION_SHIFT;

/** The first three dwords of the entry being posted. */
const entry = new Uint32Array(3);

abstract class Queue implements QueueLayout {
  readonly id: number;
  readonly gpa: number;
  readonly size: number;
  head = 0;
  tail = 0;

  constructor({ id, gpa, size }: QueueLayout) {
    this.id = id;
    this.gpa = gpa;
    this.size = size;
  }

  /** The entries that have been added and not yet taken. */
  get length(): number {
    return this.distance(this.head, this.tail);
  }

  protected distance(from: number, to: number): number {
    return to >= from ? to - from : to - from + this.size;
  }

  /** Sections 5.3 and 5.4. */
  protected probe(memory: GuestMemory, entrySize: number, forWrite: boolean): void {
    const { gpa, size } = this;
    if (gpa % PAGE_SIZE !== 0)
      throw refusal(Status.invalidPrpOffset, `a queue starts a page, and ${hex(gpa)} does not`);
    try {
      memory.probeRange(PagedRange.contiguous(gpa, size * entrySize), { forWrite });
    } catch (error) {
      throw invalidField(`a queue of ${size} entries at ${hex(gpa)} is not in memory: ${messageOf(error)}`);
    }
  }
}

/**
 * A command is taken only once an entry here has been reserved for it. So a full queue holds commands back in the
 * guest's own memory, and no command that has run ever waits to be answered.
 */
export class CompletionQueue extends Queue {
  /** Undefined if it does not interrupt. */
  readonly vector: number | undefined;
  /** The submission queues that wait for room, in the order of their turns. */
  readonly waiting = new Set<SubmissionQueue>();
  /** Section 4.6: it is inverted each time round, which tells the driver a new entry from an old one. */
  phase = true;
  reserved = 0;
  /** It has entries for which no interrupt has been raised yet. */
  isInterruptDue = false;
  #receipts: { entriesLeft: number; readonly action: () => void }[] = [];

  constructor(layout: QueueLayout, vector: number | undefined) {
    super(layout);
    this.vector = vector;
  }

  get hasRoom(): boolean {
    return this.length + this.reserved < this.size - 1;
  }

  checkMemory(memory: GuestMemory): void {
    this.probe(memory, COMPLETION_SIZE, true);
  }

  post(access: PlainAccess, source: SubmissionQueue, commandId: number, status: number, result: number): void {
    const gpa = this.gpa + this.tail * COMPLETION_SIZE;
    entry[0] = result;
    entry[2] = source.head | (source.id << 16);
    access.writeWords(gpa, entry);
    // The phase publishes the entry and the command's data to a vCPU on another thread, so it is stored atomically.
    access.memory.writeU32(gpa + 12, (commandId | (this.phase ? 0x1_0000 : 0) | (status << 17)) >>> 0);
    if (++this.tail < this.size) return;
    this.tail = 0;
    this.phase = !this.phase;
  }

  /** Calls `action` when the driver has taken all that is posted now, and never if the queue goes before that. */
  afterTaken(action: () => void): void {
    this.#receipts.push({ entriesLeft: this.length, action });
  }

  /** Section 4.1: the head cannot pass the tail. Says whether the value is valid. */
  moveHead(head: number): boolean {
    const taken = this.distance(this.head, head);
    if (head >= this.size || taken > this.length) return false;
    this.head = head;
    if (this.#receipts.length > 0) this.#countTaken(taken);
    return true;
  }

  #countTaken(taken: number): void {
    for (const receipt of this.#receipts) {
      receipt.entriesLeft -= taken;
      if (receipt.entriesLeft <= 0) receipt.action();
    }
    this.#receipts = this.#receipts.filter(({ entriesLeft }) => entriesLeft > 0);
  }
}

export class SubmissionQueue extends Queue {
  readonly completionQueue: CompletionQueue;
  readonly inFlight = new InFlight();
  /** It is being deleted, or its doorbell was given an invalid value. No more of its commands are taken. */
  isStopped = false;

  constructor(layout: QueueLayout, completionQueue: CompletionQueue) {
    super(layout);
    this.completionQueue = completionQueue;
  }

  get hasCommand(): boolean {
    return this.head !== this.tail && !this.isStopped;
  }

  checkMemory(memory: GuestMemory): void {
    this.probe(memory, COMMAND_SIZE, false);
  }

  take(access: PlainAccess, into: Command): void {
    into.fetch(access, this.gpa + this.head * COMMAND_SIZE);
    if (++this.head === this.size) this.head = 0;
  }

  /** Section 4.1: the tail cannot reach the head from behind, or old commands would run again. Says whether it is valid. */
  moveTail(tail: number): boolean {
    if (tail >= this.size || this.distance(this.head, tail) < this.length) {
      this.isStopped = true;
      return false;
    }
    this.tail = tail;
    return true;
  }
}
