import { invalidArgument } from "@guestio/errors";
import { isByteCount } from "./geometry.ts";
import { yieldIfDue } from "./turn.ts";

/** Enough to keep a device busy, and few enough that a huge request takes little memory. */
const PARTS_IN_FLIGHT = 16;
export const DEFAULT_DEPTH = 32;

/**
 * Waits for every part of a request, and only then throws the first failure.
 * `Promise.all` would give the buffers back while other parts still use them.
 */
export async function allParts(parts: Iterable<Promise<unknown> | undefined | void>): Promise<void> {
  for (const outcome of await Promise.allSettled(parts)) {
    if (outcome.status === "rejected") throw outcome.reason;
  }
}

/**
 * Runs `task` on each item, `depth` at a time. After a failure it starts no more, and waits for those that run.
 * No two tasks in flight have the same `slot`, which is below `depth`, so a task can keep a buffer under it.
 */
export function eachInFlight<Item>(
  items: Iterable<Item> | AsyncIterable<Item>,
  task: (item: Item, slot: number) => Promise<unknown> | void,
  depth = DEFAULT_DEPTH,
): Promise<void> {
  const iterator = Symbol.asyncIterator in items ? items[Symbol.asyncIterator]() : items[Symbol.iterator]();
  let hasFailed = false;
  let isExhausted = false;
  async function work(slot: number): Promise<void> {
    try {
      while (!hasFailed) {
        const step = iterator.next();
        const next = "then" in step ? await step : step;
        if (next.done) isExhausted = true;
        if (next.done || hasFailed) return;
        await task(next.value, slot);
      }
    } catch (error) {
      hasFailed = true;
      throw error;
    }
  }
  const workers: Promise<void>[] = [];
  while (workers.length < depth && !isExhausted) workers.push(work(workers.length));
  return allParts(workers);
}

function* startsOfParts(length: number, partLength: number): Generator<number> {
  for (let start = 0; start < length; start += partLength) yield start;
}

/** Covers `length` bytes with parts of at most `partLength`, a few at a time. After a failure no new part starts. */
export async function inParts(
  length: number,
  partLength: number,
  run: (start: number, length: number) => Promise<void> | void,
): Promise<void> {
  if (!(isByteCount(length) && partLength >= 1)) {
    throw invalidArgument(`inParts: ${length} bytes cannot be cut into parts of ${partLength}`);
  }
  if (length <= partLength) {
    if (length > 0) await run(0, length);
    return;
  }
  const runPart = (start: number) => run(start, Math.min(partLength, length - start));
  // Many parts that complete at once would keep timers and sockets waiting.
  const runAndYield = (start: number) => Promise.resolve(runPart(start)).then(yieldIfDue);
  const task = length > PARTS_IN_FLIGHT * partLength ? runAndYield : runPart;
  await eachInFlight(startsOfParts(length, partLength), task, PARTS_IN_FLIGHT);
}
