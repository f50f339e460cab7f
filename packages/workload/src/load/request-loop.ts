import { performance } from "node:perf_hooks";
import { setImmediate as nextTurn } from "node:timers/promises";
import { yieldIfDue } from "@guestio/disk";
import { codeOf, messageOf } from "@guestio/errors";
import { WorkloadError } from "../errors.ts";
import { blockLimitsOf, type Direction, directionsOf, type Job } from "../jobs/job.ts";
import { Flow } from "./flow.ts";
import { IoQueue } from "./io-queue.ts";
import type { IoUnit, RequestSource } from "./io-unit.ts";
import type { LoadFile } from "./load-file.ts";
import type { Meter } from "./meter.ts";
import { isPaced } from "./pacer.ts";
import { flush, perform } from "./perform.ts";
import type { Phase } from "./phase.ts";
import type { Random } from "./random.ts";
import { newStamp, type Task } from "./task.ts";
import { Verifier } from "./verifier.ts";
import { refills, WriteData } from "./write-data.ts";
import { WrittenBlocks } from "./written-blocks.ts";

/** Whether anything has to be done between one request and the next. If not, each IO unit runs by itself. */
export function needsRequestLoop(job: Job): boolean {
  const { verify, writesPerFsync, writesPerFdatasync, thinkMs, flowWeight, serializeOverlap, maxLatencyMs } = job;
  return (
    [verify, writesPerFsync, writesPerFdatasync, thinkMs, flowWeight, serializeOverlap, maxLatencyMs].some(Boolean) ||
    isPaced(job) ||
    (refills(job) && directionsOf(job).includes("write")) ||
    job.operation === "trimwrite" ||
    job.continuesAfter.length > 0 ||
    (job.lowDepth ?? job.depth) < job.depth - 1
  );
}

/** The load that the loop makes requests for. */
export interface RequestLoopOwner extends RequestSource {
  /** False after a failure or an interruption, but not when the job's time is up. */
  readonly mayContinue: boolean;
  readonly hasThreadToItself: boolean;
  fail(error: unknown): void;
  note(text: string): void;
}

/** Makes a job's requests from one loop, which can wait, prepare and check between them. */
export class RequestLoop {
  readonly flow: Flow | undefined;
  /** What has been written and not yet checked, if the job reads back. */
  readonly written: WrittenBlocks | undefined;
  bytesReadBack = 0;
  readonly #task: Task;
  readonly #job: Job;
  readonly #owner: RequestLoopOwner;
  readonly #verifier: Verifier | undefined;
  readonly #data: WriteData | undefined;
  #queue = new IoQueue([]);
  #stamp: number;
  #started = 0;
  #writesDone = 0;
  /** The intended start of the last request, plus the job's own pauses since then. No later one is intended earlier. */
  #intendedAt = 0;
  /** Under `verify_fatal=0`, the first bad block fails the job only after the others have been checked. */
  #badBlocks: { readonly first: unknown; count: number } | undefined;

  constructor(task: Task, owner: RequestLoopOwner, random: Random) {
    const { job } = task;
    const writes = directionsOf(job).includes("write");
    const { max } = blockLimitsOf(job);
    this.#task = task;
    this.#job = job;
    this.#owner = owner;
    this.#stamp = task.sharedStamp ?? newStamp();
    this.flow = task.flow && new Flow(task.flow, job);
    if (job.verify && (writes || job.readBack)) this.#verifier = new Verifier(job, (text) => owner.note(text));
    if (job.verify && writes && job.readBack) this.written = new WrittenBlocks(job.verifyBacklog ?? 0);
    if (!job.verify && writes && refills(job)) this.#data = new WriteData(job, random, max);
  }

  get inFlight(): number {
    return this.#queue.inFlight;
  }

  /** Makes requests until the owner has no more. */
  async pass(units: readonly IoUnit[], phase: Phase): Promise<void> {
    const { lowDepth = units.length, serializeOverlap, thinkMs, requestsPerThink, verifyOnly } = this.#job;
    const queue = new IoQueue(units);
    this.#queue = queue;
    for (;;) {
      if (queue.isFull) await queue.drainTo(Math.min(lowDepth, units.length - 1));
      const turn = yieldIfDue();
      if (turn) await turn;
      const unit = queue.take();
      if (!this.#owner.prepare(unit)) break;
      if (verifyOnly && this.written) {
        if (unit.direction === "write") this.written.add(unit);
        queue.release(unit);
        continue;
      }
      const dueAt = phase.pacer && (await this.#waitUntilDue(unit, phase));
      if (this.flow) await this.#waitForFlow(this.flow, phase);
      if (serializeOverlap) await queue.waitForOverlaps(unit);
      if (phase.isOver) break;

      phase.meter.countDepth(queue.inFlight + 1, this.#job.operation === "trimwrite" ? 2 : 1);
      queue.run(unit, this.#execute(unit, phase.meter, dueAt));
      if (thinkMs > 0 && ++this.#started % requestsPerThink === 0) {
        await queue.drainTo(0);
        await this.#excuse(() => phase.pause(thinkMs, this.#owner.hasThreadToItself));
      }
      if (unit.direction === "write" && this.written?.countTowardsBacklog()) {
        await queue.drainTo(0);
        const backlog = this.written.takeBacklog(this.#job.verifyBatch);
        await this.#excuse(() => this.#check(queue, backlog, phase.meter));
      }
    }
    await queue.drainTo(0);
  }

  /** Checks all that the pass wrote, even if `runtime` is up. */
  async readBack(units: readonly IoUnit[], meter: Meter): Promise<void> {
    this.#queue = new IoQueue(units);
    await this.#excuse(() => this.#check(this.#queue, this.written?.takeAll() ?? [], meter));
    if (this.#task.sharedStamp === undefined) this.#stamp++;
  }

  /** Throws if blocks have been found bad under `verify_fatal=0`. */
  checkNoBadBlocks(): void {
    if (this.#badBlocks === undefined) return;
    const { first, count } = this.#badBlocks;
    if (count === 1) throw first;
    throw new WorkloadError("WORKLOAD_VERIFY_FAILED", `${messageOf(first)} (the first of ${count} bad blocks)`);
  }

  /** Gives the request's intended start. If a timer wakes us late, that is not held against the disk. */
  async #waitUntilDue(unit: IoUnit, phase: Phase): Promise<number | undefined> {
    const dueAt = phase.pacer?.book(unit.direction, unit.length);
    if (dueAt === undefined) return undefined;
    const wait = dueAt - performance.now();
    if (wait > 0) await phase.sleep(wait);
    this.#intendedAt = wait > 0 ? performance.now() : Math.max(dueAt, this.#intendedAt);
    return this.#intendedAt;
  }

  /** Waits for what the job does between its requests, which is not the disk's delay either. */
  async #excuse(pause: () => Promise<void>): Promise<void> {
    const startedAt = performance.now();
    await pause();
    this.#intendedAt += performance.now() - startedAt;
  }

  async #waitForFlow(flow: Flow, phase: Phase): Promise<void> {
    const { flowSleepMs } = this.#job;
    while (!phase.isOver && !flow.tryTake()) await (flowSleepMs > 0 ? phase.sleep(flowSleepMs) : nextTurn());
  }

  async #execute(unit: IoUnit, meter: Meter, dueAt: number | undefined): Promise<void> {
    const { operation } = this.#job;
    const { direction, buffers, offset, file } = unit;
    // A mixed job reads blocks that it has not written yet.
    const checker = operation === "read" ? this.#verifier : undefined;
    try {
      if (direction === "write") this.#verifier?.fill(buffers, offset, this.#stamp);
      if (direction === "write" && this.#data) buffers.writeAt(0, this.#data.next(unit.length));
      checker?.clear(buffers, offset);
      if (operation === "trimwrite") await perform(this.#job, unit, "trim", meter);
      await perform(this.#job, unit, direction, meter, dueAt);
      if (checker) await checker.check(file.disk.name, buffers, offset);
      if (direction !== "write") return;
      this.written?.add(unit);
      if (this.#isFlushDue()) await flush(file, meter);
    } catch (error) {
      this.#onError(error, direction, meter);
    }
  }

  #isFlushDue(): boolean {
    const { writesPerFsync, writesPerFdatasync } = this.#job;
    const writes = ++this.#writesDone;
    // A remainder by 0, which stands for never, is NaN.
    return writes % writesPerFsync === 0 || writes % writesPerFdatasync === 0;
  }

  async #check(queue: IoQueue, blocks: Iterable<readonly [LoadFile, number]>, meter: Meter): Promise<void> {
    meter.startReadBack();
    for (const [file, index] of blocks) {
      if (queue.isFull) await queue.drainTo(queue.inFlight - 1);
      const turn = yieldIfDue();
      if (turn) await turn;
      if (!this.#owner.mayContinue) break;
      const unit = queue.take();
      unit.file = file;
      unit.prepare("read", file.changes.blocks, index);
      this.bytesReadBack += unit.length;
      meter.countDepth(queue.inFlight + 1);
      queue.run(
        unit,
        this.#checkBlock(unit, meter).catch((error) => this.#onError(error, "read", meter)),
      );
    }
    await queue.drainTo(0);
    meter.endReadBack();
  }

  async #checkBlock(unit: IoUnit, meter: Meter): Promise<void> {
    const verifier = this.#verifier as Verifier;
    verifier.clear(unit.buffers, unit.offset);
    await perform(this.#job, unit, "read", meter);
    await verifier.check(
      unit.file.disk.name,
      unit.buffers,
      unit.offset,
      this.#job.verifyOnly ? undefined : this.#stamp,
    );
  }

  /** As in fio, `continue_on_error` covers only bad blocks and EIO. */
  #onError(error: unknown, direction: Direction, meter: Meter): void {
    const { name, continuesAfter, verifyFatal } = this.#job;
    const isBadBlock = codeOf(error) === "WORKLOAD_VERIFY_FAILED";
    const kind = isBadBlock ? "verify" : direction === "read" ? "read" : "write";
    if ((isBadBlock || codeOf(error) === "DISK_IO") && continuesAfter.includes(kind)) {
      if (meter.countError(error) === 1) this.#owner.note(`${name} carries on after errors: ${messageOf(error)}`);
    } else if (isBadBlock && !verifyFatal) {
      this.#badBlocks ??= { first: error, count: 0 };
      this.#badBlocks.count++;
    } else {
      this.#owner.fail(error);
    }
  }
}
