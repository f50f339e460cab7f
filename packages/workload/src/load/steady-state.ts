import { performance } from "node:perf_hooks";
import { realClock } from "@guestio/clock";
import { DIRECTIONS, type Job, type SteadyStateCriterion } from "../jobs/job.ts";
import { type Outcome, type SteadyState, sumOf } from "../results/result.ts";
import type { Runner } from "./load.ts";

type Sample = SteadyState["samples"][number];

export const seeksSteadyState = (job: Job): boolean => job.steadyState !== undefined && job.steadyStateMs > 0;

/** Judges a window of samples. The slope is that of the least squares, for each second. */
export function judge(samples: readonly Sample[], criterion: SteadyStateCriterion, intervalMs: number): SteadyState {
  const { figure, isSlope, limit } = criterion;
  const values = samples.map((sample) => sample[figure]);
  const mean = sumOf(values, (value) => value) / values.length || 0;
  const times = values.map((_, index) => ((index - (values.length - 1) / 2) * intervalMs) / 1000);
  const moments = times.map((time, index) => time * ((values[index] as number) - mean));
  const slope = sumOf(moments, (moment) => moment) / sumOf(times, (time) => time ** 2) || 0;
  const deviation = values.reduce((most, value) => Math.max(most, Math.abs(value - mean)), 0);
  const absolute = isSlope ? slope : deviation;
  const reached = typeof limit === "number" ? absolute : (100 * absolute) / mean || 0;
  // A disk that does nothing is very steady.
  const isBusy = samples.some(({ iops }) => iops > 0);
  const attained = isBusy && Math.abs(reached) < (typeof limit === "number" ? limit : limit.percent);
  return { attained, reached, slope, deviation, samples };
}

async function totalsOf(runners: readonly Runner[]) {
  const outcomes = await Promise.all(runners.map((runner) => runner.snapshot()));
  const parts = outcomes.flatMap((outcome: Outcome) => DIRECTIONS.map((direction) => outcome[direction]));
  return {
    time: performance.now(),
    requests: sumOf(parts, (part) => part.requests),
    bytes: sumOf(parts, (part) => part.bytes),
    nanoseconds: sumOf(parts, ({ latency }) => latency.mean * latency.count),
  };
}

/** Samples runners as one, from now until they are steady or `signal` says that they have ended. */
export async function watchSteadyState(runners: readonly Runner[], signal: AbortSignal): Promise<SteadyState> {
  const { job } = (runners[0] as Runner).task;
  const { steadyStateIntervalMs: intervalMs } = job;
  const windowLength = Math.floor(job.steadyStateMs / intervalMs);
  const samples: Sample[] = [];
  const verdict = () => judge(samples, job.steadyState as SteadyStateCriterion, intervalMs);
  const waited = (ms: number) =>
    realClock.sleep(ms, signal).then(
      () => true,
      () => false,
    );

  await waited(job.rampMs + job.steadyStateRampMs);
  for (let last = await totalsOf(runners); await waited(intervalMs); ) {
    const before = last;
    last = await totalsOf(runners);
    const requests = last.requests - before.requests;
    // The counts start again at the end of `ramp_time`.
    if (requests < 0 || signal.aborted) continue;
    const perSecond = 1000 / (last.time - before.time);
    const lat = (last.nanoseconds - before.nanoseconds) / requests || 0;
    samples.push({ iops: requests * perSecond, bw: (last.bytes - before.bytes) * perSecond, lat });
    if (samples.length > windowLength) samples.shift();
    if (samples.length === windowLength && verdict().attained) return verdict();
  }
  return { ...verdict(), attained: false };
}
