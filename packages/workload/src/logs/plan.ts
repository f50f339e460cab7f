import { accessSync, constants } from "node:fs";
import { dirname } from "node:path";
import { openFailure } from "@guestio/disk";
import { invalidArgument } from "@guestio/errors";
import { type Job, reportsLatency } from "../jobs/job.ts";
import { logPathsOf } from "./log-files.ts";
import { LOG_OPTIONS } from "./options.ts";
import { type LogSettings, writesLogs } from "./settings.ts";

function notesOn(job: Job): string[] {
  if (writesLogs(job)) return reportsLatency(job) ? [] : [`${job.name} writes logs, so its requests are still timed`];
  const given = Object.keys(LOG_OPTIONS).filter((option) => option in job.options);
  return given.map((option) => `${option} has no effect without write_bw_log, write_iops_log or write_lat_log`);
}

/** Numbers the logs of the jobs of one run, and finds out before it starts that one could not be written. */
export function planLogs(jobs: readonly Job[], settings: Pick<LogSettings, "logTag" | "keepsTimeline"> = {}): Job[] {
  let copiesBefore = 0;
  return jobs.map((given) => {
    const job = { ...given, ...settings, copiesBefore, notes: [...given.notes, ...notesOn(given)] };
    copiesBefore += job.copies;
    if (writesLogs(job) && job.latencyTargetMs > 0) {
      throw invalidArgument(`${job.name}: latency_target makes several short runs, so it does not go with logs`);
    }
    for (const path of logPathsOf(job, 0).values()) {
      try {
        accessSync(dirname(path), constants.W_OK);
      } catch (error) {
        throw invalidArgument(openFailure(path, "write", error).message);
      }
    }
    return job;
  });
}
