import type { DiskRequest } from "./backend.ts";
import { type Completion, follow } from "./completion.ts";
import { Tally } from "./counters.ts";
import { toDiskError } from "./errors.ts";
import { describe } from "./request.ts";
import { yieldIfDue } from "./turn.ts";

/** Keeps a disk's books: what is in flight, and how each request has ended. */
export class Ledger {
  readonly tally = new Tally();
  readonly #name: string;
  #inFlight = 0;
  #onIdle: (() => void) | undefined;

  constructor(name: string) {
    this.#name = name;
  }

  /** A request goes to the backend. `succeed` or `fail` must follow. */
  enter(): void {
    this.#inFlight++;
  }

  /** Gives what the caller must still wait for, so that the event loop gets its turn. */
  succeed(request: DiskRequest): Promise<void> | undefined {
    this.tally.succeeded(request);
    this.#leave();
    return yieldIfDue();
  }

  fail(request: DiskRequest, thrown: unknown): Promise<never> {
    this.#leave();
    return this.refuse(toDiskError(thrown, `${this.#name}: cannot ${describe(request)}`));
  }

  /** For a request that never entered. */
  async refuse(error: unknown): Promise<never> {
    this.tally.failed();
    await yieldIfDue();
    throw error;
  }

  /** For one caller, once no more requests enter. */
  idle(): Promise<void> {
    return new Promise((resolve) => {
      if (this.#inFlight === 0) resolve();
      else this.#onIdle = resolve;
    });
  }

  #leave(): void {
    if (--this.#inFlight === 0) this.#onIdle?.();
  }
}

/** Enters a request, and books its end before the caller hears of it. */
export class LedgerEntry implements Completion {
  declare private readonly ledger: Ledger;
  declare private readonly request: DiskRequest;
  declare private readonly caller: Completion;

  constructor(ledger: Ledger, request: DiskRequest, caller: Completion) {
    this.ledger = ledger;
    this.request = request;
    this.caller = caller;
    ledger.enter();
  }

  resolve(): void {
    const nextTurn = this.ledger.succeed(this.request);
    if (nextTurn) follow(nextTurn, this.caller);
    else this.caller.resolve();
  }

  reject(thrown: unknown): void {
    follow(this.ledger.fail(this.request, thrown), this.caller);
  }
}
