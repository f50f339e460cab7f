// Requests that end at once would never let a timer, a signal or a socket be served. So completions run in turns,
// and the event loop runs between them.
import { performance } from "node:perf_hooks";
import { nextTick } from "node:process";
import { setImmediate } from "node:timers";

/** A turn is under a millisecond, which leaves time for the requests in progress to finish. */
const TURN_MS = 0.8;
/** Requests that follow each other this quickly share a reading of the clock, up to `MAX_STRIDE` of them. */
const FAST_MS = 0.01;
const MAX_STRIDE = 32;
const DONE = Promise.resolve();

let turnEnd = 0;
let lastReading = 0;
let stride = 1;
let unclocked = 0;
let nextTurn: Promise<void> | undefined;
let batchReading: number | undefined;

/** How many calls of `forward` are on the stack. A request that ends while this is above 0 may have ended at once. */
export const nesting = { depth: 0 };

/** Begins a turn. It is for code that the event loop has just called. */
export function startTurn(): void {
  turnEnd = performance.now() + TURN_MS;
}

/** Whether the turn lasts for at least `marginMs` after `now`. */
export const turnLasts = (now: number, marginMs = 0): boolean => now + marginMs < turnEnd;

/** Whether the event loop is due. It is called once a request, and reads the clock less often than that. */
export const isTurnOver = (): boolean => ++unclocked >= stride && isTurnOverByClock();

function isTurnOverByClock(): boolean {
  const now = performance.now();
  const wereFast = now - lastReading < unclocked * FAST_MS;
  stride = wereFast && now < turnEnd ? Math.min(2 * stride, MAX_STRIDE) : 1;
  unclocked = 0;
  lastReading = now;
  return now >= turnEnd;
}

/** Gives nothing while this turn lasts, and after that a promise of the next. */
export function yieldIfDue(): Promise<void> | undefined {
  if (!isTurnOver()) return undefined;
  nextTurn ??= new Promise((resolve) => {
    inNextTurn(() => {
      nextTurn = undefined;
      resolve();
    });
  });
  return nextTurn;
}

/** Calls back once the running code and its promise callbacks are done: in this turn if it lasts, or else in the next. */
export function soon(callback: () => void): void {
  // Ticks alone would keep promise callbacks waiting, and promise callbacks alone would keep ticks waiting.
  if (turnLasts(performance.now())) void DONE.then(() => nextTick(callback));
  else inNextTurn(callback);
}

/** Calls back after the event loop has run. */
export function inNextTurn(callback: () => void): void {
  setImmediate(() => {
    startTurn();
    callback();
  });
}

/** An engine gives the time at which it collected the completions that it reports next, and `undefined` after them. */
export function setBatchTime(now: number | undefined): void {
  batchReading = now;
}

/** `performance.now()` for a completion. Requests that ended together share one reading of the clock. */
export function batchTime(): number {
  return batchReading !== undefined && nesting.depth === 0 ? batchReading : performance.now();
}
