import { existsSync, readlinkSync } from "node:fs";
import { basename } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { threadId } from "node:worker_threads";
import { MemoryError } from "./errors.ts";

const LIVE = 0;
const RELEASING = 1;
const RELEASED = 2;

const PHASE = 0;
const SLOTS = 255;
const FREE = 0;

const MAX_POLL_MS = 16;

let thisThread: number | undefined;

/** Without /proc this gives a negative id, which is never taken for a dead thread. */
function kernelThreadId(): number {
  try {
    return Number(basename(readlinkSync("/proc/thread-self")));
  } catch {
    return -1 - threadId;
  }
}

const isRunning = (thread: number) => thread < 0 || existsSync(`/proc/self/task/${thread}`);

/**
 * Keeps shared memory from being released while any thread has a lock on it. The threads share these words:
 *
 *     [ phase | thread in slot 1, 2 ... | users of slot 1, 2 ... ]
 *
 * A thread has its id in a slot while it has locks, and counts them by itself. Most locks therefore need no
 * atomic operation, and those of a worker that was terminated can be told from those that will be returned.
 * A thread has one of these objects for each handle that it opened: they are the users of its slot.
 */
export class Lifetime {
  readonly words: Int32Array;
  #locks = 0;
  #slot = 0;

  constructor(words: Int32Array = new Int32Array(new SharedArrayBuffer(4 * (1 + 2 * SLOTS)))) {
    this.words = words;
  }

  /** Reads and writes go on while a release waits, so that a request that has a lock can finish. */
  get isReleased(): boolean {
    return this.words[PHASE] === RELEASED;
  }

  /** Takes a lock, unless a release has begun. */
  tryLock(): boolean {
    if (this.#locks > 0) {
      if (this.words[PHASE] !== LIVE) return false;
    } else {
      // A release sets the phase and then reads the slots, and we do the opposite: one of us sees the other.
      this.#takeSlot();
      if (Atomics.load(this.words, PHASE) !== LIVE) {
        this.#leaveSlot();
        return false;
      }
    }
    this.#locks++;
    return true;
  }

  unlock(): void {
    if (--this.#locks === 0) this.#leaveSlot();
  }

  /** Refuses new locks, waits for the others and calls `free`, which happens once however often this is called. */
  async release(free: () => void): Promise<void> {
    Atomics.compareExchange(this.words, PHASE, LIVE, RELEASING);
    // A thread that dies notifies nobody, so this has to poll.
    for (let pause = 1; this.#isLocked(); pause = Math.min(2 * pause, MAX_POLL_MS)) await sleep(pause);
    if (Atomics.exchange(this.words, PHASE, RELEASED) !== RELEASED) free();
  }

  #isLocked(): boolean {
    for (let slot = 1; slot <= SLOTS; slot++) {
      const thread = Atomics.load(this.words, slot);
      if (thread !== FREE && isRunning(thread)) return true;
    }
    return false;
  }

  #takeSlot(): void {
    const { words } = this;
    thisThread ??= kernelThreadId();
    // The first round looks for a free slot. The second takes over the slot of a thread that has died.
    for (let tried = 0; tried < 2 * SLOTS; tried++) {
      const slot = 1 + ((threadId + tried) % SLOTS);
      const holder: number = Atomics.compareExchange(words, slot, FREE, thisThread);
      const isAbandoned = tried >= SLOTS && !isRunning(holder);
      const isNew =
        holder === FREE || (isAbandoned && Atomics.compareExchange(words, slot, holder, thisThread) === holder);
      if (!isNew && holder !== thisThread) continue;
      words[SLOTS + slot] = isNew ? 1 : (words[SLOTS + slot] as number) + 1;
      this.#slot = slot;
      return;
    }
    throw new MemoryError("MEMORY_EXHAUSTED", `more than ${SLOTS} threads have locks on one SharedMemory`);
  }

  #leaveSlot(): void {
    const users = (this.words[SLOTS + this.#slot] as number) - 1;
    this.words[SLOTS + this.#slot] = users;
    if (users === 0) Atomics.store(this.words, this.#slot, FREE);
  }
}
