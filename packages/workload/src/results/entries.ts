import type { Job } from "../jobs/job.ts";
import { mergeOutcomes, type Outcome } from "./result.ts";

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

export function mergeEntries([first, ...rest]: readonly [Entry, ...Entry[]]): Entry {
  return {
    ...first,
    copies: rest.reduce((sum, { copies }) => sum + copies, first.copies),
    outcome: mergeOutcomes([first, ...rest].map(({ outcome }) => outcome)),
  };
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
