import { performance } from "node:perf_hooks";
import { batchTime, type Disk } from "@guestio/disk";
import { LatencyHistogram } from "../results/histogram.ts";
import { byKind, type JobResult, totalsOf } from "../results/result.ts";

class Counter {
  requests = 0;
  bytes = 0;
  readonly latency = new LatencyHistogram();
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
    this.latency.record(Math.max(0, now - startedAt) * 1e6);
    return now;
  }
}

/** Everything that is measured about a job, from when this is made. */
export class Meter {
  readonly counters;
  readonly startedAt = performance.now();
  /** Spent reading back what was written, which counts for reads alone. */
  readBackMs = 0;
  readonly #disk: Disk;
  readonly #counters: Disk["counters"];
  readonly #usage = process.resourceUsage();

  constructor(disk: Disk, isTimed: boolean) {
    this.counters = byKind((kind) => new Counter(isTimed || kind === "flush"));
    this.#disk = disk;
    this.#counters = disk.counters;
  }

  /** `readsThroughout` is false if the job reads only to verify. `jobsAtOnce` share the process's use of the CPU. */
  finish(readsThroughout: boolean, jobsAtOnce: number): Omit<JobResult, "interrupted"> {
    const seconds = (performance.now() - this.startedAt) / 1000;
    const readBack = this.readBackMs / 1000;
    const secondsOf = byKind((kind) => (kind !== "read" ? seconds - readBack : readsThroughout ? seconds : readBack));

    const usage = process.resourceUsage();
    const used = (field: keyof typeof usage) => (usage[field] - this.#usage[field]) / jobsAtOnce;

    // Other jobs may share the disk, and its counters.
    const { counters } = this.#disk;
    const moved = (field: keyof typeof counters) => counters[field] - this.#counters[field];
    const ourShare =
      (this.counters.read.bytes + this.counters.write.bytes) / (moved("bytesRead") + moved("bytesWritten"));

    return {
      ...byKind((kind) => totalsOf({ ...this.counters[kind], seconds: secondsOf[kind] })),
      seconds,
      cpu: {
        userSeconds: used("userCPUTime") / 1e6,
        systemSeconds: used("systemCPUTime") / 1e6,
        contextSwitches: used("voluntaryContextSwitches") + used("involuntaryContextSwitches"),
        majorFaults: used("majorPageFault"),
        minorFaults: used("minorPageFault"),
      },
      bytesBounced: Math.round(moved("bytesBounced") * ourShare) || 0,
      engine: this.#disk.engine,
    };
  }
}
