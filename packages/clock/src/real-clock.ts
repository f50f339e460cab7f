import { performance } from "node:perf_hooks";
import type { MonotonicClock } from "./monotonic-clock.ts";
import { refusalOf, TimerQueue } from "./timer-queue.ts";

/** Node fires a longer timeout at once. */
export const MAX_TIMER_MS = 2 ** 31 - 1;

const timers = new TimerQueue(schedule);
let timeout: NodeJS.Timeout | undefined;
let isPolling = false;

/**
 * Node's timeouts count whole milliseconds, so they cover all but the last one. That is spent polling once a turn
 * of the event loop, which lets IO complete meanwhile.
 */
function schedule(): void {
  clearTimeout(timeout);
  timeout = undefined;
  if (isPolling || timers.size === 0) return;
  const remaining = timers.nextDeadline - performance.now();
  if (remaining > 1) {
    timeout = setTimeout(fireDue, Math.min(Math.floor(remaining), MAX_TIMER_MS));
  } else {
    isPolling = true;
    setImmediate(fireDue);
  }
}

function fireDue(): void {
  isPolling = false;
  const now = performance.now();
  while (timers.nextDeadline <= now) timers.fireNext();
  schedule();
}

/** The host's monotonic clock. A pending sleep keeps the process alive. */
export const realClock: MonotonicClock = {
  now: () => performance.now(),

  sleep(ms, signal) {
    const refusal = refusalOf(ms, signal);
    if (refusal) return refusal;
    const deadline = performance.now() + Math.max(ms, 0);
    const isFirst = deadline <= timers.nextDeadline;
    const woken = timers.add(deadline, signal);
    if (isFirst) schedule();
    return woken;
  },
};
