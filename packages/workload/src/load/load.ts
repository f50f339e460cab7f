import { performance } from "node:perf_hooks";
import type { Disk } from "@guestio/disk";
import { codeOf } from "@guestio/errors";
import { WorkloadError } from "../errors.ts";
import { changesData, DIRECTIONS, type Direction, directionsOf, type Job } from "../jobs/job.ts";
import { Recorder } from "../logs/recorder.ts";
import { Replay } from "../replay/replay.ts";
import type { CpuUse, UsageSource } from "../results/cpu.ts";
import { LatencyHistogram } from "../results/histogram.ts";
import { type Outcome, sumOf } from "../results/result.ts";
import { formatLatency } from "../results/units.ts";
import { unlessHung } from "./hang.ts";
import { IoUnit } from "./io-unit.ts";
import { FileRotation, LoadFile } from "./load-file.ts";
import { Meter } from "./meter.ts";
import { Sweep } from "./orders.ts";
import { isPaced, Pacer } from "./pacer.ts";
import { dropFromCache } from "./page-cache.ts";
import { flush } from "./perform.ts";
import { Phase } from "./phase.ts";
import { Random } from "./random.ts";
import { needsRequestLoop, RequestLoop, type RequestLoopOwner } from "./request-loop.ts";
import { allocateSlots, type Slot } from "./slots.ts";
import { newStamp, type Task } from "./task.ts";
import { watchForStall, watchRates } from "./watches.ts";

export interface Progress {
  /** Since the start, `ramp_time` included. */
  readonly requests: number;
  readonly bytes: number;
  /** From 0 to 1. */
  readonly done: number;
}

/** As the reason of a signal, this ends a job as if its time were up. Any other reason interrupts it. */
export const FINISH = "finish";

/** A task that is ready to start, on this thread or another. */
export interface Runner {
  readonly task: Task;
  readonly progress: Progress;
  /** All that its thread has used since the start, if it has one of its own. */
  readonly threadCpu?: CpuUse | undefined;
  /** A failed request is no rejection, but part of the outcome. */
  run(signal: AbortSignal): Promise<Outcome>;
  /** The figures so far. */
  snapshot(): Promise<Outcome>;
}

export interface LoadContext {
  readonly usage: UsageSource;
  readonly hasThreadToItself: boolean;
  note(text: string): void;
}

const ENDLESS = Number.POSITIVE_INFINITY;
/** V8 compiles the hot loop again when a phase first ends. The ramp is cut in two, so that this happens early. */
const RAMP_SHARES = [0.1, 0.9];
/** This is fio's interval. */
const SAMPLE_INTERVAL_MS = 500;

/** Carries out one task: `depth` IO units side by side, each with one request in flight. */
export class Load implements Runner, RequestLoopOwner {
  readonly task: Task;
  readonly #job: Job;
  readonly #context: LoadContext;
  /**
   * Job objects differ in shape, which makes reading them slow, so these three fields are copied out for the hot loop.
   */
  readonly #onlyDirection: Direction | undefined;
  readonly #readShare: number;
  /** There is one file, and no `number_ios`. */
  readonly #isSimple: boolean;
  readonly #random: Random;
  readonly #files: readonly LoadFile[];
  readonly #rotation: FileRotation | undefined;
  readonly #slots: readonly Slot[];
  readonly #requestLoop: RequestLoop | undefined;
  readonly #replay: Replay | undefined;
  readonly #passBytes: number;
  readonly #loopBytes: number;
  #phase: Phase;
  #signal: AbortSignal | undefined;
  #recorder: Recorder | undefined;
  #depth: number;
  #ramp = { requests: 0, bytes: 0 };
  #startedAt: number | undefined;
  #bytesLeftInPass = 0;
  #requestsLeft = ENDLESS;
  #isFlushing = false;
  #failure: { readonly error: unknown } | undefined;
  #outcome: Outcome | undefined;

  /** There is a disk for each of the task's files. */
  constructor(disks: readonly Disk[], task: Task, context: LoadContext) {
    const { job } = task;
    this.task = task;
    this.#job = job;
    this.#context = context;
    this.#onlyDirection = job.operation === "mixed" ? undefined : directionsOf(job).at(-1);
    this.#readShare = job.readPercent / 100;
    this.#isSimple = disks.length === 1 && job.requestLimit === undefined;
    this.#random = new Random(...task.seeds);
    this.#files = task.files.map(({ region }, index) => new LoadFile(disks[index] as Disk, job, region, this.#random));
    if (disks.length > 1) this.#rotation = new FileRotation(this.#files, job, this.#random);
    const dataRandom = job.allRepeatable ? new Random(...task.seeds, 1) : new Random(newStamp(), newStamp());
    this.#slots = allocateSlots(job, dataRandom);
    if (needsRequestLoop(job)) this.#requestLoop = new RequestLoop(task, this, dataRandom);
    this.#replay = Replay.for(job, disks[0] as Disk, this);
    this.#passBytes = this.#replay?.bytes ?? sumOf(this.#files, (file) => file.bytes);
    this.#loopBytes = job.timeBased ? ENDLESS : (task.ioBytes ?? this.#passBytes);
    this.#depth = job.depth;
    this.#phase = new Phase(new Meter(job, disks, context.usage), undefined, 0);
  }

  get progress(): Progress {
    const { rampMs, runtimeMs, loops, operation, verifyOnly } = this.#job;
    const { meter } = this.#phase;
    const bytes = sumOf(DIRECTIONS, (direction) => meter.counters[direction].bytes);
    const elapsed = this.#startedAt === undefined ? 0 : performance.now() - this.#startedAt;
    const timesOver =
      1 + Number(operation === "trimwrite") + Number(this.#requestLoop?.written !== undefined && !verifyOnly);
    const byBytes = elapsed < rampMs ? 0 : bytes / (loops * this.#loopBytes * timesOver);
    return {
      requests: this.#ramp.requests + meter.requests,
      bytes: this.#ramp.bytes + bytes,
      done: this.#outcome ? 1 : Math.min(1, Math.max(byBytes, runtimeMs > 0 ? elapsed / (rampMs + runtimeMs) : 0)),
    };
  }

  get mayContinue(): boolean {
    return !this.#failure && !(this.#signal?.aborted && this.#signal.reason !== FINISH);
  }

  get hasThreadToItself(): boolean {
    return this.#context.hasThreadToItself;
  }

  /** False while the job pauses of its own accord, which only a replay and a request loop do. */
  get isWaitingForDisk(): boolean {
    return this.#isFlushing || (this.#replay ?? this.#requestLoop)?.inFlight !== 0;
  }

  get #mayStart(): boolean {
    return !this.#failure && !this.#signal?.aborted;
  }

  get #diskName(): string {
    return this.#rotation ? `a file of ${this.#job.name}` : (this.#files[0] as LoadFile).disk.name;
  }

  async snapshot(): Promise<Outcome> {
    return this.#outcome ?? this.#phase.meter.read();
  }

  async run(signal: AbortSignal): Promise<Outcome> {
    const end = () => this.#phase.end();
    signal.addEventListener("abort", end);
    this.#signal = signal;
    this.#startedAt = performance.now();
    using _watch = watchForStall(this.#diskName, this, this.#context.note);
    this.#requestLoop?.flow?.join();
    await unlessHung(this.#diskName, this.#runPhases()).catch((error) => this.fail(error));
    this.#requestLoop?.flow?.leave();
    end();
    signal.removeEventListener("abort", end);

    const interrupted = signal.aborted && signal.reason !== FINISH;
    const latencyDepth = this.#job.latencyTargetMs > 0 ? this.#depth : undefined;
    this.#outcome = {
      ...this.#phase.meter.read(),
      ...this.#recorder?.finish(),
      interrupted,
      latencyDepth,
      ...this.#failure,
    };
    return this.#outcome;
  }

  prepare(unit: IoUnit): boolean {
    if (this.#bytesLeftInPass <= 0 || this.#phase.isOver) return false;
    if (!this.#isSimple) return this.#prepareAmongFiles(unit);
    this.#prepareInFile(unit);
    return true;
  }

  /** For `fill_device`, a full disk is the end that was asked for. */
  fail(error: unknown): void {
    if (!this.#job.fillDevice || codeOf(error) !== "DISK_NO_SPACE") this.#failure ??= { error };
    this.#phase.end();
  }

  note(text: string): void {
    this.#context.note(text);
  }

  #prepareInFile(unit: IoUnit): void {
    const direction = this.#onlyDirection ?? this.#drawDirection();
    const { blocks, order } = direction === "read" ? unit.file.reads : unit.file.changes;
    unit.prepare(direction, blocks, order.next());
    this.#bytesLeftInPass -= unit.length;
  }

  #prepareAmongFiles(unit: IoUnit): boolean {
    if (this.#requestsLeft <= 0) return false;
    this.#requestsLeft--;
    if (this.#rotation) unit.file = this.#rotation.next();
    this.#prepareInFile(unit);
    unit.file.bytesLeft -= unit.length;
    return true;
  }

  #drawDirection(): Direction {
    const drawn = this.#random.fraction() < this.#readShare ? "read" : "write";
    const { pacer } = this.#phase;
    const isTrulyMixed = this.#readShare > 0 && this.#readShare < 1;
    return pacer && isTrulyMixed ? pacer.prefer(drawn, performance.now()) : drawn;
  }

  async #runPhases(): Promise<void> {
    const job = this.#job;
    if (job.createOnly) return;
    // The job that was waited for may have filled the cache again.
    if (job.waitFor !== undefined) await this.#dropCaches(true);
    for (const share of RAMP_SHARES) {
      if (job.rampMs > 0 && !job.verifyOnly && this.#mayStart) await this.#runFor(job.rampMs * share);
    }
    if (!this.#mayStart) return;
    if (job.latencyTargetMs > 0) {
      await this.#searchDepth();
      await this.#endPass();
      await this.#endLoop();
    } else {
      this.#startPhase(job.runtimeMs);
      this.#recorder = Recorder.attach(this.#phase.meter, job, this.task.copy);
      await this.#loops();
    }
    if (job.flushAtEnd) await this.#flushFiles((file) => flush(file, this.#phase.meter));
  }

  /** Starts measuring afresh, for `limitMs` or, if that is 0, without a limit. */
  #startPhase(limitMs: number): void {
    const job = this.#job;
    const { requests, bytes } = this.progress;
    this.#ramp = { requests, bytes };
    const disks = this.#files.map(({ disk }) => disk);
    const meter = new Meter(job, disks, this.#context.usage);
    const phase = new Phase(meter, isPaced(job) ? new Pacer(job, this.#random, meter.startedAt) : undefined, limitMs);
    phase.every(SAMPLE_INTERVAL_MS, () => meter.sample());
    if (job.minRateBytes ?? job.minRateIops) watchRates(job, phase, (error) => this.fail(error));
    this.#phase = phase;
  }

  async #runFor(ms: number): Promise<void> {
    this.#startPhase(ms);
    // A replay's pass ends with its log.
    while (!this.#phase.isOver) await this.#pass(ENDLESS);
  }

  /** Doubles the depth and then bisects, a window for each try. The last window is at the deepest that met the target. */
  async #searchDepth(): Promise<void> {
    const { name, depth: most, latencyTargetMs, latencyWindowMs, latencyPercentile, runtimeMs } = this.#job;
    const endsAt = performance.now() + (runtimeMs || ENDLESS);
    let [met, missed] = [0, most + 1];
    for (let depth = 1, isLast = false; this.#mayStart; ) {
      const leftMs = endsAt - performance.now();
      this.#depth = depth;
      await this.#runFor(Math.max(1, Math.min(latencyWindowMs, leftMs)));
      if (isLast || !this.#mayStart) return;
      if (leftMs <= latencyWindowMs) {
        return this.note(`${name}: runtime ended the search at depth ${depth}, which may miss the latency_target`);
      }
      const latency = new LatencyHistogram();
      for (const direction of DIRECTIONS) latency.add(this.#phase.meter.counters[direction].latency);
      const reached = latency.percentile(latencyPercentile);
      if (reached <= latencyTargetMs * 1e6) met = depth;
      else missed = depth;
      if (met === 0) {
        const problem = `even at depth 1, p${latencyPercentile} is ${formatLatency(reached)}, above the latency_target`;
        throw new WorkloadError("WORKLOAD_TOO_SLOW", `${name}: ${problem}`);
      }
      isLast = missed === met + 1;
      depth = isLast ? met : missed > most ? Math.min(2 * depth, most) : (met + missed) >> 1;
    }
  }

  async #loops(): Promise<void> {
    const { loops, requestLimit = ENDLESS } = this.#job;
    const hasCache = this.task.files.some(({ caches = [] }) => caches.length > 0);
    const dropsEachPass = hasCache && this.#files[0]?.reads.order instanceof Sweep;
    // The queue runs empty between passes, so a job is cut into passes only if there is work to do between them.
    const passBytes = this.#requestLoop?.written || this.#replay || dropsEachPass ? this.#passBytes : ENDLESS;
    const goesOn = () => !this.#phase.isOver && this.#requestsLeft > 0;
    this.#requestsLeft = requestLimit * loops;
    for (let loop = 0; loop < loops && goesOn(); loop++) {
      if (loop > 0) for (const each of [this.#rotation, ...this.#files]) each?.rewind();
      for (let left = this.#loopBytes, pass = 0; left > 0 && goesOn(); pass++) {
        if (hasCache && loop + pass > 0) await this.#dropCaches(false);
        const bytes = Math.min(left, passBytes);
        const readBackBefore = this.#requestLoop?.bytesReadBack ?? 0;
        await this.#pass(bytes);
        await this.#endPass();
        // As in fio, what is read back counts towards `io_size`.
        left -= bytes + (this.#requestLoop?.bytesReadBack ?? 0) - readBackBefore;
      }
      await this.#endLoop();
    }
  }

  #units(): IoUnit[] {
    const [file, { meter }] = [this.#files[0] as LoadFile, this.#phase];
    return this.#slots.slice(0, this.#depth).map((slot) => new IoUnit(file, slot, meter, Boolean(this.task.fua)));
  }

  async #pass(bytes: number): Promise<void> {
    this.#bytesLeftInPass = bytes;
    if (this.#replay) return this.#replay.pass(this.#units(), this.#phase);
    if (this.#requestLoop) return this.#requestLoop.pass(this.#units(), this.#phase);
    const units = this.#units();
    await Promise.all(units.map((unit) => unit.drain(this).catch((error) => this.fail(error))));
    // The units fill the queue one by one, and then keep it full. A request that ends at once is in no queue.
    const { meter } = this.#phase;
    const queued = units.filter((unit) => unit.queued > 0);
    for (const [index, unit] of queued.entries()) {
      meter.countDepth(index + 1);
      meter.countDepth(queued.length, unit.queued - 1);
    }
    meter.countOtherDepths(1);
  }

  async #endPass(): Promise<void> {
    if (this.#requestLoop?.written) await this.#requestLoop.readBack(this.#units(), this.#phase.meter);
    this.#requestLoop?.checkNoBadBlocks();
  }

  async #dropCaches(sync: boolean): Promise<void> {
    for (const cache of this.task.files.flatMap(({ caches = [] }) => caches)) await dropFromCache(cache, sync);
  }

  /** fio closes its files after each loop, and does not list the flushes that go with that. */
  async #endLoop(): Promise<void> {
    if (this.#job.flushOnClose) await this.#flushFiles(({ disk }) => disk.flush());
  }

  async #flushFiles(flushOne: (file: LoadFile) => Promise<void>): Promise<void> {
    this.#isFlushing = true;
    for (const file of this.#files) if (changesData(this.#job) && this.mayContinue) await flushOne(file);
    this.#isFlushing = false;
  }
}
