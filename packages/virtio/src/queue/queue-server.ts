import { performance } from "node:perf_hooks";
import { nextTick } from "node:process";
import { clearImmediate, setImmediate } from "node:timers";
import { inContext, type VirtioError } from "../errors.ts";
import type { TakenChain } from "./chain.ts";
import type { DeviceQueue } from "./device-queue.ts";

/** Where a chain goes once it is served. One of these is called for it, once, and neither throws. */
export interface Outlet {
  answer(chain: TakenChain, written: number): void;
  /** For a chain that cannot be answered. It stops the queue. */
  abandon(thrown: unknown): void;
}

export interface QueueHooks {
  /** Carries out a request. It does not throw. */
  serve(chain: TakenChain, outlet: Outlet): void;
  interrupt(): void;
  /** Called once, when the queue stops by itself. */
  onBroken(reason: VirtioError): void;
}

/** How long a queue is watched after its last request. A driver that is this quick saves both sides a wake-up. */
export const POLL_MILLISECONDS = 0.3;
/**
 * Requests taken at a time. From the page cache a batch ends all at once, so if it were the whole queue, driver and
 * device would take turns where they could both be working.
 */
const BATCH = 16;

/** The requests that began between two calls of `settled`. */
interface Cohort extends Outlet {
  inFlight: number;
  onEmpty: (() => void) | undefined;
}

/** Keeps a queue moving: takes its chains, has them served, gives them back and interrupts. It starts paused. */
export class QueueServer {
  readonly #name: string;
  readonly #queue: DeviceQueue;
  readonly #hooks: QueueHooks;
  #isPaused = true;
  #isBroken = false;
  #nextLook: NodeJS.Immediate | undefined;
  /** Undefined while requests keep coming. */
  #idleSince: number | undefined = Number.NEGATIVE_INFINITY;
  #isAnnouncing = false;
  #cohort = this.#newCohort();
  #earlierCohorts: Promise<unknown> = Promise.resolve();

  constructor(name: string, queue: DeviceQueue, hooks: QueueHooks) {
    this.#name = name;
    this.#queue = queue;
    this.#hooks = hooks;
  }

  /** Looks for requests. A kick too many does no harm. */
  kick(): void {
    if (!this.#nextLook) this.#look();
  }

  /** Takes no more requests. Those in flight still finish. */
  pause(): void {
    this.#isPaused = true;
    clearImmediate(this.#nextLook);
    this.#nextLook = undefined;
  }

  resume(): void {
    this.#isPaused = this.#isBroken;
    // Everything, so that no request left by an earlier device is still waiting when the queue next stops.
    if (!this.#nextLook) this.#look(this.#queue.size);
  }

  /** Resolves when the requests now in flight have been answered and announced, however long that takes. */
  async settled(): Promise<void> {
    const cohort = this.#cohort;
    if (cohort.inFlight > 0) {
      this.#cohort = this.#newCohort();
      const emptied = new Promise<void>((resolve) => {
        cohort.onEmpty = resolve;
      });
      this.#earlierCohorts = this.#earlierCohorts.then(() => emptied);
    }
    await this.#earlierCohorts;
    this.#announce();
  }

  /** Stops the queue for good. */
  fail(thrown: unknown): void {
    if (this.#isBroken) return;
    this.#isBroken = true;
    this.pause();
    this.#hooks.onBroken(inContext(`${this.#name} stopped`, thrown, "VIRTIO_BAD_QUEUE"));
  }

  readonly #look = (limit = BATCH): void => {
    this.#nextLook = undefined;
    if (this.#isPaused) return;
    try {
      const isBusy = this.#takeRequests(limit) > 0;
      if (this.#isPaused) return;
      if (isBusy) this.#idleSince = undefined;
      else this.#idleSince ??= performance.now();
      const isPolling = this.#idleSince === undefined || performance.now() - this.#idleSince < POLL_MILLISECONDS;
      // Going round by the event loop lets sockets, signals and the other queues have their turn.
      if (isPolling || this.#queue.requestKicks()) {
        this.#nextLook ??= setImmediate(this.#look);
      }
    } catch (error) {
      this.fail(error);
    }
  };

  #takeRequests(limit: number): number {
    let taken = 0;
    while (taken < limit && !this.#isPaused) {
      const chain = this.#queue.pop() as TakenChain | undefined;
      if (!chain) break;
      if (taken++ === 0) this.#queue.suppressKicks();
      this.#cohort.inFlight++;
      this.#hooks.serve(chain, this.#cohort);
    }
    return taken;
  }

  #newCohort(): Cohort {
    const leave = () => {
      if (--cohort.inFlight === 0) cohort.onEmpty?.();
    };
    const cohort: Cohort = {
      inFlight: 0,
      onEmpty: undefined,
      answer: (chain, written) => {
        this.#answer(chain, written);
        leave();
      },
      abandon: (thrown) => {
        this.fail(thrown);
        leave();
      },
    };
    return cohort;
  }

  #answer(chain: TakenChain, written: number): void {
    try {
      this.#queue.push(chain, written);
      // Requests that end together share one interrupt.
      if (!this.#isAnnouncing) nextTick(this.#announce);
      this.#isAnnouncing = true;
    } catch (error) {
      this.fail(error);
    }
  }

  readonly #announce = (): void => {
    this.#isAnnouncing = false;
    try {
      if (this.#queue.shouldInterrupt()) this.#hooks.interrupt();
    } catch (error) {
      this.fail(error);
    }
  };
}
