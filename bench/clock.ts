import { realClock } from "guestio/clock";
import { type Benchmark, interleave } from "./support/compare.ts";

async function sleepsPerSecond(ms: number): Promise<number> {
  const count = Math.ceil(100 / ms);
  const start = performance.now();
  for (let sleep = 0; sleep < count; sleep++) await realClock.sleep(ms);
  return (count * 1000) / (performance.now() - start);
}

export const benchmarks: Benchmark[] = [0.1, 0.5, 2.5].map((ms) => ({
  work: `clock: sleep ${ms} ms`,
  unit: "sleeps/s",
  measure: () =>
    interleave(
      () => sleepsPerSecond(ms),
      "an exact timer",
      () => 1000 / ms,
    ),
}));
