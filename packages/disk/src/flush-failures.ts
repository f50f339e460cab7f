// A backend reports lost writes to one flush only, and everyone who flushes the disk must hear of them. As with Linux's
// errseq_t, a disk notes when a flush last failed, and how much each caller has been told.
import { messageOf } from "@guestio/errors";
import type { FlushRequest } from "./backend.ts";
import type { Completion } from "./completion.ts";
import { DiskError } from "./errors.ts";

/** Counts the failed flushes of all disks, and so serves as their clock. */
let failuresSoFar = 0;
const callers = new WeakMap<FlushRequest, FlushCaller>();

/** One user of a disk, such as a front end or a layer. It is owed each failure from its making on. */
export class FlushCaller {
  readonly since = failuresSoFar;

  /** A flush that a disk knows to be this caller's. */
  request(like: FlushRequest = { kind: "flush" }): FlushRequest {
    const request = { ...like };
    callers.set(request, this);
    return request;
  }
}

/** Stands for all who flush with a request of their own making, as `disk.flush()` does. */
const ANONYMOUS = new FlushCaller();

/** A flush that the backend holds, as the list of what waits for its end. */
type RunningFlush = (() => void)[];

interface Failure {
  readonly error: unknown;
}

export function earlierFailure(name: string, cause: unknown): DiskError {
  const problem = `an earlier flush failed, so writes may be lost (${messageOf(cause)})`;
  return new DiskError("DISK_IO", `${name}: ${problem}`, { cause });
}

/** Sees every flush of one disk, and fails the next flush of each other caller when one fails. */
export class FlushFailures {
  readonly #name: string;
  readonly #running = new Map<FlushCaller, Set<RunningFlush>>();
  readonly #toldUpTo = new WeakMap<FlushCaller, number>();
  #last: Failure & { readonly time: number } = { error: undefined, time: 0 };

  constructor(name: string) {
    this.#name = name;
  }

  /** Serves `request` by `start`. A flush that needs no waiting ends inside the call. */
  run(request: FlushRequest, completion: Completion, start: (completion: Completion) => void): void {
    const caller = callers.get(request) ?? ANONYMOUS;
    const flush: RunningFlush = [];
    const own = this.#running.get(caller) ?? new Set();
    this.#running.set(caller, own.add(flush));
    const end = (failure?: Failure) => {
      if (!own.delete(flush)) throw new Error(`${this.#name}: its backend ended one request twice`);
      if (own.size === 0) this.#running.delete(caller);
      if (failure) this.#last = { ...failure, time: ++failuresSoFar };
      this.#afterOthers(caller, () => this.#answer(caller, failure, completion));
      for (const wake of flush) wake();
    };
    try {
      start({ resolve: () => end(), reject: (error) => end({ error }) });
    } catch (error) {
      if (!own.has(flush)) throw error;
      end({ error });
    }
  }

  /**
   * Another caller's flush may have taken the report of a loss and still be on its way, so no answer overtakes it.
   * A caller's own flushes do not wait for each other, and a disk with one caller is never held up.
   */
  #afterOthers(caller: FlushCaller, then: () => void): void {
    let left = 1;
    const countDown = () => {
      if (--left === 0) then();
    };
    for (const [other, flushes] of this.#running) {
      if (other === caller) continue;
      left += flushes.size;
      for (const flush of flushes) flush.push(countDown);
    }
    countDown();
  }

  #answer(caller: FlushCaller, failure: Failure | undefined, completion: Completion): void {
    const last = this.#last;
    const isOwed = last.time > (this.#toldUpTo.get(caller) ?? caller.since);
    if (isOwed) this.#toldUpTo.set(caller, last.time);
    if (failure) completion.reject(failure.error);
    else if (isOwed) completion.reject(earlierFailure(this.#name, last.error));
    else completion.resolve();
  }
}
