import { setImmediate as nextTurn, setTimeout as sleep } from "node:timers/promises";
import { invalidArgument } from "@guestio/errors";
import { FastSelect } from "@guestio/select";
import { FlowError } from "../errors.ts";

/** A timer fires at once if it is set much further ahead. */
export const MAX_TIMEOUT = 24 * 24 * 3600 * 1000;

export function checkTimeout(owner: string, timeout: number): void {
  if (typeof timeout === "number" && timeout > 0 && timeout <= MAX_TIMEOUT) return;
  throw invalidArgument(`${owner}: timeout must be milliseconds, above 0 and at most 24 days, not ${timeout}`);
}

/** Aborts `controller` after `timeout` milliseconds, unless the returned function is called first. */
export function abortAfter(controller: AbortController, timeout: number | undefined): () => void {
  if (timeout === undefined) return () => {};
  const timer = setTimeout(() => {
    controller.abort(new FlowError("FLOW_TIMEOUT", `timed out after ${timeout / 1000} s`));
  }, timeout);
  return () => clearTimeout(timer);
}

/** Calls `listener` when `signal` aborts, or now if it has, unless the returned function is called first. */
export function onAbort(signal: AbortSignal | undefined, listener: () => void): () => void {
  if (signal?.aborted) listener();
  else signal?.addEventListener("abort", listener, { once: true });
  return () => signal?.removeEventListener("abort", listener);
}

/** Does `work` with a signal that aborts when `outer` does, or after `timeout` milliseconds. */
export async function withTimeLimit<T>(
  timeout: number | undefined,
  outer: AbortSignal | undefined,
  work: (signal: AbortSignal) => Promise<T>,
): Promise<T> {
  const controller = new AbortController();
  const undo = [abortAfter(controller, timeout), onAbort(outer, () => controller.abort(outer?.reason))];
  try {
    return await work(controller.signal);
  } catch (thrown) {
    throw controller.signal.aborted ? controller.signal.reason : thrown;
  } finally {
    for (const action of undo) action();
  }
}

/** Even a pause of 0 lets the event loop turn, so that a busy loop can be aborted. */
export function pause(milliseconds: number, signal: AbortSignal): Promise<void> {
  return milliseconds > 0 ? sleep(milliseconds, undefined, { signal }) : nextTurn(undefined, { signal });
}

/** Waits for `promise`, but for no longer than `timeout` milliseconds. */
export async function waitAtMost(timeout: number, promise: Promise<unknown>): Promise<void> {
  await new FastSelect().select([promise, (lost) => sleep(timeout, undefined, { signal: lost })]);
}
