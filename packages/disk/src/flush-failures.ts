// A backend reports lost writes to one flush only, and everyone who flushes the disk must hear of them. As with Linux's
// errseq_t, a disk notes when a flush last failed, and how much each caller has been told.
import { messageOf } from "@guestio/errors";
import type { FlushRequest } from "./backend.ts";
import type { Completion } from "./completion.ts";
import { DiskError } from "./errors.ts";

/** Counts the failed flushes of all disks, and so serves as their clock. */
let failuresSoFar = 0;

const CALLER = Symbol("caller");
type CallersFlush = FlushRequest & { readonly [CALLER]?: FlushCaller };

/** One user of a disk, such as a front end or a layer. It is owed each failure from its making on. */
export class FlushCaller {
  readonly since = failuresSoFar;

  /** A flush that a disk knows to be this caller's. */
  request(like: FlushRequest = { kind: "flush" }): FlushRequest {
    // The property is hidden, as a user's backend may compare or print its requests.
    return Object.defineProperty(Object.assign({}, like), CALLER, { value: this });
  }
}

/** Stands for all who flush with a request of their own making, as `disk.flush()` does. */
const ANONYMOUS = new FlushCaller();

/** How one caller stands with one disk. */
interface Account {
  toldUpTo: number;
  /** How many of its flushes the backend holds. */
  running: number;
}

interface RunningFlush {
  readonly account: Account;
  readonly waiters: (() => void)[];
}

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
  readonly #accounts = new WeakMap<FlushCaller, Account>();
  readonly #running = new Set<RunningFlush>();
  #last: Failure & { readonly time: number } = { error: undefined, time: 0 };

  constructor(name: string) {
    this.#name = name;
  }

  /** Serves `request` by `start`. A flush that needs no waiting ends inside the call. */
  run(request: CallersFlush, completion: Completion, start: (completion: Completion) => void): void {
    const account = this.#accountOf(request[CALLER] ?? ANONYMOUS);
    const flush: RunningFlush = { account, waiters: [] };
    this.#running.add(flush);
    account.running++;
    try {
      start({
        resolve: () => this.#end(flush, completion),
        reject: (error) => this.#end(flush, completion, { error }),
      });
    } catch (error) {
      if (!this.#running.has(flush)) throw error;
      this.#end(flush, completion, { error });
    }
  }

  #accountOf(caller: FlushCaller): Account {
    let account = this.#accounts.get(caller);
    if (account === undefined) {
      account = { toldUpTo: caller.since, running: 0 };
      this.#accounts.set(caller, account);
    }
    return account;
  }

  /**
   * Another caller's flush may have taken the report of a loss and still be on its way, so no answer overtakes it.
   * A caller's own flushes do not wait for each other, and a disk with one caller is never held up.
   */
  #end(flush: RunningFlush, completion: Completion, failure?: Failure): void {
    const { account } = flush;
    if (!this.#running.delete(flush)) throw new Error(`${this.#name}: its backend ended one request twice`);
    account.running--;
    if (failure) this.#last = { ...failure, time: ++failuresSoFar };
    if (this.#running.size === account.running) this.#answer(account, completion, failure);
    else this.#afterOthers(account, () => this.#answer(account, completion, failure));
    for (const wake of flush.waiters) wake();
  }

  #afterOthers(account: Account, then: () => void): void {
    let left = this.#running.size - account.running;
    const countDown = () => {
      if (--left === 0) then();
    };
    for (const flush of this.#running) if (flush.account !== account) flush.waiters.push(countDown);
  }

  #answer(account: Account, completion: Completion, failure: Failure | undefined): void {
    const { time, error } = this.#last;
    const isOwed = time > account.toldUpTo;
    if (isOwed) account.toldUpTo = time;
    if (failure) completion.reject(failure.error);
    else if (isOwed) completion.reject(earlierFailure(this.#name, error));
    else completion.resolve();
  }
}
