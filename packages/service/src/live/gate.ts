import {
  backendOver,
  type Completion,
  coalesce,
  Disk,
  type DiskRequest,
  dirtyBitmapsOf,
  Finally,
  follow,
  forward,
  InFlight,
  SharedFlush,
} from "@guestio/disk";
import { unlessAborted, within } from "../waiting.ts";

/** The longest that requests are held for others that do not end. Guests begin to reset a disk after 30 s. */
const DRAIN_MS = 10_000;

/** A layer that can hold all requests for a moment, so that the disk below stands still. */
export class Gate {
  readonly disk: Disk;
  readonly #inner: Disk;
  readonly #inFlight = new InFlight();
  /** Our own flushes must not use up the report of a loss, which the guest is owed. */
  readonly #flushes: SharedFlush;
  readonly #flushForGuest: () => Promise<void>;
  #held: [DiskRequest, Completion][] | undefined;
  #debt: (() => Promise<void>) | undefined;
  #isDebtBeforeAll = false;

  constructor(inner: Disk) {
    this.#inner = inner;
    this.#flushes = new SharedFlush(inner.name, () => inner.flush());
    this.#flushForGuest = this.#flushes.forCaller();
    const start = (request: DiskRequest, completion: Completion) => this.#start(request, completion);
    this.disk = new Disk(backendOver(inner, { start, dirtyBitmaps: () => dirtyBitmapsOf(inner) }));
  }

  /** How many flushes have failed, the guest's and ours. */
  get failedFlushes(): number {
    return this.#flushes.failures;
  }

  async flush(): Promise<void> {
    await this.settle();
    await this.#flushes.flush();
  }

  /**
   * Runs `task` while nothing is in flight and all that has ended is durable. Calls must not overlap.
   * Gives the milliseconds for which requests were held, without the flush. `signal` ends the wait before `task`.
   */
  async pause(task: () => Promise<void> | void, signal?: AbortSignal): Promise<number> {
    const held: [DiskRequest, Completion][] = [];
    const { name } = this.#inner;
    const startMs = performance.now();
    this.#held = held;
    try {
      await within(DRAIN_MS, `${name}: a request of the guest`, unlessAborted(this.#inFlight.settled(), signal));
      const drainedMs = performance.now();
      await within(DRAIN_MS, `${name}: a flush`, unlessAborted(this.flush(), signal));
      const flushMs = performance.now() - drainedMs;
      await task();
      return performance.now() - startMs - flushMs;
    } finally {
      this.#held = undefined;
      for (const [request, completion] of held) this.#start(request, completion);
    }
  }

  /**
   * Until `step` has succeeded, nothing is reported as durable. It makes a rename durable: the guest goes on with the
   * new file meanwhile, though a power failure would bring back the old one. Each flush tries it again.
   * With `beforeAll`, no request at all passes until then, and each tries it again.
   */
  owe(step: () => Promise<void>, { beforeAll = false } = {}): void {
    this.#isDebtBeforeAll = beforeAll;
    const debt = coalesce(async () => {
      if (this.#debt !== debt) return;
      await step();
      this.#debt = undefined;
    });
    this.#debt = debt;
  }

  async settle(): Promise<void> {
    await this.#debt?.();
  }

  #start(request: DiskRequest, caller: Completion): void {
    if (this.#held) {
      this.#held.push([request, caller]);
      return;
    }
    const completion = new Finally(this.#inFlight.enter(), caller);
    if (request.kind === "flush") {
      follow(this.settle().then(this.#flushForGuest), completion);
    } else if (this.#debt && (this.#isDebtBeforeAll || ("fua" in request && request.fua))) {
      this.#forwardWhenSettled(request, completion);
    } else {
      forward(this.#inner, request, completion);
    }
  }

  #forwardWhenSettled(request: DiskRequest, completion: Completion): void {
    this.settle().then(
      () => forward(this.#inner, request, completion),
      (error) => completion.reject(error),
    );
  }
}
