import { setImmediate as nextTurn, setTimeout as sleep } from "node:timers/promises";
import { invalidArgument } from "@guestio/errors";
import { FastSelect } from "@guestio/select";
import { FlowError } from "../errors.ts";

/** A timer fires at once if it is set much further ahead. */
export const MAX_TIMEOUT_MS = 24 * 24 * 3600 * 1000;

export function checkTimeout(owner: string, timeoutMs: number): void {
  if (typeof timeoutMs === "number" && timeoutMs > 0 && timeoutMs <= MAX_TIMEOUT_MS) return;
  throw invalidArgument(`${owner}: timeout must be milliseconds, above 0 and at most 24 days, not ${timeoutMs}`);
}

/** Aborts `controller` after `timeoutMs`, unless the returned function is called first. */
export function abortAfter(controller: AbortController, timeoutMs: number | undefined): () => void {
  if (timeoutMs === undefined) return () => {};
  const timer = setTimeout(() => {
    controller.abort(new FlowError("FLOW_TIMEOUT", `timed out after ${timeoutMs / 1000} s`));
  }, timeoutMs);
  return () => clearTimeout(timer);
}

/** Calls `listener` when `signal` aborts, or now if it has, unless the returned function is called first. */
export function onAbort(signal: AbortSignal | undefined, listener: () => void): () => void {
  if (signal?.aborted) listener();
  else signal?.addEventListener("abort", listener, { once: true });
  return () => signal?.removeEventListener("abort", listener);
}

/** Does `work` with a signal that aborts when `outer` does, or after `timeoutMs`. */
export async function withTimeLimit<T>(
  timeoutMs: number | undefined,
  outer: AbortSignal | undefined,
  work: (signal: AbortSignal) => Promise<T>,
): Promise<T> {
  const controller = new AbortController();
  const undo = [abortAfter(controller, timeoutMs), onAbort(outer, () => controller.abort(outer?.reason))];
  try {
    return await work(controller.signal);
  } catch (thrown) {
    throw controller.signal.aborted ? controller.signal.reason : thrown;
  } finally {
    for (const action of undo) action();
  }
}

/** Even a pause of 0 lets the event loop turn, so that a busy loop can be aborted. */
export function pause(ms: number, signal: AbortSignal): Promise<void> {
  return ms > 0 ? sleep(ms, undefined, { signal }) : nextTurn(undefined, { signal });
}

/** Waits for `promise`, but for no longer than `timeoutMs`. */
export async function waitAtMost(timeoutMs: number, promise: Promise<unknown>): Promise<void> {
  await new FastSelect().select([promise, (lost) => sleep(timeoutMs, undefined, { signal: lost })]);
}
