import type { Job } from "../jobs/job.ts";
import { delayed } from "../logs/timeline.ts";
import { byKind, mergeOutcomes, type Outcome, totalsOf } from "./result.ts";

/** What one copy of a job did, or under `group_reporting` a whole group. */
export interface Entry {
  /** The first, if there are several. */
  readonly job: Job;
  /** Counts from 0, and goes up at each `stonewall` and `new_group`. */
  readonly group: number;
  /** How many copies of jobs are added up here. */
  readonly copies: number;
  readonly outcome: Outcome;
}

function mergeEntries([first, ...rest]: readonly [Entry, ...Entry[]]): Entry {
  return {
    ...first,
    copies: rest.reduce((sum, { copies }) => sum + copies, first.copies),
    outcome: mergeOutcomes([first, ...rest].map(({ outcome }) => outcome)),
  };
}

/** Adds up a stage over the time from its first start to its last end, as its jobs may have waited for each other. */
export function mergeStage([first, ...rest]: readonly [Entry, ...Entry[]]): Entry {
  const start = Math.min(...[first, ...rest].map(({ outcome }) => outcome.delaySeconds ?? 0));
  const fromStart = ({ outcome, ...entry }: Entry): Entry => {
    const delay = (outcome.delaySeconds ?? 0) - start;
    const totals = byKind((kind) => totalsOf({ ...outcome[kind], seconds: delay + outcome[kind].seconds }));
    const timeline = outcome.timeline && delayed(outcome.timeline, 1000 * delay);
    return { ...entry, outcome: { ...outcome, ...totals, seconds: delay + outcome.seconds, timeline } };
  };
  return mergeEntries([fromStart(first), ...rest.map(fromStart)]);
}

/** As in fio, a job with `group_reporting` is added to the entry before it in its group. */
export function applyGroupReporting(entries: readonly Entry[]): Entry[] {
  const runs: [Entry, ...Entry[]][] = [];
  for (const entry of entries) {
    const run = runs.at(-1);
    if (entry.job.groupReporting && run?.[0].group === entry.group) run.push(entry);
    else runs.push([entry]);
  }
  return runs.map(mergeEntries);
}
