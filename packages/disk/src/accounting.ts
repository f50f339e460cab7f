import type { DiskRequest } from "./backend.ts";
import type { Completion } from "./completion.ts";
import { toDiskError } from "./errors.ts";
import { describe } from "./request.ts";
import { isTurnOver, nesting, yieldIfDue } from "./turn.ts";

/** Totals since a disk was opened. A request counts when it ends. */
export interface DiskCounters {
  /** Of every kind, failed ones included. */
  readonly requests: number;
  readonly errors: number;
  /** These three, and their bytes, count only what succeeded. */
  readonly reads: number;
  readonly writes: number;
  readonly flushes: number;
  readonly bytesRead: number;
  readonly bytesWritten: number;
  /** Bytes copied through a buffer, by this disk and all below it. */
  readonly bytesBounced: number;
}

/** Requests that end at once and start the next would overflow the stack, so it unwinds at this many. */
const MAX_NESTING = 16;
/** A burst of more requests than this leaves the rest of its records to the garbage collector. */
const MAX_SPARES = 1024;

/** Counts a disk's requests, and knows how many are in flight. */
export class Accounting {
  readonly name: string;
  readonly counters = { requests: 0, errors: 0, reads: 0, writes: 0, flushes: 0, bytesRead: 0, bytesWritten: 0 };
  /** Records to use again. They form a list, as an array that empties gives up its storage. */
  #spare: InFlightRequest | undefined;
  #spares = 0;
  #inFlight = 0;
  #onIdle: (() => void) | undefined;

  constructor(name: string) {
    this.name = name;
  }

  /** Gives the completion for the backend, which passes the request's end on to `caller`. */
  enter(request: DiskRequest, caller: Completion): InFlightRequest {
    let record = this.#spare;
    if (record === undefined) {
      record = new InFlightRequest(this);
    } else {
      this.#spare = record.nextSpare;
      this.#spares--;
    }
    record.request = request;
    record.caller = caller;
    this.#inFlight++;
    return record;
  }

  leave(record: InFlightRequest): void {
    record.request = record.caller = undefined;
    record.uses++;
    if (this.#spares < MAX_SPARES) {
      record.nextSpare = this.#spare;
      this.#spare = record;
      this.#spares++;
    }
    if (--this.#inFlight === 0) this.#onIdle?.();
  }

  succeed(request: DiskRequest, caller: Completion): void {
    const { counters } = this;
    counters.requests++;
    if (request.kind === "read") {
      counters.reads++;
      counters.bytesRead += request.buffers.length;
    } else if (request.kind === "write") {
      counters.writes++;
      counters.bytesWritten += request.buffers.length;
    } else if (request.kind === "flush") {
      counters.flushes++;
    }
    try {
      if (mustWait()) resolveLater(caller);
      else caller.resolve();
    } catch (thrown) {
      throwUncaught(thrown);
    }
  }

  fail(error: unknown, caller: Completion): void {
    this.counters.requests++;
    this.counters.errors++;
    try {
      if (mustWait()) rejectLater(caller, error);
      else caller.reject(error);
    } catch (thrown) {
      throwUncaught(thrown);
    }
  }

  /** Resolves when nothing is in flight. Only one caller may wait, and only once no more requests enter. */
  idle(): Promise<void> {
    return new Promise((resolve) => {
      if (this.#inFlight === 0) resolve();
      else this.#onIdle = resolve;
    });
  }
}

/** A caller whose request ends inside its own call is still in control, and so is not made to wait for its turn. */
const mustWait = (): boolean => (nesting.depth === 0 ? isTurnOver() : nesting.depth > MAX_NESTING);

const later = (end: () => void) => void Promise.resolve(yieldIfDue()).then(end);
const resolveLater = (caller: Completion) => later(() => caller.resolve());
const rejectLater = (caller: Completion, error: unknown) => later(() => caller.reject(error));

/** A fault of the code around a request must not unwind through an engine, which has other requests to report. */
function throwUncaught(thrown: unknown): void {
  queueMicrotask(() => {
    throw thrown;
  });
}

/** A request that a backend holds. */
export class InFlightRequest implements Completion {
  request: DiskRequest | undefined = undefined;
  caller: Completion | undefined = undefined;
  nextSpare: InFlightRequest | undefined = undefined;
  /** How many requests have ended on this record. */
  uses = 0;
  readonly #accounting: Accounting;

  constructor(accounting: Accounting) {
    this.#accounting = accounting;
  }

  resolve(): void {
    const { request, caller } = this;
    if (request === undefined || caller === undefined) throw this.#endedTwice();
    this.#accounting.leave(this);
    this.#accounting.succeed(request, caller);
  }

  reject(thrown: unknown): void {
    const { request, caller } = this;
    if (request === undefined || caller === undefined) throw this.#endedTwice();
    const error = toDiskError(thrown, `${this.#accounting.name}: cannot ${describe(request)}`);
    this.#accounting.leave(this);
    this.#accounting.fail(error, caller);
  }

  /**
   * Handles what a backend threw. If the backend had ended the request before that, the record may be another request's
   * by now.
   */
  threw(thrown: unknown, uses: number): void {
    if (this.uses === uses) this.reject(thrown);
    else throwUncaught(thrown);
  }

  #endedTwice(): Error {
    return new Error(`${this.#accounting.name}: its backend ended one request twice`);
  }
}
