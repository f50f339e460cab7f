import { setTimeout as sleep } from "node:timers/promises";
import { itemAt } from "./compare.ts";
import type { Timing } from "./side-by-side.ts";

/** What a job that runs as a program of its own was started with. */
export const jobSettings = <Settings>(): Settings & Timing => JSON.parse(itemAt(process.argv, 2));

/** Prints how much `count()` grows in a second after the ramp, and ends the process. */
export async function report(count: () => number): Promise<never> {
  const { rampMs, runtimeMs } = jobSettings();
  await sleep(rampMs);
  const [before, start] = [count(), performance.now()];
  await sleep(runtimeMs);
  console.log((count() - before) / ((performance.now() - start) / 1000));
  process.exit();
}
