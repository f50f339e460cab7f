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
  readonly #entries = new LockTable();

  /** Holds a range from its turn until `task` has settled. If nothing is in the way, `task` starts within the call. */
  async run<Result>(
    offset: number,
    length: number,
    mode: RangeLockMode,
    task: () => Promise<Result> | Result,
  ): Promise<Result> {
    const entry = this.#entries.create(offset, length, mode, undefined);
    const blocker = this.#entries.blockerOf(entry);
    this.#entries.add(entry);
    try {
      if (blocker) await new Promise<void>((wake) => blocker.addWaiter({ entry, wake }));
      return await task();
    } finally {
      this.#entries.release(entry);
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
    const entry = this.#entries.create(offset, length, mode, completion);
    if (this.#entries.blockerOf(entry)) return undefined;
    this.#entries.add(entry);
    return entry;
  }
}

interface Waiter {
  readonly entry: LockEntry;
  readonly wake: () => void;
}

/** A range that is held or waited for. */
class LockEntry implements Interval, Completion {
  readonly start: number;
  readonly end: number;
  readonly sequence: number;
  readonly isExclusive: boolean;
  place: "list" | "tree" | undefined;
  /** The neighbours of this entry, while it is in the list. */
  older: LockEntry | undefined;
  newer: LockEntry | undefined;
  waiters: Waiter[] | undefined;
  readonly #owner: LockTable;
  readonly #next: Completion | undefined;

  constructor(owner: LockTable, start: number, end: number, sequence: number, isExclusive: boolean, next?: Completion) {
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

class LockTable {
  readonly #exclusive = new IntervalTree<LockEntry>();
  readonly #shared = new IntervalTree<LockEntry>();
  /** Shared entries start in a list, and move to their tree only if an exclusive entry has to search them. */
  #newestListed: LockEntry | undefined;
  #sequence = 0;

  create(offset: number, length: number, mode: RangeLockMode, next: Completion | undefined): LockEntry {
    if (!isByteCount(offset) || !isByteCount(length) || !isByteCount(offset + length)) throw badRange(offset, length);
    if (mode !== "shared" && mode !== "exclusive") throw badMode(mode);
    // Starting again keeps the numbers small, and V8 allocates for each large one.
    if (this.#newestListed === undefined && this.#shared.isEmpty && this.#exclusive.isEmpty) this.#sequence = 0;
    return new LockEntry(this, offset, offset + length, this.#sequence++, mode === "exclusive", next);
  }

  /** Gives the newest blocker, so that waiters on one range form a chain and each release wakes only the next. */
  blockerOf(entry: LockEntry): LockEntry | undefined {
    const exclusive = this.#exclusive.newestBefore(entry);
    if (!entry.isExclusive) return exclusive;
    for (let listed = this.#newestListed; listed; listed = this.#newestListed) {
      this.#unlist(listed);
      listed.place = "tree";
      this.#shared.add(listed);
    }
    const shared = this.#shared.newestBefore(entry);
    return shared && (!exclusive || shared.sequence > exclusive.sequence) ? shared : exclusive;
  }

  add(entry: LockEntry): void {
    if (entry.isExclusive) {
      entry.place = "tree";
      this.#exclusive.add(entry);
      return;
    }
    entry.place = "list";
    entry.older = this.#newestListed;
    if (entry.older) entry.older.newer = entry;
    this.#newestListed = entry;
  }

  release(entry: LockEntry): void {
    if (entry.place === undefined) throw invalidArgument("RangeLock: a range was released twice");
    if (entry.place === "list") this.#unlist(entry);
    else (entry.isExclusive ? this.#exclusive : this.#shared).delete(entry);
    entry.place = undefined;
    if (entry.waiters === undefined) return;
    for (const waiter of entry.waiters) {
      const blocker = this.blockerOf(waiter.entry);
      if (blocker) blocker.addWaiter(waiter);
      else waiter.wake();
    }
  }

  #unlist(entry: LockEntry): void {
    const { older, newer } = entry;
    if (older) older.newer = newer;
    if (newer) newer.older = older;
    else this.#newestListed = older;
    entry.older = undefined;
    entry.newer = undefined;
  }
}

const badRange = (offset: number, length: number) =>
  invalidArgument(`RangeLock: ${String(length)} bytes at offset ${String(offset)} are not a range of whole bytes`);

const badMode = (mode: unknown) =>
  invalidArgument(`RangeLock: the mode must be "shared" or "exclusive", not ${JSON.stringify(String(mode))}`);
