import { nesting, yieldIfDue } from "./turn.ts";

/**
 * Takes the end of a request in place of a promise. One of the methods is called, once, and neither may throw.
 * If the request needs no waiting, that can happen before the call that starts it returns.
 */
export interface Completion {
  resolve(): void;
  reject(error: unknown): void;
}

/** Ends `completion` as `pending` ends, or at once if that is no promise. */
export function follow(pending: PromiseLike<unknown> | void, completion: Completion): void {
  if (typeof pending?.then === "function") followPromise(pending, completion);
  else completion.resolve();
}

/** The callbacks are made in their own function, or V8 would allocate their context for every call of `follow`. */
function followPromise(pending: PromiseLike<unknown>, completion: Completion): void {
  Promise.resolve(pending).then(
    () => completion.resolve(),
    (error) => completion.reject(error),
  );
}

/** The promise of a request that `start` starts. A loop that awaits such promises lets the event loop run. */
export function promiseOf(start: (completion: Completion) => void): Promise<void> {
  return new Promise((resolve, reject) => start(new Resolvers(resolve, reject)));
}

/** Settles a promise. */
export class Resolvers implements Completion {
  readonly #resolve: (wait: Promise<void> | undefined) => void;
  readonly #reject: (error: unknown) => void;

  constructor(resolve: (wait: Promise<void> | undefined) => void, reject: (error: unknown) => void) {
    this.#resolve = resolve;
    this.#reject = reject;
  }

  resolve(): void {
    // A disk paces the requests that end later, and leaves those that end at once to its caller.
    this.#resolve(nesting.depth > 0 ? yieldIfDue() : undefined);
  }

  reject(error: unknown): void {
    const nextTurn = nesting.depth > 0 ? yieldIfDue() : undefined;
    if (nextTurn) void nextTurn.then(() => this.#reject(error));
    else this.#reject(error);
  }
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
