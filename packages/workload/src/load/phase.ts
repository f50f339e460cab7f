import { setMaxListeners } from "node:events";
import { performance } from "node:perf_hooks";
import { setImmediate as nextTurn } from "node:timers/promises";
import { realClock } from "@guestio/clock";
import type { Meter } from "./meter.ts";
import type { Pacer } from "./pacer.ts";

const NEVER_NOTIFIED = new Int32Array(new SharedArrayBuffer(4));
/** Node's timers count in milliseconds, and can be one late. */
const TIMER_ERROR_MS = 1;

/** A stretch of a job with figures of its own: a part of the ramp, a trial of one depth, or the part that is reported. */
export class Phase {
  readonly meter: Meter;
  readonly pacer: Pacer | undefined;
  /** No more requests are to be made. It mirrors the signal, as it is far cheaper to read. */
  isOver = false;
  readonly #stop = new AbortController();
  readonly #timers: NodeJS.Timeout[] = [];

  /** It lasts for `limitMs` or, if that is 0, until it is ended. */
  constructor(meter: Meter, pacer: Pacer | undefined, limitMs: number) {
    this.meter = meter;
    this.pacer = pacer;
    setMaxListeners(0, this.#stop.signal);
    if (limitMs > 0) void this.sleep(limitMs).then(() => this.end());
  }

  end(): void {
    this.isOver = true;
    this.#stop.abort();
    for (const timer of this.#timers) clearInterval(timer);
  }

  /** These timers keep no process alive, so that a disk that hangs is still found out. */
  every(intervalMs: number, callback: () => void): void {
    this.#timers.push(setInterval(callback, intervalMs).unref());
  }

  /** The end of the phase cuts it short. */
  sleep(ms: number): Promise<void> {
    return realClock.sleep(ms, this.#stop.signal).catch(() => {});
  }

  /** A sleep that is finer than a timer. Its last part blocks the thread or, if others need that, polls. */
  async pause(ms: number, mayBlock: boolean): Promise<void> {
    const until = performance.now() + ms;
    if (ms > 2 * TIMER_ERROR_MS) await this.sleep(ms - TIMER_ERROR_MS);
    for (let left = until - performance.now(); left > 0 && !this.isOver; left = until - performance.now()) {
      if (mayBlock) Atomics.wait(NEVER_NOTIFIED, 0, 0, left);
      else await nextTurn();
    }
  }
}
