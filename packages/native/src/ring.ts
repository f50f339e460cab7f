import { readSync } from "node:fs";
import { addon, systemError } from "./addon.ts";
import { type DescriptorWatch, watchDescriptor } from "./watch.ts";

/** Names that end in `At` are byte offsets into `queues`. */
interface RingMemory {
  readonly handle: number;
  readonly fd: number;
  /** It becomes readable when the kernel has freed the ring. */
  readonly freedFd: number;
  /** An eventfd that tells of deferred completions, or -1 where the kernel defers none. */
  readonly wakeFd: number;
  readonly queues: ArrayBuffer;
  readonly entries: ArrayBuffer;
  readonly vectors: ArrayBuffer;
  readonly vectorsAddress: number;
  readonly submissionTailAt: number;
  readonly flagsAt: number;
  readonly completionFlagsAt: number;
  readonly completionHeadAt: number;
  readonly completionTailAt: number;
  readonly completionsAt: number;
  readonly completionCount: number;
}

interface RingCalls {
  ringOpen(entries: number, vectors: number): RingMemory | number;
  ringEnter(fd: number, count: number): number;
  ringAbandon(handle: number): void;
}

export interface IoVector {
  readonly hostAddress: number;
  readonly length: number;
}

/** The most vectors that the kernel takes in one read or write. */
export const MAX_VECTORS = 1024;
const VECTOR_CAPACITY = 16 * MAX_VECTORS;

// From <linux/io_uring.h>. Fields are given as indexes of 32-bit words.
const OPCODE = { readv: 1, writev: 2, fsync: 3, read: 22, write: 23 } as const;
const ENTRY = { words: 16, opcode: 0, fd: 1, offset: 2, address: 4, length: 6, flags: 7, tag: 8 } as const;
const COMPLETION = { words: 4, tag: 0, result: 2 } as const;
const VECTOR = { words: 4, address: 0, length: 2 } as const;
const FSYNC_DATASYNC = 1;
const COMPLETIONS_DEFERRED = 1 << 2;
const EVENTFD_DISABLED = 1;

const [EINTR, EAGAIN, ENOMEM, EBUSY] = [-4, -11, -12, -16];

function store64(words: Int32Array, index: number, value: number): void {
  // A store drops the fraction and keeps the low 32 bits.
  words[index] = value;
  words[index + 1] = value / 2 ** 32;
}

/**
 * The queues of one io_uring, which lasts as long as its thread. The caller has at most `capacity` operations
 * outstanding, and keeps their memory alive until they complete.
 */
export class Ring {
  readonly capacity: number;
  readonly fd: number;
  /** V8 keeps the addon's many exports in a hash table, which it would search on every call. */
  readonly #enter = addon<RingCalls>().ringEnter;
  readonly #memory: RingMemory;
  readonly #queues: Int32Array;
  readonly #entries: Int32Array;
  readonly #vectors: Int32Array;
  #tail = 0;
  #head = 0;
  #unsubmitted = 0;
  #vectorsUsed = 0;
  #failure = 0;

  /** `capacity` is a power of two. */
  constructor(capacity: number) {
    const memory = addon<RingCalls>().ringOpen(capacity, VECTOR_CAPACITY);
    if (typeof memory === "number") throw systemError(memory, "io_uring_setup");
    this.capacity = capacity;
    this.fd = memory.fd;
    this.#memory = memory;
    this.#queues = new Int32Array(memory.queues);
    this.#entries = new Int32Array(memory.entries);
    this.#vectors = new Int32Array(memory.vectors);
  }

  /** Operations that are queued and that the kernel has not taken yet. */
  get unsubmitted(): number {
    return this.#unsubmitted;
  }

  /** The negative errno with which `enter` has failed for good, or 0. All that is left then is to `abandon` the ring. */
  get failure(): number {
    return this.#failure;
  }

  /** Whether any transfer can be queued. If not, `enter` makes room, unless the ring has failed. */
  get hasVectorRoom(): boolean {
    return this.#vectorsUsed + MAX_VECTORS <= VECTOR_CAPACITY;
  }

  /** Whether operations have finished whose completions appear only after `enter`. */
  get hasDeferredCompletions(): boolean {
    return ((this.#queues[this.#memory.flagsAt >> 2] as number) & COMPLETIONS_DEFERRED) !== 0;
  }

  /** Whether `reap` would find something, if need be after `enter`. */
  get hasCompletions(): boolean {
    return this.hasDeferredCompletions || Atomics.load(this.#queues, this.#memory.completionTailAt >> 2) !== this.#head;
  }

  /** Calls `onWakeUp` from the event loop for a completion that comes after `requestWakeUp`, and at times for none. */
  watch(onWakeUp: () => void): DescriptorWatch {
    const { wakeFd } = this.#memory;
    if (wakeFd < 0) return watchDescriptor(this.fd, onWakeUp);
    const count = new Uint8Array(8);
    return watchDescriptor(wakeFd, () => {
      readSync(wakeFd, count);
      onWakeUp();
    });
  }

  /** Gives false if a completion is there already, for which no wake-up may come. */
  requestWakeUp(): boolean {
    const { wakeFd, completionFlagsAt } = this.#memory;
    // The store is a barrier: either the kernel sees it, or the look after it sees the completion.
    if (wakeFd >= 0) Atomics.store(this.#queues, completionFlagsAt >> 2, 0);
    return !this.hasCompletions;
  }

  /** Spares the kernel a wake-up for each batch, while the caller looks for completions by itself. */
  cancelWakeUp(): void {
    if (this.#memory.wakeFd >= 0) this.#queues[this.#memory.completionFlagsAt >> 2] = EVENTFD_DISABLED;
  }

  queueTransfer(tag: number, isWrite: boolean, fd: number, offset: number, vectors: readonly IoVector[]): void {
    if (vectors.length === 1) {
      const { hostAddress, length } = vectors[0] as IoVector;
      this.#queue(tag, isWrite ? OPCODE.write : OPCODE.read, fd, offset, hostAddress, length, 0);
    } else {
      this.#queueVectored(tag, isWrite, fd, offset, vectors);
    }
  }

  #queueVectored(tag: number, isWrite: boolean, fd: number, offset: number, vectors: readonly IoVector[]): void {
    const address = this.#memory.vectorsAddress + this.#vectorsUsed * VECTOR.words * 4;
    for (const { hostAddress, length } of vectors) {
      const at = this.#vectorsUsed++ * VECTOR.words;
      store64(this.#vectors, at + VECTOR.address, hostAddress);
      store64(this.#vectors, at + VECTOR.length, length);
    }
    this.#queue(tag, isWrite ? OPCODE.writev : OPCODE.readv, fd, offset, address, vectors.length, 0);
  }

  queueDataSync(tag: number, fd: number): void {
    this.#queue(tag, OPCODE.fsync, fd, 0, 0, 0, FSYNC_DATASYNC);
  }

  #queue(tag: number, opcode: number, fd: number, offset: number, address: number, length: number, flags: number) {
    const entries = this.#entries;
    const at = (this.#tail & (this.capacity - 1)) * ENTRY.words;
    entries[at + ENTRY.opcode] = opcode;
    entries[at + ENTRY.fd] = fd;
    store64(entries, at + ENTRY.offset, offset);
    store64(entries, at + ENTRY.address, address);
    entries[at + ENTRY.length] = length;
    entries[at + ENTRY.flags] = flags;
    entries[at + ENTRY.tag] = tag;
    this.#tail = (this.#tail + 1) | 0;
    this.#unsubmitted++;
  }

  /** Submits what is queued, without waiting. A kernel that is short of memory may leave some `unsubmitted`. */
  enter(): void {
    if (this.#failure !== 0) return;
    // The kernel reads the tail only inside the call, on this thread, so a plain store will do.
    this.#queues[this.#memory.submissionTailAt >> 2] = this.#tail;
    const result = this.#enter(this.fd, this.#unsubmitted);
    if (result === EINTR || result === EAGAIN || result === ENOMEM || result === EBUSY) return;
    if (result < 0) {
      this.#failure = result;
      this.#vectorsUsed = VECTOR_CAPACITY;
      return;
    }
    this.#unsubmitted -= result;
    // The kernel copies the vectors as it takes an entry.
    if (this.#unsubmitted === 0) this.#vectorsUsed = 0;
  }

  /**
   * Gives up a ring that has failed, and that nobody watches. No completion will come. The operations with the tags
   * in `unseen` never reached the kernel. It may go on using the memory of the others until `freed` resolves.
   */
  abandon(): { unseen: Set<number>; freed: Promise<void> } {
    const unseen = new Set<number>();
    for (; this.#unsubmitted > 0; this.#unsubmitted--) {
      const at = ((this.#tail - this.#unsubmitted) & (this.capacity - 1)) * ENTRY.words;
      unseen.add(this.#entries[at + ENTRY.tag] as number);
    }
    addon<RingCalls>().ringAbandon(this.#memory.handle);
    // The queues read as zeroes now.
    this.#head = 0;
    const freed = new Promise<void>((resolve) => {
      const watch = watchDescriptor(this.#memory.freedFd, () => {
        watch.close();
        resolve();
      });
    });
    return { unseen, freed };
  }

  /**
   * Reports each completed operation, with its byte count or negative errno, and returns how many there were.
   * `onCompletion` may queue and enter: the kernel's completion queue has room for twice the capacity.
   */
  reap(onCompletion: (tag: number, result: number) => void): number {
    const queues = this.#queues;
    const { completionHeadAt, completionTailAt, completionsAt, completionCount } = this.#memory;
    const head = this.#head;
    if (queues[completionTailAt >> 2] === head) return 0;
    const tail = Atomics.load(queues, completionTailAt >> 2);
    this.#head = tail;
    for (let next = head; next !== tail; next = (next + 1) | 0) {
      const at = (completionsAt >> 2) + (next & (completionCount - 1)) * COMPLETION.words;
      onCompletion(queues[at + COMPLETION.tag] as number, queues[at + COMPLETION.result] as number);
    }
    Atomics.store(queues, completionHeadAt >> 2, tail);
    return (tail - head) | 0;
  }
}
