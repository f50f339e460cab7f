import { coalesce } from "./coalesce.ts";
import { type Completion, follow } from "./completion.ts";
import { earlierFailure } from "./flush-failures.ts";

/**
 * One caller's flush of a disk, for several callers of its own, who share its runs. The disk reports a loss to a single
 * run, so failures are counted here, and every caller hears of each, whoever made the flush that failed.
 */
export class SharedFlush {
  readonly #name: string;
  /** Flushes never overlap, or a success could overtake the failure that came before it. */
  readonly flush: () => Promise<void>;
  readonly #start: (completion: Completion) => void;
  #failures = 0;
  #lastFailure: unknown;
  #isFlushing = false;
  /** Resolves when the flush that `forPollingCaller` started by itself has ended. */
  #direct: Promise<void> | undefined;

  /** `start` is `flush` without a promise, and does not throw. */
  constructor(name: string, flush: () => Promise<void>, start = (done: Completion) => follow(flush(), done)) {
    this.#name = name;
    this.#start = start;
    this.flush = coalesce(async () => {
      this.#isFlushing = true;
      try {
        if (this.#direct) await this.#direct;
        await flush();
      } catch (error) {
        this.#count(error);
        throw error;
      } finally {
        this.#isFlushing = false;
      }
    });
  }

  /** How many flushes have failed so far. */
  get failures(): number {
    return this.#failures;
  }

  /** Runs `change` and makes it durable, as FUA does. No other caller misses a failure because of it. */
  async durably(change: () => Promise<void>): Promise<void> {
    const failures = this.#failures;
    await change();
    await this.flush();
    this.#checkSince(failures);
  }

  /** The flush of one more caller. It runs `flush`, and fails if any flush has failed since this caller's last did. */
  forCaller(flush = this.flush): () => Promise<void> {
    let reported = this.#failures;
    return async () => {
      const failures = reported;
      try {
        await flush();
        this.#checkSince(failures);
      } catch (error) {
        reported = this.#failures;
        throw error;
      }
    };
  }

  /**
   * As `forCaller`, for one that may not return to the event loop. While no other flush runs, one that needs no waiting
   * ends inside the call.
   */
  forPollingCaller(): (completion: Completion) => void {
    let reported = this.#failures;
    return (caller) => {
      const failures = reported;
      const completion: Completion = {
        resolve: () => (this.#failures === failures ? caller.resolve() : completion.reject(this.#earlierFailure())),
        reject: (error) => {
          reported = this.#failures;
          caller.reject(error);
        },
      };
      if (this.#isFlushing || this.#direct) follow(this.flush(), completion);
      else this.#flushDirectly(completion);
    };
  }

  #flushDirectly(completion: Completion): void {
    let release = () => {};
    this.#direct = new Promise((resolve) => {
      release = resolve;
    });
    const end = () => {
      this.#direct = undefined;
      release();
    };
    this.#start({
      resolve() {
        end();
        completion.resolve();
      },
      reject: (error) => {
        this.#count(error);
        end();
        completion.reject(error);
      },
    });
  }

  #count(failure: unknown): void {
    this.#failures++;
    this.#lastFailure = failure;
  }

  #checkSince(failures: number): void {
    if (this.#failures !== failures) throw this.#earlierFailure();
  }

  #earlierFailure(): Error {
    return earlierFailure(this.#name, this.#lastFailure);
  }
}
