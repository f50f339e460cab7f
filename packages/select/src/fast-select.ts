import { GuestioError, invalidArgument } from "@guestio/errors";
import { isThenable, Watch } from "./watch.ts";

/** A promise, a signal, or a function that each call starts anew. Its signal fires if it loses. */
export type SelectSource = PromiseLike<unknown> | AbortSignal | ((lost: AbortSignal) => unknown);

/** What a source gives if it wins. A signal gives itself. */
export type SelectResult<Source> = Source extends (lost: AbortSignal) => infer Result
  ? Awaited<Result>
  : Awaited<Source>;

const RESOLVED = Promise.resolve();
/** All losers share one abort reason, as the default reason would capture a stack for each. */
const LOST = new DOMException("another source finished first", "AbortError");

/** Waits for the first of several things, again and again, without the leak of `Promise.race`. */
export class FastSelect {
  /** The watch of each source of the latest call. A loop passes much the same list each time, so this saves lookups. */
  readonly #watches: Watch[] = [];
  /** By position in the list, for the functions that take a signal. */
  #controllers: Map<number, AbortController> | undefined;
  #isPending = false;
  #resolve: ((value: unknown) => void) | undefined;
  #reject: ((reason: unknown) => void) | undefined;

  /** Settles as the first source to finish does. Of those that had finished already, the earliest in the list wins. */
  select<const Sources extends readonly SelectSource[]>(sources: Sources): Promise<SelectResult<Sources[number]>> {
    const refusal = this.#refusalOf(sources);
    if (refusal) return Promise.reject(refusal);
    this.#isPending = true;

    const watches = this.#watches;
    let list: readonly SelectSource[] = sources;
    if (watches.length > list.length) watches.length = list.length;
    for (let index = 0; index < list.length; index++) {
      const source = list[index] as SelectSource;
      // A function may change the caller's list, say to take itself out.
      if (typeof source === "function" && list === sources) list = sources.slice();
      if (watches[index]?.source === source) continue;
      watches[index] = typeof source === "function" ? this.#start(source, index) : Watch.of(source, watches[index]);
    }
    // The callbacks of settled promises are ahead of `#decide` in the microtask queue, and all others come after it.
    return RESOLVED.then(this.#decide) as Promise<SelectResult<Sources[number]>>;
  }

  #refusalOf(sources: readonly SelectSource[]): GuestioError | undefined {
    if (this.#isPending) {
      return new GuestioError(
        "SELECT_BUSY",
        "select: the last call is still pending; await it, or use another FastSelect",
      );
    }
    if (!Array.isArray(sources) || sources.length === 0)
      return invalidArgument("select: expected a list of one source or more");
    for (let index = 0; index < sources.length; index++) {
      const source: unknown = sources[index];
      if (source !== undefined && source === this.#watches[index]?.source) continue;
      if (isThenable(source) || typeof source === "function" || source instanceof AbortSignal) continue;
      const found = source === null ? "null" : typeof source;
      return invalidArgument(`select: source ${index} must be a promise, an AbortSignal or a function, not ${found}`);
    }
    return undefined;
  }

  #start(task: (lost: AbortSignal) => unknown, index: number): Watch {
    try {
      const result = task.length === 0 ? (task as () => unknown)() : task(this.#signalFor(index));
      return isThenable(result) ? Watch.of(result, this.#watches[index]) : Watch.finished("fulfilled", result);
    } catch (error) {
      return Watch.finished("rejected", error);
    }
  }

  #signalFor(index: number): AbortSignal {
    const controller = new AbortController();
    this.#controllers ??= new Map();
    this.#controllers.set(index, controller);
    return controller.signal;
  }

  readonly #decide = (): unknown => {
    for (const watch of this.#watches) {
      if (watch.state === "pending") continue;
      this.#finish(watch);
      if (watch.state === "rejected") throw watch.result;
      return watch.result;
    }
    return new Promise(this.#wait);
  };

  readonly #wait = (resolve: (value: unknown) => void, reject: (reason: unknown) => void): void => {
    this.#resolve = resolve;
    this.#reject = reject;
    for (const watch of this.#watches) watch.addWaiter(this.#wake);
  };

  readonly #wake = (winner: Watch): void => {
    for (const watch of this.#watches) watch.removeWaiter(this.#wake);
    const settle = winner.state === "rejected" ? this.#reject : this.#resolve;
    this.#finish(winner);
    settle?.(winner.result);
  };

  #finish(winner: Watch): void {
    for (const watch of this.#watches) if (watch.state === "pending") watch.remember();
    if (this.#controllers) this.#abortLosers(this.#controllers, this.#watches.indexOf(winner));
    this.#isPending = false;
  }

  #abortLosers(controllers: Map<number, AbortController>, winner: number): void {
    this.#controllers = undefined;
    for (const [index, controller] of controllers) {
      if (index === winner) continue;
      controller.abort(LOST);
      // A select inside the loser must be free again before our caller's next call.
      Watch.notifyAborted(controller.signal);
    }
  }
}
