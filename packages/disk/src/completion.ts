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

/** Has `completion` end as `pending` does, and never at once. */
export function follow(pending: Promise<unknown> | void, completion: Completion): void {
  Promise.resolve(pending).then(
    () => completion.resolve(),
    (error) => completion.reject(error),
  );
}

/** Runs `cleanUp` however a request ends, before `next` hears of it. */
export class Finally implements Completion {
  readonly #cleanUp: () => void;
  readonly #next: Completion;

  constructor(cleanUp: () => void, next: Completion) {
    this.#cleanUp = cleanUp;
    this.#next = next;
  }

  resolve(): void {
    this.#cleanUp();
    this.#next.resolve();
  }

  reject(error: unknown): void {
    this.#cleanUp();
    this.#next.reject(error);
  }
}
