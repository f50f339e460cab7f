import { performance } from "node:perf_hooks";
import { nextTick } from "node:process";
import { setTimeout } from "node:timers";
import { checked, type DescriptorWatch, type Ring, systemError } from "@guestio/native";
import { inNextTurn, setBatchTime, startTurn, turnLasts } from "../../../turn.ts";
import { type Engine, errnoOf, type Operation } from "./engine.ts";
import { MergedOperation } from "./merged.ts";
import { ThreadEngine } from "./threads.ts";

/** Waking from sleep takes about as long as a fast disk does, so a wait this short is spent polling. */
const POLL_MS = 0.15;
/** Polling goes back to the event loop this often, so that sockets are served meanwhile. */
const SPIN_MS = 0.05;
/** No batch starts this close to the end of a turn, as its completions would have to wait for the next. */
const BATCH_MS = 0.15;
/** A device gets the first of a burst at once, and the rest in groups, which is as fast as one by one for less CPU. */
const DEVICE_GROUP = 4;

/** An `fdatasync`. */
interface Sync {
  readonly fd: number;
  readonly pieces: undefined;
  completed(result: number): void;
}

/**
 * Drives a thread's ring. A request takes these steps:
 *
 *     start -> #plugged (while the next may be merged with it) -> #backlog (if the ring is full) -> ring -> completed
 *
 * Where the kernel finishes requests inside the submitting call, as from the page cache, they are gathered until
 * the running code is done and share one call. Where a device does the work, they cannot wait, or it would idle.
 *
 * If the ring fails for good, nothing more fits in it, and threads serve the backlog.
 */
export class UringEngine implements Engine {
  readonly name = "io_uring";
  readonly #ring: Ring;
  readonly #watch: DescriptorWatch;
  /** What the ring holds, by tag. This keeps the memory alive too. */
  readonly #inRing: (Operation | Sync | undefined)[];
  /** A stack, of which the first `#outstanding` are in use. */
  readonly #tags: Int32Array;
  #outstanding = 0;
  #plugged: Operation | undefined;
  #backlog: (Operation | Sync)[] = [];
  #backlogTaken = 0;
  #previousEnd = Number.NaN;
  #completesInline = true;
  /** `#run` is running or about to, and will see what is queued meanwhile. */
  #isRunDue = false;
  #hasNewWork = false;
  #isPollDue = false;
  /** When the wait began, or NaN unless the last poll found nothing. */
  #waitingSince = Number.NaN;
  #lastWaitMs = 0;
  #fallback: ThreadEngine | undefined;

  constructor(ring: Ring) {
    this.#ring = ring;
    this.#inRing = Array.from({ length: ring.capacity }, () => undefined);
    this.#tags = Int32Array.from({ length: ring.capacity }, (_, tag) => tag);
    this.#watch = ring.watch(() => {
      startTurn();
      if (!this.#isRunDue) this.#run();
    });
    this.#watch.keepAlive(false);
  }

  /** Why the ring no longer works, if it does not. */
  get problem(): string | undefined {
    return this.#ring.failure === 0 ? undefined : systemError(this.#ring.failure, "io_uring_enter").message;
  }

  start(operation: Operation): void {
    // A sequential stream gains more from merging than from an early start.
    if (operation.offset === this.#previousEnd) {
      this.#plug(operation);
    } else {
      this.#unplug();
      this.#queue(operation);
    }
    this.#previousEnd = operation.offset + operation.length;
    if (!this.#completesInline && this.#ring.unsubmitted >= (this.#hasNewWork ? DEVICE_GROUP : 1)) this.#ring.enter();
    this.#runSoon();
  }

  async dataSync(fd: number): Promise<void> {
    const result = await new Promise<number>((completed) => {
      this.#queue({ fd, pieces: undefined, completed });
      this.#runSoon();
    });
    checked(result, "fdatasync");
  }

  #plug(operation: Operation): void {
    const plugged = this.#plugged;
    if (plugged !== undefined && MergedOperation.canJoin(plugged, operation)) {
      const merged = plugged instanceof MergedOperation ? plugged : new MergedOperation(plugged, this.#requeue);
      merged.add(operation);
      this.#plugged = merged;
    } else {
      this.#unplug();
      this.#plugged = operation;
    }
  }

  #unplug(): void {
    if (this.#plugged === undefined) return;
    this.#queue(this.#plugged);
    this.#plugged = undefined;
  }

  #queue(work: Operation | Sync): void {
    if (this.#backlog.length > 0 || !this.#tryPutInRing(work)) this.#backlog.push(work);
  }

  readonly #requeue = (operation: Operation): void => {
    this.#queue(operation);
    this.#runSoon();
  };

  #tryPutInRing(work: Operation | Sync): boolean {
    const ring = this.#ring;
    if (!ring.hasVectorRoom) ring.enter();
    if (this.#outstanding === ring.capacity || !ring.hasVectorRoom) return false;
    const tag = this.#tags[this.#outstanding++] as number;
    this.#inRing[tag] = work;
    if (work.pieces === undefined) ring.queueDataSync(tag, work.fd);
    else ring.queueTransfer(tag, work.isWrite, work.fd, work.offset, work.pieces);
    return true;
  }

  #takeFromBacklog(): void {
    const backlog = this.#backlog;
    let work = backlog[this.#backlogTaken];
    while (work !== undefined && this.#tryPutInRing(work)) work = backlog[++this.#backlogTaken];
    // Taken entries are dropped in bulk. Dropping them one at a time would move the rest each time.
    if (this.#backlogTaken * 2 < backlog.length) return;
    this.#backlog = backlog.slice(this.#backlogTaken);
    this.#backlogTaken = 0;
  }

  #runSoon(): void {
    this.#hasNewWork = true;
    if (this.#isRunDue) return;
    this.#isRunDue = true;
    // A tick runs once all pending promise callbacks have, and so after all the requests that they make.
    nextTick(this.#run);
  }

  /** Submits and reaps for as long as completions start new requests and the turn lasts, and then arranges to wait. */
  readonly #run = (): void => {
    const ring = this.#ring;
    this.#isRunDue = true;
    ring.cancelWakeUp();
    let now: number;
    let hasMore: boolean;
    do {
      const hadNewWork = this.#hasNewWork;
      this.#submit();
      now = performance.now();
      const outstanding = this.#outstanding;
      const completions = this.#reap(now);
      // The majority decides, so that a stray cache miss changes nothing.
      if (hadNewWork) this.#completesInline = 2 * completions > outstanding;
      hasMore = this.#hasNewWork || (completions > 0 && (this.#backlog.length > 0 || ring.unsubmitted > 0));
    } while (hasMore && turnLasts(now, BATCH_MS));

    this.#isRunDue = hasMore;
    if (hasMore) inNextTurn(this.#run);
    else if (ring.failure !== 0) this.#fallBackToThreads();
    // The kernel was short of memory, and has refused some.
    else if (ring.unsubmitted > 0) this.#pollAgain((poll) => setTimeout(poll, 1));
    else if (this.#outstanding > 0) this.#wait(now);
    else this.#watch.keepAlive(false);
  };

  #submit(): void {
    this.#hasNewWork = false;
    this.#unplug();
    if (this.#backlog.length > 0) this.#takeFromBacklog();
    if (this.#ring.unsubmitted > 0 || this.#ring.hasDeferredCompletions) this.#ring.enter();
  }

  #reap(now: number): number {
    setBatchTime(now);
    const completions = this.#ring.reap(this.#onCompletion);
    setBatchTime(undefined);
    if (completions > 0 && !Number.isNaN(this.#waitingSince)) {
      this.#lastWaitMs = now - this.#waitingSince;
      this.#waitingSince = Number.NaN;
    }
    return completions;
  }

  readonly #onCompletion = (tag: number, result: number): void => {
    const work = this.#inRing[tag];
    this.#inRing[tag] = undefined;
    this.#tags[--this.#outstanding] = tag;
    work?.completed(result);
  };

  #fallBackToThreads(): void {
    if (this.#fallback === undefined) this.#abandonRing();
    const waiting = this.#backlog.splice(0).slice(this.#backlogTaken);
    this.#backlogTaken = 0;
    for (const work of waiting) this.#runOnThreads(work);
  }

  #abandonRing(): void {
    console.error(`guestio: going on with the threads engine, as io_uring has failed: ${this.problem}`);
    this.#fallback = new ThreadEngine();
    this.#watch.close();
    const { unseen, freed } = this.#ring.abandon();
    this.#outstanding = 0;
    for (const [tag, work] of this.#inRing.splice(0).entries()) {
      if (work === undefined) continue;
      if (unseen.has(tag)) this.#runOnThreads(work);
      else void freed.then(() => this.#afterLostResult(work));
    }
  }

  /** A transfer can be repeated. A sync cannot: Linux reports lost writes once, and this one may have had the report. */
  #afterLostResult(work: Operation | Sync): void {
    if (work.pieces === undefined) work.completed(this.#ring.failure);
    else this.#runOnThreads(work);
  }

  #runOnThreads(work: Operation | Sync): void {
    const threads = this.#fallback as ThreadEngine;
    if (work.pieces !== undefined) threads.start(work);
    else
      void threads
        .dataSync(work.fd)
        .then(() => 0, errnoOf)
        .then(work.completed);
  }

  #wait(now: number): void {
    if (Number.isNaN(this.#waitingSince)) this.#waitingSince = now;
    const isWorthPolling = this.#lastWaitMs < POLL_MS && now - this.#waitingSince < POLL_MS;
    if (isWorthPolling || !this.#ring.requestWakeUp()) this.#pollAgain(inNextTurn);
    else this.#watch.keepAlive(true);
  }

  #pollAgain(schedule: (poll: () => void) => void): void {
    if (!this.#isPollDue) schedule(this.#poll);
    this.#isPollDue = true;
  }

  readonly #poll = (): void => {
    this.#isPollDue = false;
    if (this.#isRunDue) return;
    const until = performance.now() + SPIN_MS;
    while (this.#outstanding > 0 && !this.#ring.hasCompletions && performance.now() < until);
    this.#run();
  };
}
