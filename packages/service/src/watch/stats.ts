import { formatBandwidth, formatCount, formatLatency, LatencyHistogram } from "@guestio/workload";
import type { Observer } from "./meter.ts";

class Direction {
  readonly latency = new LatencyHistogram();
  bytes = 0;

  describe(seconds: number): string {
    const { latency, bytes } = this;
    if (latency.count === 0) return "0 IOPS";
    const rates = `${formatCount(Math.round(latency.count / seconds))} IOPS, ${formatBandwidth(bytes / seconds)}`;
    return `${rates}, mean ${formatLatency(latency.mean)}, p99 ${formatLatency(latency.percentile(99))}`;
  }
}

const newPeriod = () => ({
  start: performance.now(),
  read: new Direction(),
  write: new Direction(),
  other: 0,
  errors: 0,
});

/** Prints a line each second about that second's requests. */
export function printStats(print: (line: string) => void): { observe: Observer; close(): void } {
  let period = newPeriod();
  const timer = setInterval(() => {
    const { start, read, write, other, errors } = period;
    period = newPeriod();
    const seconds = (period.start - start) / 1000;
    print(`read ${read.describe(seconds)} | write ${write.describe(seconds)} | other ${other} | errors ${errors}`);
  }, 1000);
  return {
    observe(kind, bytes, nanoseconds, failed) {
      if (failed) {
        period.errors++;
      } else if (kind === "read" || kind === "write") {
        const direction = kind === "read" ? period.read : period.write;
        direction.latency.record(nanoseconds);
        direction.bytes += bytes;
      } else {
        period.other++;
      }
    },
    close: () => clearInterval(timer),
  };
}
