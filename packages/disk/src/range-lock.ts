interface Claim {
  readonly start: number;
  readonly end: number;
  readonly exclusive: boolean;
  older: Claim | undefined;
  newer: Claim | undefined;
  waiters: (() => void)[] | undefined;
}

/** Orders tasks whose byte ranges overlap, first come first served. Shared tasks run together. */
export class RangeLock {
  #newest: Claim | undefined;
  #exclusiveClaims = 0;

  async run<Result>(
    offset: number,
    length: number,
    mode: "shared" | "exclusive",
    task: () => Promise<Result> | Result,
  ): Promise<Result> {
    const claim = this.#add(offset, offset + length, mode === "exclusive");
    try {
      for (let blocker = this.#blockerOf(claim); blocker; blocker = this.#blockerOf(claim)) await releaseOf(blocker);
      return await task();
    } finally {
      this.release(claim);
    }
  }

  /** A shared claim at once, unless there is an exclusive one anywhere. */
  tryShare(offset: number, length: number): Claim | undefined {
    return this.#exclusiveClaims === 0 ? this.#add(offset, offset + length, false) : undefined;
  }

  release({ older, newer, exclusive, waiters }: Claim): void {
    if (older) older.newer = newer;
    if (newer) newer.older = older;
    else this.#newest = older;
    if (exclusive) this.#exclusiveClaims--;
    if (waiters) for (const wake of waiters) wake();
  }

  #add(start: number, end: number, exclusive: boolean): Claim {
    const claim: Claim = { start, end, exclusive, older: this.#newest, newer: undefined, waiters: undefined };
    if (this.#newest) this.#newest.newer = claim;
    this.#newest = claim;
    if (exclusive) this.#exclusiveClaims++;
    return claim;
  }

  /** The nearest one, so that tasks on one range form a chain and each release wakes only the next. */
  #blockerOf({ start, end, exclusive, older }: Claim): Claim | undefined {
    if (this.#exclusiveClaims === 0) return undefined;
    for (let other = older; other; other = other.older) {
      if ((exclusive || other.exclusive) && other.start < end && start < other.end) return other;
    }
    return undefined;
  }
}

function releaseOf(claim: Claim): Promise<void> {
  return new Promise((resolve) => {
    claim.waiters ??= [];
    claim.waiters.push(resolve);
  });
}
