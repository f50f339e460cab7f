import { MAX_TIMER_MS } from "@guestio/clock";
import type { SearchOptions } from "./explore.ts";

const DEFAULT_TIMEOUT_SECONDS = 60;

/**
 * Runs one check with a signal that aborts when its time is up or the search is ended. The abort reason becomes the
 * verdict.
 */
export async function withDeadline<Result>(
  { timeout = DEFAULT_TIMEOUT_SECONDS, signal }: SearchOptions,
  task: (signal: AbortSignal) => Promise<Result>,
): Promise<Result> {
  const stop = new AbortController();
  const interrupt = () => stop.abort("was interrupted");
  const timer = setTimeout(() => stop.abort(`timed out after ${timeout} s`), Math.min(timeout * 1000, MAX_TIMER_MS));
  if (signal?.aborted) interrupt();
  signal?.addEventListener("abort", interrupt);
  try {
    return await task(stop.signal);
  } finally {
    clearTimeout(timer);
    signal?.removeEventListener("abort", interrupt);
  }
}
