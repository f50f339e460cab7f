import type { ReadRequest, WriteRequest } from "./backend.ts";

/**
 * Takes the end of a request in place of a promise. On our busiest paths, each promise between a front end and the
 * kernel costs a noticeable share of a request. One of the methods is called, once, and neither may throw.
 */
export interface Completion {
  resolve(): void;
  reject(error: unknown): void;
}

/** The key of a method that only our own backends have. */
export const START = Symbol("start");

export interface StartsTransfers {
  /** Does what `submit` does. It may throw instead of rejecting, and it never resolves before it has returned. */
  [START](request: ReadRequest | WriteRequest, completion: Completion): void;
}

export function promiseOf(start: (completion: Completion) => void): Promise<void> {
  return new Promise((resolve, reject) => start({ resolve, reject }));
}

/** Has `completion` end as `pending` does. */
export function follow(pending: Promise<unknown>, completion: Completion): void {
  pending.then(
    () => completion.resolve(),
    (error) => completion.reject(error),
  );
}
