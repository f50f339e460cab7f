import { performance } from "node:perf_hooks";
import { nextTick } from "node:process";
import { InFlight } from "@guestio/disk";
import { badChain, inContext } from "../errors.ts";
import type { ChainHandler, TakenChain } from "./chain.ts";
import { type DeviceQueue, publishAnswers, writeAnswer } from "./device-queue.ts";
import { PollWindow } from "./poll-window.ts";
import { type PolledQueue, startPolling, stopPolling } from "./poller.ts";
import type { QueueWorker, WorkerHooks } from "./worker.ts";

/** Where a chain goes once it is served. One of these is called for it, once, and neither throws. */
export interface ChainCompletion {
  answer(chain: TakenChain, written: number): void;
  /** For a chain that cannot be answered. It stops the queue. */
  abandon(chain: TakenChain, thrown: unknown): void;
}

export interface QueueHooks extends WorkerHooks {
  /** Called once for each chain record, which then carries one request after another. */
  handlerFor(chain: TakenChain, completion: ChainCompletion): ChainHandler;
}

/**
 * Requests taken at a time. From the page cache a batch ends all at once, so if it were the whole queue, driver and
 * device would take turns where they could both be working.
 */
const BATCH = 16;
/** A batch also ends at this many bytes, as the thread may have to copy them before anything else gets its turn. */
const BATCH_BYTES = 2 ** 20;
/** These two bound the memory that a guest can make us hold, whatever the size of its ring. Further requests wait in it. */
const MAX_IN_FLIGHT = 1024;
const MAX_SEGMENTS = 1024;

const longChain = (count: number) => badChain(`a chain of ${count} buffers is longer than ${MAX_SEGMENTS}`);

/**
 * Keeps a queue moving. It starts paused, and then goes round these steps for as long as requests come:
 *
 *     take a batch of chains -> their handlers -> answer -> publish them together -> one interrupt
 */
export class QueueServer implements QueueWorker, ChainCompletion, PolledQueue {
  readonly #index: number;
  readonly #queue: DeviceQueue;
  readonly #hooks: QueueHooks;
  readonly #inFlight = new InFlight();
  readonly #pollWindow = new PollWindow();
  #isPaused = true;
  #isBroken = false;
  #isPolled = false;
  /** It sleeps until a request is answered, and not until a kick. */
  #waitsForRoom = false;
  #unanswered = 0;
  /** The chains that are answered and not yet published, in order. */
  #firstAnswered: TakenChain | undefined;
  #lastAnswered: TakenChain | undefined;
  #isAnnouncementDue = false;

  constructor(index: number, queue: DeviceQueue, hooks: QueueHooks) {
    this.#index = index;
    this.#queue = queue;
    this.#hooks = hooks;
  }

  get isPaused(): boolean {
    return this.#isPaused;
  }

  /** Looks for requests, and never interrupts before it returns. A kick too many does no harm. */
  kick(): void {
    if (!this.#isPolled) this.#wake(BATCH, BATCH_BYTES);
  }

  /**
   * Starts every request that is waiting, and announces those that end at once, all without the event loop. It leaves
   * the queue waiting for a kick. The loop ends as nothing is published within it, so that the queue can only fill.
   */
  serveNow(): void {
    if (this.#isPaused) return;
    this.#isAnnouncementDue = true;
    do {
      this.#isPolled = true;
      this.#takeBatch(this.#queue.size, Number.POSITIVE_INFINITY);
      this.#sleep();
    } while (this.#isPolled);
    this.announce();
  }

  /** Takes no more requests. Those in flight still finish. */
  pause(): void {
    this.#isPaused = true;
    this.#setPolled(false);
  }

  /** As `pause`, and gives a promise of `settled` only if a request is still in flight. */
  stop(): Promise<void> | undefined {
    this.pause();
    this.announce();
    let isIdle = false;
    this.#inFlight.afterCurrent(() => {
      isIdle = true;
    });
    return isIdle ? undefined : this.settled();
  }

  /** Takes requests again from the next kick on. */
  unpause(): void {
    this.#isPaused = this.#isBroken;
  }

  resume(): void {
    this.unpause();
    // It takes everything, so that no request left by an earlier device is still waiting when the queue next stops.
    if (!this.#isPolled) this.#wake(this.#queue.size, Number.POSITIVE_INFINITY);
  }

  /** Resolves when the requests now in flight have been answered and announced, however long that takes. */
  async settled(): Promise<void> {
    await this.#inFlight.settled();
    this.announce();
  }

  /** Stops the queue for good. */
  fail(thrown: unknown): void {
    if (this.#isBroken) return;
    this.#isBroken = true;
    this.pause();
    this.#hooks.onBroken(inContext(`queue ${this.#index} stopped`, thrown, "VIRTIO_BAD_QUEUE", this.#index));
  }

  poll(): boolean {
    if (this.#isAnnouncementDue) this.announce();
    // What is answered at once is announced below, and needs no tick.
    this.#isAnnouncementDue = true;
    const isBusy = this.#takeBatch(BATCH, BATCH_BYTES);
    if (isBusy) this.#pollWindow.noteWork();
    else if (!this.#pollWindow.shouldPoll(performance.now(), this.#unanswered > 0)) this.#sleep();
    this.announce();
    return isBusy;
  }

  answer(chain: TakenChain, written: number): void {
    this.#unanswered--;
    this.#pollWindow.noteWork();
    chain.written = written;
    if (this.#lastAnswered === undefined) this.#firstAnswered = chain;
    else this.#lastAnswered.nextAnswered = chain;
    this.#lastAnswered = chain;
    if (!this.#isAnnouncementDue) nextTick(this.announce);
    this.#isAnnouncementDue = true;
  }

  abandon(chain: TakenChain, thrown: unknown): void {
    chain.leaveInFlight?.();
    this.fail(thrown);
  }

  #wake(maxChains: number, maxBytes: number): void {
    if (this.#isPaused) return;
    // This comes first, so that a kick from the code that serves a request starts no batch inside this one.
    this.#setPolled(true);
    if (!this.#takeBatch(maxChains, maxBytes)) this.#sleep();
    this.#publish();
  }

  #setPolled(isPolled: boolean): void {
    this.#isPolled = isPolled;
    if (isPolled) startPolling(this);
    else stopPolling(this);
  }

  /** Starts the requests that are waiting, up to the limits, and says whether there were any. */
  #takeBatch(maxChains: number, maxBytes: number): boolean {
    let taken = 0;
    try {
      for (let bytes = 0; taken < maxChains && bytes < maxBytes && !this.#isPaused; ) {
        if (this.#unanswered >= MAX_IN_FLIGHT) break;
        const chain = this.#queue.pop() as TakenChain | undefined;
        if (chain === undefined) break;
        if (chain.segments.count > MAX_SEGMENTS) throw longChain(chain.segments.count);
        if (taken++ === 0) this.#queue.suppressKicks();
        bytes += chain.readableLength + chain.writableLength;
        chain.handler ??= this.#hooks.handlerFor(chain, this);
        chain.leaveInFlight = this.#inFlight.enter();
        this.#unanswered++;
        chain.handler.serve();
      }
    } catch (error) {
      this.fail(error);
    }
    return taken > 0;
  }

  /** Waits for a kick, unless a request has just come. */
  #sleep(): void {
    this.#waitsForRoom = this.#unanswered >= MAX_IN_FLIGHT;
    try {
      if (this.#waitsForRoom || (!this.#isPaused && !this.#queue.requestKicks())) this.#setPolled(false);
    } catch (error) {
      this.fail(error);
    }
  }

  /**
   * The atomic store that publishes a chain waits for the stores before it, whose cache lines the driver's CPU holds.
   * When a batch is published together, those waits overlap.
   */
  #publish(): void {
    if (this.#firstAnswered === undefined) return;
    for (let chain: TakenChain | undefined = this.#firstAnswered; chain !== undefined; chain = this.#firstAnswered) {
      this.#firstAnswered = chain.nextAnswered;
      if (this.#firstAnswered === undefined) this.#lastAnswered = undefined;
      chain.nextAnswered = undefined;
      try {
        writeAnswer(this.#queue, chain, chain.written);
      } catch (error) {
        this.abandon(chain, error);
        continue;
      }
      chain.leaveInFlight?.();
      chain.recycle();
    }
    try {
      publishAnswers(this.#queue);
    } catch (error) {
      this.fail(error);
    }
  }

  /** Publishes what has been answered so far, and interrupts if the driver wants that. */
  readonly announce = (): void => {
    this.#isAnnouncementDue = false;
    this.#publish();
    try {
      if (this.#queue.shouldInterrupt()) this.#hooks.interrupt();
    } catch (error) {
      this.fail(error);
    }
    if (this.#waitsForRoom && this.#unanswered < MAX_IN_FLIGHT) {
      this.#waitsForRoom = false;
      this.kick();
    }
  };
}
