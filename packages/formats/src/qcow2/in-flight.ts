/** The requests that started between two calls of `afterCurrent`. */
class Generation {
  requests = 0;
  readonly waiting: (() => void)[] = [];
  readonly leave: () => void;

  constructor(onEmpty: () => void) {
    this.leave = () => {
      if (--this.requests === 0) onEmpty();
    };
  }
}

/**
 * Tells when the requests that are now in flight have ended, at the cost of a counter.
 * One of them may have looked a cluster up just before it was unmapped, so it must not get a new owner until then.
 */
export class InFlight {
  #current = new Generation(() => this.#release());
  /** Oldest first. */
  readonly #ending: Generation[] = [];

  /** Counts a request, and gives what to call when it ends. */
  enter(): () => void {
    this.#current.requests++;
    return this.#current.leave;
  }

  track(request: Promise<void>): Promise<void> {
    const leave = this.enter();
    request.then(leave, leave);
    return request;
  }

  afterCurrent(action: () => void): void {
    const latest = this.#ending.at(-1);
    if (this.#current.requests === 0) {
      if (latest) latest.waiting.push(action);
      else action();
      return;
    }
    this.#current.waiting.push(action);
    this.#ending.push(this.#current);
    this.#current = new Generation(() => this.#release());
  }

  #release(): void {
    while (this.#ending[0]?.requests === 0) {
      for (const action of this.#ending.shift()?.waiting ?? []) action();
    }
  }
}
