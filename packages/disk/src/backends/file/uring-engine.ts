import { performance } from "node:perf_hooks";
import { nextTick } from "node:process";
import { setImmediate, setTimeout } from "node:timers";
import { checked, type DescriptorWatch, type Ring, watchDescriptor } from "@guestio/native";
import { startTurn } from "../../turn.ts";
import type { Engine, Operation } from "./engine.ts";
import { follows, Merged } from "./merged.ts";

/** Waking from sleep takes about as long as a fast disk does, so a wait this short is spent polling. */
const POLL_MILLISECONDS = 0.15;
/** A device gets the first of a burst at once, and the rest in groups, which is as fast as one by one for less CPU. */
const DEVICE_GROUP = 4;

interface Sync {
  readonly fd: number;
  completed(result: number): void;
}

/**
 * Drives a thread's ring. A request takes these steps:
 *
 *     start -> #latest (while the next may be merged with it) -> #backlog (if the ring is full) -> ring -> completed
 *
 * Where the kernel finishes requests inside the submitting call, as from the page cache, they are gathered until
 * the running code is done and share one call. Where a device does the work, they cannot wait, or it would idle.
 */
export class UringEngine implements Engine {
  readonly name = "io_uring";
  readonly #ring: Ring;
  readonly #watch: DescriptorWatch;
  /** What the ring holds, by tag. This keeps the memory alive too. */
  readonly #inRing: (Operation | Sync | undefined)[];
  readonly #freeTags: number[];
  #latest: Operation | undefined;
  #backlog: (Operation | Sync)[] = [];
  #backlogTaken = 0;
  readonly #previous = { isWrite: false, fd: -1, offset: 0, length: 0 };
  #completesInline = true;
  #isSubmitDue = false;
  #isPollDue = false;
  #waitingSince: number | undefined;
  #lastWait = 0;

  constructor(ring: Ring) {
    this.#ring = ring;
    this.#inRing = Array.from({ length: ring.capacity }, () => undefined);
    this.#freeTags = Array.from({ length: ring.capacity }, (_, tag) => tag);
    this.#watch = watchDescriptor(ring.fd, this.#onWake);
    this.#watch.keepAlive(false);
  }

  canReach(): boolean {
    return true;
  }

  start(operation: Operation): void {
    const latest = this.#latest;
    if (latest && Merged.canJoin(latest, operation)) {
      const merged = latest instanceof Merged ? latest : new Merged(latest, this.#queue);
      merged.add(operation);
      this.#latest = merged;
    } else {
      this.#queueLatest();
      // A sequential stream gains more from merging than from an early start.
      if (follows(operation, this.#previous)) this.#latest = operation;
      else this.#queue(operation);
      if (!this.#completesInline) this.#feedDevice();
    }
    this.#remember(operation);
    this.#submitSoon();
  }

  async dataSync(fd: number): Promise<void> {
    const result = await new Promise<number>((completed) => {
      this.#queue({ fd, completed });
      this.#submitSoon();
    });
    checked(result, "fdatasync");
  }

  #feedDevice(): void {
    if (this.#ring.unsubmitted >= (this.#isSubmitDue ? DEVICE_GROUP : 1)) this.#ring.enter();
  }

  #remember({ isWrite, fd, offset, length }: Operation): void {
    const previous = this.#previous;
    previous.isWrite = isWrite;
    previous.fd = fd;
    previous.offset = offset;
    previous.length = length;
  }

  #queueLatest(): void {
    if (this.#latest === undefined) return;
    this.#queue(this.#latest);
    this.#latest = undefined;
  }

  readonly #queue = (work: Operation | Sync): void => {
    if (this.#backlog.length > 0 || !this.#tryPutInRing(work)) this.#backlog.push(work);
  };

  #tryPutInRing(work: Operation | Sync): boolean {
    const ring = this.#ring;
    if (!ring.hasVectorRoom) ring.enter();
    const tag = ring.hasVectorRoom ? this.#freeTags.pop() : undefined;
    if (tag === undefined) return false;
    this.#inRing[tag] = work;
    if ("pieces" in work) ring.queueTransfer(tag, work.isWrite, work.fd, work.offset, work.pieces);
    else ring.queueDataSync(tag, work.fd);
    return true;
  }

  #takeFromBacklog(): void {
    const backlog = this.#backlog;
    for (let work = backlog[this.#backlogTaken]; work && this.#tryPutInRing(work); )
      work = backlog[++this.#backlogTaken];
    // Dropping what was taken one at a time would move the rest each time.
    if (this.#backlogTaken * 2 < backlog.length) return;
    this.#backlog = backlog.slice(this.#backlogTaken);
    this.#backlogTaken = 0;
  }

  #submitSoon(): void {
    if (this.#isSubmitDue) return;
    this.#isSubmitDue = true;
    // A tick runs once all pending promise callbacks have, and so after all the requests that they make.
    nextTick(this.#submit);
  }

  readonly #submit = (): void => {
    this.#isSubmitDue = false;
    this.#queueLatest();
    const outstanding = this.#ring.capacity - this.#freeTags.length;
    // By majority, so that a stray cache miss changes nothing.
    this.#completesInline = 2 * this.#exchange() > outstanding;
  };

  /** Gives the kernel what is queued, arranges to be called again, and returns how many calls had finished. */
  #exchange(): number {
    const ring = this.#ring;
    if (this.#backlog.length > 0) this.#takeFromBacklog();
    if (ring.unsubmitted > 0 || ring.hasDeferredCompletions) ring.enter();
    const wasRefused = ring.unsubmitted > 0;
    const completions = ring.reap(this.#onCompletion);
    if (completions > 0 && this.#waitingSince !== undefined) {
      this.#lastWait = performance.now() - this.#waitingSince;
      this.#waitingSince = undefined;
    }
    // The completions have started new requests, whose submission comes back here.
    if (this.#isSubmitDue) return completions;
    if (completions > 0 && (this.#backlog.length > 0 || ring.unsubmitted > 0)) this.#submitSoon();
    else if (wasRefused) this.#pollAgain((poll) => setTimeout(poll, 1));
    else if (this.#freeTags.length < ring.capacity) this.#wait();
    else this.#watch.keepAlive(false);
    return completions;
  }

  #wait(): void {
    const now = performance.now();
    this.#waitingSince ??= now;
    const isShort = this.#lastWait < POLL_MILLISECONDS && now - this.#waitingSince < POLL_MILLISECONDS;
    // Polling goes through the event loop, so that sockets are served meanwhile.
    if (isShort) this.#pollAgain(setImmediate);
    else this.#watch.keepAlive(true);
  }

  #pollAgain(schedule: (poll: () => void) => void): void {
    if (!this.#isPollDue) schedule(this.#poll);
    this.#isPollDue = true;
  }

  readonly #poll = (): void => {
    this.#isPollDue = false;
    this.#onWake();
  };

  readonly #onWake = (): void => {
    startTurn();
    this.#exchange();
  };

  readonly #onCompletion = (tag: number, result: number): void => {
    const work = this.#inRing[tag];
    this.#inRing[tag] = undefined;
    this.#freeTags.push(tag);
    work?.completed(result);
  };
}
