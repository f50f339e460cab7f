import { performance } from "node:perf_hooks";
import { WorkloadError } from "../errors.ts";
import { byDirection, directionsOf, type Job } from "../jobs/job.ts";
import { formatBandwidth, formatCount } from "../results/units.ts";
import type { Phase } from "./phase.ts";

/** As in fio, a job has this long to get up to speed. */
const SETTLE_MS = 2000;
const STALL_MS = 5000;

/** Calls `fail` after a `rate_cycle` in which a direction stayed below `rate_min` or `rate_iops_min`. */
export function watchRates(job: Job, phase: Phase, fail: (error: unknown) => void): void {
  const { meter } = phase;
  const take = () => ({
    time: performance.now() - meter.readBackMs,
    ...byDirection((direction) => ({ ...meter.counters[direction] })),
  });
  let last = take();
  phase.every(job.rateCycleMs, () => {
    const [before, now] = [last, take()];
    // The clock stands still while the job reads back, so a cycle may take several ticks.
    if (now.time - before.time < job.rateCycleMs / 2) return;
    last = now;
    if (before.time - meter.startedAt < SETTLE_MS) return;
    for (const direction of directionsOf(job)) {
      const rateOf = (field: "bytes" | "requests") =>
        (1000 * (last[direction][field] - before[direction][field])) / (last.time - before.time);
      const check = (option: string, rate: number, format: (rate: number) => string, least = 0) => {
        const problem = `${direction}s ran at ${format(rate)}, below the ${option} of ${format(least)}`;
        if (rate < least) fail(new WorkloadError("WORKLOAD_TOO_SLOW", `${job.name}: ${problem}`));
      };
      check("rate_min", rateOf("bytes"), formatBandwidth, job.minRateBytes?.[direction]);
      check("rate_iops_min", rateOf("requests"), (rate) => `${formatCount(rate)} IOPS`, job.minRateIops?.[direction]);
    }
  });
}

/**
 * Tells of a disk that has requests and ends none. It may yet recover, as a server that restarts does. The watch
 * outlasts the job's `runtime`, as the job still has to wait for those requests.
 */
export function watchForStall(
  name: string,
  load: { readonly progress: { readonly requests: number }; readonly isWaitingForDisk: boolean },
  note: (text: string) => void,
): Disposable {
  let stalledAt: number | undefined;
  const timer = setInterval(() => {
    const { progress, isWaitingForDisk } = load;
    if (isWaitingForDisk && stalledAt === progress.requests) {
      note(`${name} has ended no request for ${STALL_MS / 1000} s or more`);
    }
    stalledAt = isWaitingForDisk ? progress.requests : undefined;
  }, STALL_MS).unref();
  return { [Symbol.dispose]: () => clearInterval(timer) };
}
