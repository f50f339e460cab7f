import { invalidArgument } from "@guestio/errors";
import type { Completion } from "./completion.ts";
import { isByteCount } from "./geometry.ts";
import { type Interval, IntervalTree } from "./interval-tree.ts";

/** Shared holders of a range run together, and an exclusive one runs alone. */
export type RangeLockMode = "shared" | "exclusive";

/**
 * Orders work on byte ranges: it waits for all earlier work that overlaps it, unless both are shared.
 * Work that holds a range must not wait for another range of the same lock, or the two can wait for each other.
 */
export class RangeLock {
  readonly #claims = new Claims();

  /** Holds a range from its turn until `task` has settled. If nothing is in the way, `task` starts within the call. */
  async run<Result>(
    offset: number,
    length: number,
    mode: RangeLockMode,
    task: () => Promise<Result> | Result,
  ): Promise<Result> {
    const claim = this.#claims.create(offset, length, mode, undefined);
    const blocker = this.#claims.blockerOf(claim);
    this.#claims.add(claim);
    try {
      if (blocker) await new Promise<void>((wake) => blocker.addWaiter({ claim, wake }));
      return await task();
    } finally {
      this.#claims.release(claim);
    }
  }

  /**
   * Takes a range without a promise, or gives undefined if that would mean waiting. The result stands in for
   * `completion`: ending it releases the range, and then ends `completion` in the same way.
   */
  tryAcquire(offset: number, length: number, mode: RangeLockMode, completion: Completion): Completion | undefined {
    if (typeof completion?.resolve !== "function" || typeof completion.reject !== "function") {
      throw invalidArgument("RangeLock: tryAcquire needs a completion, with resolve and reject");
    }
    const claim = this.#claims.create(offset, length, mode, completion);
    if (this.#claims.blockerOf(claim)) return undefined;
    this.#claims.add(claim);
    return claim;
  }
}

interface Waiter {
  readonly claim: Claim;
  readonly wake: () => void;
}

/** A range that is held or waited for. */
class Claim implements Interval, Completion {
  readonly start: number;
  readonly end: number;
  readonly sequence: number;
  readonly isExclusive: boolean;
  place: "list" | "tree" | undefined;
  /** The neighbours of this entry, while it is in the list. */
  older: Claim | undefined;
  newer: Claim | undefined;
  waiters: Waiter[] | undefined;
  readonly #owner: Claims;
  readonly #next: Completion | undefined;

  constructor(owner: Claims, start: number, end: number, sequence: number, isExclusive: boolean, next?: Completion) {
    this.start = start;
    this.end = end;
    this.sequence = sequence;
    this.isExclusive = isExclusive;
    this.#owner = owner;
    this.#next = next;
  }

  addWaiter(waiter: Waiter): void {
    this.waiters ??= [];
    this.waiters.push(waiter);
  }

  resolve(): void {
    this.#owner.release(this);
    this.#next?.resolve();
  }

  reject(error: unknown): void {
    this.#owner.release(this);
    this.#next?.reject(error);
  }
}

class Claims {
  readonly #exclusive = new IntervalTree<Claim>();
  readonly #shared = new IntervalTree<Claim>();
  /** Shared claims start in a list, and move to their tree only if an exclusive claim has to search them. */
  #newestListed: Claim | undefined;
  #sequence = 0;

  create(offset: number, length: number, mode: RangeLockMode, next: Completion | undefined): Claim {
    if (!isByteCount(offset) || !isByteCount(length) || !isByteCount(offset + length)) throw badRange(offset, length);
    if (mode !== "shared" && mode !== "exclusive") throw badMode(mode);
    // Starting again keeps the numbers small, and V8 allocates for each large one.
    if (this.#newestListed === undefined && this.#shared.isEmpty && this.#exclusive.isEmpty) this.#sequence = 0;
    return new Claim(this, offset, offset + length, this.#sequence++, mode === "exclusive", next);
  }

  /** Gives the newest blocker, so that waiters on one range form a chain and each release wakes only the next. */
  blockerOf(claim: Claim): Claim | undefined {
    const exclusive = this.#exclusive.newestBefore(claim);
    if (!claim.isExclusive) return exclusive;
    for (let listed = this.#newestListed; listed; listed = this.#newestListed) {
      this.#unlist(listed);
      listed.place = "tree";
      this.#shared.add(listed);
    }
    const shared = this.#shared.newestBefore(claim);
    return shared && (!exclusive || shared.sequence > exclusive.sequence) ? shared : exclusive;
  }

  add(claim: Claim): void {
    if (claim.isExclusive) {
      claim.place = "tree";
      this.#exclusive.add(claim);
      return;
    }
    claim.place = "list";
    claim.older = this.#newestListed;
    if (claim.older) claim.older.newer = claim;
    this.#newestListed = claim;
  }

  release(claim: Claim): void {
    if (claim.place === undefined) throw invalidArgument("RangeLock: a range was released twice");
    if (claim.place === "list") this.#unlist(claim);
    else (claim.isExclusive ? this.#exclusive : this.#shared).delete(claim);
    claim.place = undefined;
    if (claim.waiters === undefined) return;
    for (const waiter of claim.waiters) {
      const blocker = this.blockerOf(waiter.claim);
      if (blocker) blocker.addWaiter(waiter);
      else waiter.wake();
    }
  }

  #unlist(claim: Claim): void {
    const { older, newer } = claim;
    if (older) older.newer = newer;
    if (newer) newer.older = older;
    else this.#newestListed = older;
    claim.older = undefined;
    claim.newer = undefined;
  }
}

const badRange = (offset: number, length: number) =>
  invalidArgument(`RangeLock: ${String(length)} bytes at offset ${String(offset)} are not a range of whole bytes`);

const badMode = (mode: unknown) =>
  invalidArgument(`RangeLock: the mode must be "shared" or "exclusive", not ${JSON.stringify(String(mode))}`);
