import { performance } from "node:perf_hooks";
import { batchTime, type Disk } from "@guestio/disk";
import { packError } from "@guestio/errors";
import { byDirection, DIRECTIONS, directionsOf, type Job, reportsLatency } from "../jobs/job.ts";
import { writesLogs } from "../logs/settings.ts";
import { cpuSince, type UsageSource } from "../results/cpu.ts";
import { LatencyHistogram } from "../results/histogram.ts";
import { byKind, DEPTH_CLASSES, type Outcome, sumOf, totalsOf } from "../results/result.ts";
import { NO_SAMPLES, withSample } from "../results/samples.ts";

class Counter {
  requests = 0;
  bytes = 0;
  readonly latency = new LatencyHistogram();
  readonly intendedLatency = new LatencyHistogram();
  /** Told of each request that is timed. */
  onEnd: ((now: number, latency: number, bytes: number) => void) | undefined;
  readonly #isTimed: boolean;

  constructor(isTimed: boolean) {
    this.#isTimed = isTimed;
  }

  /** Counts a request that has just ended. It returns the time, so that one clock reading also starts the next. */
  count(bytes: number, startedAt: number): number {
    this.requests++;
    this.bytes += bytes;
    if (!this.#isTimed) return 0;
    const now = batchTime();
    const latency = Math.max(0, now - startedAt) * 1e6;
    this.latency.record(latency);
    this.onEnd?.(now, latency, bytes);
    return now;
  }
}

export const isTimed = (job: Job): boolean => reportsLatency(job) || job.latencyTargetMs > 0 || writesLogs(job);

function totalsOn(disks: readonly Disk[]) {
  const counters = disks.map((disk) => disk.counters);
  return {
    moved: sumOf(counters, ({ bytesRead, bytesWritten }) => bytesRead + bytesWritten),
    bounced: sumOf(counters, ({ bytesBounced }) => bytesBounced),
  };
}

/** Everything that is measured about a job, from when this is made. */
export class Meter {
  readonly counters;
  readonly startedAt = performance.now();
  readonly #job: Job;
  readonly #disks: readonly Disk[];
  readonly #totals;
  readonly #usageNow: UsageSource;
  readonly #usage;
  readonly #depths = Array.from({ length: DEPTH_CLASSES }, () => 0);
  #rates = byDirection(() => ({ iops: NO_SAMPLES, bytesPerSecond: NO_SAMPLES }));
  #lastSample = { time: this.startedAt, ...byDirection(() => ({ requests: 0, bytes: 0 })) };
  #readBackMs = 0;
  #readingBackSince: number | undefined;
  #errors = 0;
  #firstError: Outcome["firstError"];

  constructor(job: Job, disks: readonly Disk[], usageNow: UsageSource) {
    this.counters = byKind((kind) => new Counter(isTimed(job) || kind === "flush"));
    this.#job = job;
    this.#disks = disks;
    this.#totals = totalsOn(disks);
    this.#usageNow = usageNow;
    this.#usage = usageNow();
  }

  get requests(): number {
    return sumOf(DIRECTIONS, (direction) => this.counters[direction].requests);
  }

  /** The time spent so far on reading back what was written, which counts for reads alone. */
  get readBackMs(): number {
    return this.#readBackMs + (this.#readingBackSince === undefined ? 0 : performance.now() - this.#readingBackSince);
  }

  startReadBack(): void {
    this.#readingBackSince = performance.now();
  }

  endReadBack(): void {
    this.#readBackMs = this.readBackMs;
    this.#readingBackSince = undefined;
  }

  /** The hot loop does not count depths. Each request that has none when this is called gets that of `depth`. */
  countOtherDepths(depth: number): void {
    this.countDepth(depth, Math.max(0, this.requests - sumOf(this.#depths, (count) => count)));
  }

  /** Counts requests that started as one of `depth` in flight. */
  countDepth(depth: number, requests = 1): void {
    (this.#depths[Math.min(31 - Math.clz32(depth), DEPTH_CLASSES - 1)] as number) += requests;
  }

  /** Counts a failure that the job carries on after, and gives their number. */
  countError(error: unknown): number {
    this.#firstError ??= packError(error);
    return ++this.#errors;
  }

  /** Takes the rates since the last sample. A stall counts as 0, unless the job writes and reads back in turns. */
  sample(): void {
    const last = this.#lastSample;
    const now = { time: performance.now(), ...byDirection((direction) => ({ ...this.counters[direction] })) };
    const perSecond = 1000 / (now.time - last.time);
    this.#lastSample = now;
    this.#rates = byDirection((direction) => {
      const { iops, bytesPerSecond } = this.#rates[direction];
      const requests = now[direction].requests - last[direction].requests;
      if (requests === 0 && (this.#job.verify || now[direction].requests === 0)) return { iops, bytesPerSecond };
      return {
        iops: withSample(iops, requests * perSecond),
        bytesPerSecond: withSample(bytesPerSecond, (now[direction].bytes - last[direction].bytes) * perSecond),
      };
    });
  }

  /** The figures so far. Its histograms are the meter's own, and go on counting. */
  read(): Outcome {
    const readBack = this.readBackMs / 1000;
    const seconds = (performance.now() - this.startedAt) / 1000;
    const readsThroughout = directionsOf(this.#job).includes("read");
    const secondsOf = byKind((kind) => (kind !== "read" ? seconds - readBack : readsThroughout ? seconds : readBack));

    // Other jobs may share the disks, and their counters.
    const totals = totalsOn(this.#disks);
    const ourShare = (this.counters.read.bytes + this.counters.write.bytes) / (totals.moved - this.#totals.moved);

    return {
      ...byKind((kind) => totalsOf({ ...this.counters[kind], seconds: secondsOf[kind] || seconds })),
      seconds,
      cpu: cpuSince(this.#usage, this.#usageNow()),
      bytesBounced: Math.round((totals.bounced - this.#totals.bounced) * ourShare) || 0,
      engine: this.#disks[0]?.engine,
      interrupted: false,
      errors: this.#errors,
      firstError: this.#firstError,
      rates: this.#rates,
      depths: [...this.#depths],
    };
  }
}
