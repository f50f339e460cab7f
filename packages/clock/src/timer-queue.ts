import { addAbortListener } from "node:events";
import { invalidArgument } from "@guestio/errors";
import { show } from "./show.ts";

interface Timer {
  readonly deadline: number;
  /** Breaks ties, so that equal deadlines fire in the order they were set. */
  readonly sequence: number;
  readonly resolve: () => void;
  readonly reject: (reason: unknown) => void;
  readonly signal: AbortSignal | undefined;
  heapIndex: number;
}

/** The timers that one signal cancels. They share a listener, as Node warns of more than ten. */
interface Cancellable {
  readonly timers: Set<Timer>;
  readonly listener: Disposable;
}

const isBefore = (a: Timer, b: Timer) =>
  a.deadline < b.deadline || (a.deadline === b.deadline && a.sequence < b.sequence);

/** Gives a rejected promise if this sleep cannot begin. */
export function refusalOf(ms: number, signal: AbortSignal | undefined): Promise<never> | undefined {
  if (typeof ms !== "number" || Number.isNaN(ms)) {
    return Promise.reject(invalidArgument(`sleep: the delay must be a number of milliseconds, not ${show(ms)}`));
  }
  if (signal !== undefined && !(signal instanceof AbortSignal)) {
    return Promise.reject(invalidArgument(`sleep: expected an AbortSignal after the delay, not ${show(signal)}`));
  }
  return signal?.aborted ? Promise.reject(signal.reason) : undefined;
}

/** Sleepers in the order of their deadlines: a binary heap from which an aborted one leaves at once. */
export class TimerQueue {
  readonly #heap: Timer[] = [];
  readonly #bySignal = new Map<AbortSignal, Cancellable>();
  readonly #onAbort: (() => void) | undefined;
  #sequence = 0;

  constructor(onAbort?: () => void) {
    this.#onAbort = onAbort;
  }

  get size(): number {
    return this.#heap.length;
  }

  /** `Infinity` if nothing waits. */
  get nextDeadline(): number {
    return this.#heap[0]?.deadline ?? Infinity;
  }

  add(deadline: number, signal: AbortSignal | undefined): Promise<void> {
    return new Promise((resolve, reject) => {
      const timer = { deadline, sequence: this.#sequence++, resolve, reject, signal, heapIndex: this.#heap.length };
      this.#heap.push(timer);
      this.#sift(timer, timer.heapIndex);
      if (signal) this.#cancellableBy(signal).timers.add(timer);
    });
  }

  fireNext(): void {
    const timer = this.#heap[0];
    if (!timer) return;
    this.#remove(timer);
    timer.resolve();
  }

  #cancellableBy(signal: AbortSignal): Cancellable {
    const known = this.#bySignal.get(signal);
    if (known) return known;
    const timers = new Set<Timer>();
    const listener = addAbortListener(signal, () => {
      for (const timer of timers) {
        this.#remove(timer);
        timer.reject(signal.reason);
      }
      this.#onAbort?.();
    });
    this.#bySignal.set(signal, { timers, listener });
    return { timers, listener };
  }

  #remove(timer: Timer): void {
    const last = this.#heap.pop();
    if (last && last !== timer) this.#sift(last, timer.heapIndex);

    if (!timer.signal) return;
    const cancellable = this.#bySignal.get(timer.signal);
    cancellable?.timers.delete(timer);
    if (cancellable?.timers.size !== 0) return;
    cancellable.listener[Symbol.dispose]();
    this.#bySignal.delete(timer.signal);
  }

  /** Puts `timer` in the hole at `start`, then moves it up or down to where it belongs. */
  #sift(timer: Timer, start: number): void {
    const heap = this.#heap;
    let index = start;
    const swapWith = (other: Timer) => {
      heap[index] = other;
      [index, other.heapIndex] = [other.heapIndex, index];
    };
    while (index > 0) {
      const parent = heap[(index - 1) >> 1];
      if (!parent || !isBefore(timer, parent)) break;
      swapWith(parent);
    }
    for (;;) {
      const left = heap[2 * index + 1];
      const right = heap[2 * index + 2];
      const child = left && right && isBefore(right, left) ? right : left;
      if (!child || !isBefore(child, timer)) break;
      swapWith(child);
    }
    heap[index] = timer;
    timer.heapIndex = index;
  }
}
