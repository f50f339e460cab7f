import { setMaxListeners } from "node:events";
import { performance } from "node:perf_hooks";
import { setTimeout as sleep } from "node:timers/promises";
import { realClock } from "@guestio/clock";
import { type Disk, promiseOf } from "@guestio/disk";
import { blockLimitsOf, type Direction, directionsOf, type Job } from "../jobs/job.ts";
import type { Outcome } from "../results/result.ts";
import { BlockSet } from "./block-set.ts";
import { Lane, type RequestSource } from "./lane.ts";
import { Meter } from "./meter.ts";
import { Sweep } from "./orders.ts";
import { Pacer } from "./pacer.ts";
import { dropFromCache } from "./page-cache.ts";
import { Random } from "./random.ts";
import { allocateSlots, type Slot } from "./slots.ts";
import { type Streams, streamsOf } from "./stream.ts";
import { newStamp, type Task } from "./task.ts";
import { Verifier } from "./verifier.ts";

export interface Progress {
  /** Since the start, `ramp_time` included. */
  readonly requests: number;
  readonly bytes: number;
  /** From 0 to 1. */
  readonly done: number;
}

/** A task that is ready to start, on this thread or another. */
export interface Runner {
  /** A failed request is no rejection, but part of the outcome. */
  run(signal: AbortSignal, jobsAtOnce: number): Promise<Outcome>;
  readonly progress: Progress;
}

const ENDLESS = Number.POSITIVE_INFINITY;
/** The first end of a phase makes V8 compile the hot loop again, so the ramp has one of its own, early on. */
const RAMP_SHARES = [0.1, 0.9];

/** Carries out one task: `depth` loops side by side, each with one request in flight. */
export class Load implements Runner, RequestSource {
  readonly #disk: Disk;
  readonly #job: Job;
  readonly #task: Task;
  /** Jobs differ in shape, which makes reading them slow, so the hot loop has these two copied out. */
  readonly #onlyDirection: Direction | undefined;
  readonly #readShare: number;
  readonly #random: Random;
  readonly #streams: Streams;
  readonly #slots: readonly Slot[];
  readonly #verifier: Verifier | undefined;
  /** What this pass has written, if it is to be read back. */
  readonly #written: BlockSet | undefined;
  readonly #passBytes: number;
  readonly #loopBytes: number;
  #meter: Meter;
  #pacer: Pacer | undefined;
  #stamp: number;
  #ramp = { requests: 0, bytes: 0 };
  #startedAt = 0;
  #bytesLeftInPass = 0;
  #writesDone = 0;
  /** Aborted when no more requests are to be made. `#isOver` mirrors it, as it is far cheaper to read. */
  #phase = new AbortController();
  #isOver = false;
  #failure: { readonly error: unknown } | undefined;

  constructor(disk: Disk, task: Task) {
    const { job, region } = task;
    this.#disk = disk;
    this.#job = job;
    this.#task = task;
    this.#onlyDirection = job.operation === "mixed" ? undefined : directionsOf(job).at(-1);
    this.#readShare = job.readPercent / 100;
    this.#random = new Random(...task.seeds);
    this.#streams = streamsOf(job, region, this.#random);
    this.#slots = allocateSlots(job);
    this.#meter = new Meter(disk, job.timesRequests);
    this.#stamp = task.sharedStamp ?? newStamp();
    this.#passBytes = Math.max(this.#streams.reads.blocks.bytes, this.#streams.changes.blocks.bytes);
    this.#loopBytes = job.timeBased ? ENDLESS : (task.ioBytes ?? this.#passBytes);
    const writes = directionsOf(job).includes("write");
    if (job.verify && (writes || job.readBack)) this.#verifier = new Verifier(disk.name, blockLimitsOf(job).max);
    if (job.verify && writes && job.readBack) this.#written = new BlockSet(this.#streams.changes.blocks.count);
  }

  get progress(): Progress {
    const { rampMs, runtimeMs, loops, operation } = this.#job;
    const { read, write, trim } = this.#meter.counters;
    const bytes = read.bytes + write.bytes + trim.bytes;
    const elapsed = performance.now() - this.#startedAt;
    const timesOver = 1 + Number(operation === "trimwrite") + Number(this.#written !== undefined);
    const byBytes = elapsed < rampMs ? 0 : bytes / (loops * this.#loopBytes * timesOver);
    return {
      requests: this.#ramp.requests + read.requests + write.requests + trim.requests,
      bytes: this.#ramp.bytes + bytes,
      done: Math.min(1, Math.max(byBytes, runtimeMs > 0 ? elapsed / (rampMs + runtimeMs) : 0)),
    };
  }

  async run(signal: AbortSignal, jobsAtOnce: number): Promise<Outcome> {
    const job = this.#job;
    const mayGoOn = () => !signal.aborted && !this.#failure;
    const end = () => this.#endPhase();
    signal.addEventListener("abort", end);
    this.#startedAt = performance.now();

    for (const share of RAMP_SHARES) {
      if (job.rampMs === 0 || !mayGoOn()) break;
      this.#startPhase(job.rampMs * share);
      await this.#pass(ENDLESS);
      this.#ramp = mayGoOn() ? this.progress : this.#ramp;
    }
    if (mayGoOn()) {
      this.#startPhase(job.runtimeMs);
      await this.#loops(mayGoOn).catch((error) => this.#fail(error));
    }
    if (job.flushAtEnd && job.operation !== "read" && mayGoOn()) {
      await this.#flush().catch((error) => this.#fail(error));
    }

    end();
    signal.removeEventListener("abort", end);
    const result = this.#meter.finish(directionsOf(job).includes("read"), jobsAtOnce);
    return { ...result, interrupted: signal.aborted, ...this.#failure };
  }

  /** Starts measuring afresh, for `limitMs` or, if that is 0, without a limit. */
  #startPhase(limitMs: number): void {
    this.#phase = new AbortController();
    setMaxListeners(0, this.#phase.signal);
    this.#isOver = false;
    this.#meter = new Meter(this.#disk, this.#job.timesRequests);
    this.#pacer = this.#job.rateIops && new Pacer(this.#job.rateIops, performance.now());
    if (limitMs > 0) realClock.sleep(limitMs, this.#phase.signal).then(() => this.#endPhase(), ignore);
  }

  #endPhase(): void {
    this.#isOver = true;
    this.#phase.abort();
  }

  #fail(error: unknown): void {
    this.#failure ??= { error };
    this.#endPhase();
  }

  async #loops(mayGoOn: () => boolean): Promise<void> {
    const { cache } = this.#task;
    const dropsEachPass = cache !== undefined && this.#streams.reads.order instanceof Sweep;
    // Between passes the queue runs empty, so they are only told apart if there is something to do then.
    const passBytes = this.#written || dropsEachPass ? this.#passBytes : ENDLESS;
    for (let loop = 0; loop < this.#job.loops && !this.#isOver; loop++) {
      if (loop > 0) for (const { order } of [this.#streams.reads, this.#streams.changes]) order.rewind();
      for (let left = this.#loopBytes, pass = 0; left > 0 && !this.#isOver; pass++) {
        if (cache !== undefined && loop + pass > 0) await dropFromCache(cache);
        const bytes = Math.min(left, passBytes);
        await this.#pass(bytes);
        // As in fio, what is read back counts towards `io_size`.
        left -= bytes + (this.#written ? await this.#readBack(this.#written, mayGoOn) : 0);
      }
    }
  }

  async #onEveryLane(work: (lane: Lane) => Promise<void>): Promise<void> {
    const start = (slot: Slot) => work(new Lane(this.#disk, slot, this.#meter)).catch((error) => this.#fail(error));
    await Promise.all(this.#slots.map(start));
  }

  #pass(bytes: number): Promise<void> {
    this.#bytesLeftInPass = bytes;
    const { operation, writesPerFsync, writesPerFdatasync } = this.#job;
    const hasSteps = this.#pacer || this.#verifier || operation === "trimwrite" || writesPerFsync || writesPerFdatasync;
    return this.#onEveryLane((lane) => (hasSteps ? this.#makeRequestsInSteps(lane) : lane.drain(this)));
  }

  async #makeRequestsInSteps(lane: Lane): Promise<void> {
    const { operation } = this.#job;
    // A mixed job reads blocks that it has not written yet.
    const checker = operation === "read" ? this.#verifier : undefined;
    while (this.aim(lane)) {
      const wait = this.#pacer ? this.#pacer.book(lane.direction) - performance.now() : 0;
      if (wait > 0) await sleep(Math.ceil(wait), undefined, { signal: this.#phase.signal }).catch(ignore);
      if (this.#isOver) return;
      if (lane.direction === "write") {
        this.#verifier?.fill(lane.buffers, lane.offset, this.#stamp);
        this.#written?.add(lane.index);
      }
      checker?.clear(lane.buffers);

      lane.restartClock();
      if (operation === "trimwrite") {
        await promiseOf((completion) => lane.start(completion, "trim"));
        lane.count("trim");
      }
      await promiseOf((completion) => lane.start(completion));
      lane.count();

      checker?.check(lane.buffers, lane.offset);
      if (lane.direction === "write" && this.#isFlushDue()) await this.#flush();
    }
  }

  aim(lane: Lane): boolean {
    if (this.#bytesLeftInPass <= 0 || this.#isOver) return false;
    const direction = this.#onlyDirection ?? this.#drawDirection();
    const { blocks, order } = direction === "read" ? this.#streams.reads : this.#streams.changes;
    lane.aim(direction, blocks, order.next());
    this.#bytesLeftInPass -= lane.length;
    return true;
  }

  #drawDirection(): Direction {
    const drawn = this.#random.fraction() < this.#readShare ? "read" : "write";
    const isTrulyMixed = this.#readShare > 0 && this.#readShare < 1;
    return this.#pacer && isTrulyMixed ? this.#pacer.prefer(drawn, performance.now()) : drawn;
  }

  #isFlushDue(): boolean {
    const { writesPerFsync, writesPerFdatasync } = this.#job;
    const writes = ++this.#writesDone;
    // A remainder by 0, which stands for never, is NaN.
    return writes % writesPerFsync === 0 || writes % writesPerFdatasync === 0;
  }

  async #flush(): Promise<void> {
    const startedAt = performance.now();
    await this.#disk.flush();
    this.#meter.counters.flush.count(0, startedAt);
  }

  /** Checks all that the pass wrote, even if `runtime` is up, and gives the number of bytes. */
  async #readBack(written: BlockSet, mayGoOn: () => boolean): Promise<number> {
    const verifier = this.#verifier as Verifier;
    const { blocks } = this.#streams.changes;
    const { read } = this.#meter.counters;
    const bytesBefore = read.bytes;
    const startedAt = performance.now();
    const indexes = written.drain();
    await this.#onEveryLane(async (lane) => {
      for (const index of indexes) {
        if (!mayGoOn()) return;
        lane.aim("read", blocks, index);
        verifier.clear(lane.buffers);
        lane.restartClock();
        await promiseOf((completion) => lane.start(completion));
        lane.count();
        verifier.check(lane.buffers, lane.offset, this.#stamp);
      }
    });
    this.#meter.readBackMs += performance.now() - startedAt;
    if (this.#task.sharedStamp === undefined) this.#stamp++;
    return read.bytes - bytesBefore;
  }
}

/** For a sleep that the end of the phase cuts short. */
function ignore(): void {}
