import type { PendingRequest } from "./meter.ts";

const MAX_TICK_MS = 1000;

/** Says when a request has been in flight for too long, and when that is over. It has no timer while the disk is idle. */
export class StallAlarm {
  isSet = false;
  readonly #limitMs: number;
  readonly #pending: () => readonly PendingRequest[];
  readonly #log: (line: string) => void;
  /** When the request that raised the alarm started. */
  #stalledSinceMs: number | undefined;

  constructor(limitMs: number, pending: () => readonly PendingRequest[], log: (line: string) => void) {
    this.#limitMs = limitMs;
    this.#pending = pending;
    this.#log = log;
  }

  set(): void {
    this.isSet = true;
    setTimeout(() => this.#look(), Math.min(MAX_TICK_MS, this.#limitMs / 2)).unref();
  }

  #look(): void {
    const pending = this.#pending();
    const [oldest] = pending;
    const nowMs = performance.now();
    const isStalled = oldest !== undefined && nowMs - oldest.startMs >= this.#limitMs;
    const secondsSince = (startMs: number) => ((nowMs - startMs) / 1000).toFixed(1);
    if (isStalled && this.#stalledSinceMs === undefined) {
      this.#stalledSinceMs = oldest.startMs;
      const since = new Date(Date.now() - (nowMs - oldest.startMs)).toISOString();
      const waiter = `the oldest of ${pending.length} requests (${oldest.kind})`;
      this.#log(`stalled since ${since}: ${waiter} has waited ${secondsSince(oldest.startMs)} s`);
    } else if (!isStalled && this.#stalledSinceMs !== undefined) {
      this.#log(`the stall is over at ${new Date().toISOString()}, after ${secondsSince(this.#stalledSinceMs)} s`);
      this.#stalledSinceMs = undefined;
    }
    this.isSet = false;
    if (oldest) this.set();
  }
}
