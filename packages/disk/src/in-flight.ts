/** The requests that entered between two calls of `afterCurrent`. */
class Generation {
  requests = 0;
  next: Generation | undefined;
  readonly actions: (() => void)[] = [];
  readonly leave = (): void => {
    if (--this.requests === 0 && this.next !== undefined) this.#onEmpty();
  };
  readonly #onEmpty: () => void;

  constructor(onEmpty: () => void) {
    this.#onEmpty = onEmpty;
  }
}

/** Tells when the requests that are in flight now have ended, whatever starts later. A request costs only a count. */
export class InFlight {
  #current = this.#newGeneration();
  /** The head of a list that ends in `#current`. */
  #oldest = this.#current;
  /** The generation before `#current`, until its actions have run. */
  #previous: Generation | undefined;

  /** Counts a request, and gives the function to call, once, when it ends. Neither step allocates. */
  enter(): () => void {
    this.#current.requests++;
    return this.#current.leave;
  }

  /** Calls `action` when all that is in flight now has left, and at once if nothing is. It must not throw. */
  afterCurrent(action: () => void): void {
    const current = this.#current;
    if (current.requests > 0) {
      current.next = this.#newGeneration();
      this.#current = current.next;
      this.#previous = current;
    }
    if (this.#previous) this.#previous.actions.push(action);
    else action();
  }

  /** As `afterCurrent`, with a promise. */
  settled(): Promise<void> {
    return new Promise((resolve) => this.afterCurrent(resolve));
  }

  #newGeneration(): Generation {
    return new Generation(() => this.#runActions());
  }

  #runActions(): void {
    while (this.#oldest.requests === 0 && this.#oldest.next !== undefined) {
      const ended = this.#oldest;
      this.#oldest = this.#oldest.next;
      if (ended === this.#previous) this.#previous = undefined;
      for (const action of ended.actions) action();
    }
  }
}
