// Single requests, for the loops that wait between them.
import { performance } from "node:perf_hooks";
import { promiseOf } from "@guestio/disk";
import { WorkloadError } from "../errors.ts";
import type { Direction, Job } from "../jobs/job.ts";
import { formatLatency } from "../results/units.ts";
import type { IoUnit } from "./io-unit.ts";
import type { LoadFile } from "./load-file.ts";
import { isTimed, type Meter } from "./meter.ts";

/** Makes one request, whose intended start is `dueAt`. It is counted when it ends, as the promise may settle later. */
export function perform(job: Job, unit: IoUnit, direction: Direction, meter: Meter, dueAt?: number): Promise<void> {
  const limitMs = job.maxLatencyMs?.[direction];
  const startedAt = unit.restartClock();
  return promiseOf((completion) => {
    const resolve = () => {
      unit.count(direction);
      if (dueAt !== undefined && isTimed(job)) {
        meter.counters[direction].intendedLatency.record(Math.max(0, performance.now() - dueAt) * 1e6);
      }
      const tookMs = limitMs === undefined ? 0 : performance.now() - startedAt;
      if (limitMs === undefined || tookMs <= limitMs) completion.resolve();
      else completion.reject(maxLatencyError(unit, direction, tookMs, limitMs));
    };
    unit.start({ resolve, reject: (error) => completion.reject(error) }, direction);
  });
}

export async function flush({ disk }: LoadFile, meter: Meter): Promise<void> {
  const startedAt = performance.now();
  await disk.flush();
  meter.counters.flush.count(0, startedAt);
}

function maxLatencyError(
  { file, offset }: IoUnit,
  direction: Direction,
  tookMs: number,
  limitMs: number,
): WorkloadError {
  const times = `took ${formatLatency(tookMs * 1e6)}, and max_latency is ${formatLatency(limitMs * 1e6)}`;
  return new WorkloadError("WORKLOAD_TIMED_OUT", `${file.disk.name}: the ${direction} at offset ${offset} ${times}`);
}
