import { addAbortListener } from "node:events";

export type Waiter = (finished: Watch) => void;
type Outcome = "fulfilled" | "rejected";

/** Shared by all selects, so a source has one subscription however many of them wait for it, and for how long. */
const watches = new WeakMap<object, Watch>();

/** The one subscription to a source, and its result once there is one. */
export class Watch {
  source: object | undefined;
  state: Outcome | "pending" = "pending";
  result: unknown;
  #isRemembered = false;
  /** Nearly always one select waits, and that should not cost a set. */
  #waiter: Waiter | undefined;
  #moreWaiters: Set<Waiter> | undefined;
  readonly #fulfil = (value: unknown) => this.#settle("fulfilled", value);
  readonly #reject = (reason: unknown) => this.#settle("rejected", reason);

  /** `replaced` is a watch that the caller is done with. If nobody else can know it, it is used again. */
  static of(source: PromiseLike<unknown> | AbortSignal, replaced: Watch | undefined): Watch {
    const known = watches.get(source);
    if (known) return known;
    const watch = replaced !== undefined && !replaced.#isRemembered ? replaced : new Watch();
    watch.source = source;
    watch.state = "pending";
    watch.result = undefined;
    watch.#subscribe(source);
    return watch;
  }

  static finished(outcome: Outcome, result: unknown): Watch {
    const watch = new Watch();
    watch.#settle(outcome, result);
    return watch;
  }

  /** Tells those who wait for `signal`, which has aborted, without the usual microtask. */
  static notifyAborted(signal: AbortSignal): void {
    const watch = watches.get(signal);
    if (watch) watch.#fulfil(signal);
  }

  /**
   * Makes sure that the source is not subscribed to again. A watch needs this if it is still pending when its call
   * ends.
   */
  remember(): void {
    if (this.#isRemembered || this.source === undefined) return;
    this.#isRemembered = true;
    watches.set(this.source, this);
  }

  addWaiter(waiter: Waiter): void {
    if (this.#waiter === undefined) this.#waiter = waiter;
    else if (this.#moreWaiters) this.#moreWaiters.add(waiter);
    else this.#moreWaiters = new Set([waiter]);
  }

  removeWaiter(waiter: Waiter): void {
    if (this.#waiter === waiter) this.#waiter = undefined;
    this.#moreWaiters?.delete(waiter);
  }

  #subscribe(source: PromiseLike<unknown> | AbortSignal): void {
    // Most promises win the only call they are in, and a WeakMap entry would cost more than the rest of that call.
    if (!(source instanceof Promise)) this.remember();
    try {
      if (isThenable(source)) source.then(this.#fulfil, this.#reject);
      else this.#listen(source);
    } catch (error) {
      this.#reject(error);
    }
  }

  #listen(signal: AbortSignal): void {
    if (signal.aborted) this.#fulfil(signal);
    // An abort is reported in a microtask, as a promise is, so that both kinds arrive in the order they finished.
    else addAbortListener(signal, () => queueMicrotask(() => this.#fulfil(signal)));
  }

  #settle(outcome: Outcome, result: unknown): void {
    if (this.state !== "pending") return;
    this.state = outcome;
    this.result = result;
    this.#waiter?.(this);
    if (this.#moreWaiters) for (const waiter of this.#moreWaiters) waiter(this);
  }
}

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as PromiseLike<unknown> | null | undefined)?.then === "function";
}
