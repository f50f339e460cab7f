import { Disk } from "@guestio/disk";
import { checkOptions, invalidArgument } from "@guestio/errors";
import { buildJob } from "./jobs/build-job.ts";
import { Load } from "./load/load.ts";
import { checkMemory, coordinated, copiesOf, regionOn, taskOf } from "./load/task.ts";
import { type RunOptions, runTogether, withSectorsFor } from "./load/together.ts";
import { ReplayPlanner } from "./replay/plan.ts";
import { type JobResult, mergeOutcomes } from "./results/result.ts";

/** A job's options under fio's names, as in a job file: `{ rw: "randread", bs: "4k", iodepth: 32 }`. */
export type JobOptions = Readonly<Record<string, string | number | boolean | undefined>>;

const textOf = (value: JobOptions[string]) => String(typeof value === "boolean" ? Number(value) : value);

/**
 * Runs a job on an open disk, at its full depth, with all its copies on this thread, and gives their sum.
 * The options that say what to open and how, such as `filename` and `direct`, have nothing left to do here.
 * It overwrites whatever the disk holds, and leaves it open.
 */
export async function runJob(disk: Disk, options: JobOptions, run: RunOptions = {}): Promise<JobResult> {
  if (!(disk instanceof Disk)) throw invalidArgument("runJob: the first argument must be an open Disk");
  if (typeof options !== "object" || options === null || Array.isArray(options)) {
    throw invalidArgument("runJob: the job must be one object of fio's options");
  }
  checkOptions("runJob", run, ["signal", "onProgress"]);
  const settings = Object.entries(options)
    .filter(([, value]) => value !== undefined)
    .map(([name, value]) => ({ name, text: textOf(value), where: "runJob" }));
  const job = new ReplayPlanner().plan(buildJob({ name: "job", settings }), true);
  checkMemory([job]);
  const parts = copiesOf(job, 0, 0).map((copy) => ({
    ...copy,
    region: regionOn({ ...copy, file: 0, fileCount: 1 }, disk),
  }));
  const tasks = coordinated(parts.map((part) => taskOf(part, [{ identity: disk.name, region: part.region }])));
  const disks = [withSectorsFor(disk, parts)];
  const context = { usage: process.resourceUsage, hasThreadToItself: false, note() {} };
  const loads = tasks.map((task) => new Load(disks, task, context));
  const outcome = mergeOutcomes(await runTogether(loads, run));
  if (outcome.error !== undefined) throw outcome.error;
  const { read, write, trim, flush, seconds, cpu, bytesBounced, engine, interrupted, errors } = outcome;
  return { read, write, trim, flush, seconds, cpu, bytesBounced, engine, interrupted, errors };
}
