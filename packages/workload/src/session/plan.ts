import { ENGINE_NAMES, type EngineName } from "@guestio/disk";
import { invalidArgument } from "@guestio/errors";
import { addonProblem, pinThread } from "@guestio/native";
import type { OpenDiskOptions } from "@guestio/source";
import { fileCountOf, type Job } from "../jobs/job.ts";
import { MAX_FILES, MAX_JOBS, SYNCHRONOUS_ENGINES } from "../jobs/option-table.ts";
import { isPath } from "../jobs/paths.ts";
import { quote } from "../jobs/value.ts";
import { type Copy, checkMemory, copiesOf, granularityOf, regionOf } from "../load/task.ts";
import { sourcesOf } from "./sources.ts";

const SECTOR_SIZE = 512;

/** A copy of a job, with what it opens. */
export interface Assignment extends Copy {
  /** The first of `sources`. */
  readonly source: string;
  readonly sources: readonly string[];
  /** The source is a `--disk`, and not what the job names. */
  readonly isForced: boolean;
  readonly open: OpenDiskOptions;
}

/** Copies that run at the same time. */
export type Stage = readonly [Assignment, ...Assignment[]];

export interface PlanOptions {
  /** Replaces whatever the jobs name. */
  readonly source?: string;
  /** A file with no `ioengine` runs at the job's depth, and not at 1 as in fio. */
  readonly atFullDepth: boolean;
  note(text: string): void;
}

/** Our engine for one that a job names. Without one, the default runs. */
function engineOf(ioengine: string): EngineName | undefined {
  const ours = ENGINE_NAMES.find((name) => name === ioengine);
  return ours ?? (SYNCHRONOUS_ENGINES.includes(ioengine) ? "sync" : undefined);
}

/** How deep a job runs on a file. Says so where that, or the engine, is not what the job names. */
function depthOnFile({ ioengine, depth }: Job, { atFullDepth, note }: PlanOptions): number {
  const advice = "--ioengine=io_uring goes deeper";
  if (ioengine === undefined) {
    if (atFullDepth || depth === 1) return depth;
    note(`with no ioengine a file runs at depth 1, as in fio, whatever iodepth says: ${advice}`);
    return 1;
  }
  if (SYNCHRONOUS_ENGINES.includes(ioengine)) {
    if (depth > 1) note(`ioengine=${ioengine} runs at depth 1, as in fio, whatever iodepth says: ${advice}`);
    return 1;
  }
  if (engineOf(ioengine) === undefined) note(`ioengine=${ioengine} runs on the default engine`);
  return depth;
}

/** A buffered file takes requests of any size, and so can be opened with sectors that small. */
function sectorSizeOnFile(copy: Copy): number | undefined {
  const { job } = copy;
  // The file may end anywhere.
  if (job.append && !job.direct) return 1;
  const granularity = granularityOf([{ job, region: regionOf({ ...copy, file: 0, fileCount: 1 }, 0) }], SECTOR_SIZE);
  if (granularity === SECTOR_SIZE) return undefined;
  if (!job.direct) return granularity;
  throw invalidArgument(`${job.name}: with direct=1, block sizes and offsets must be multiples of ${SECTOR_SIZE}`);
}

function assign(copy: Copy, options: PlanOptions): Assignment {
  const { job } = copy;
  const sources = options.source === undefined ? sourcesOf(copy, options.note) : [options.source];
  const source = sources[0] as string;
  const open: OpenDiskOptions = {
    direct: job.direct,
    engine: job.ioengine === undefined ? undefined : engineOf(job.ioengine),
    // `openDisk` checks it.
    format: job.format as OpenDiskOptions["format"],
    layers: job.layers.length > 0 ? job.layers : undefined,
  };
  const planned = { ...copy, source, sources, isForced: options.source !== undefined };
  if (!sources.some(isPath)) return { ...planned, open };
  const depth = depthOnFile(job, options);
  // fio's default engine is psync.
  const engine = job.ioengine === undefined && !options.atFullDepth ? "sync" : open.engine;
  return { ...planned, job: { ...job, depth }, open: { ...open, engine, sectorSize: sectorSizeOnFile(copy) } };
}

/** A job whose files `--disk` replaces must not remove that disk. */
function onForcedSource(job: Job, note: PlanOptions["note"]): Job {
  if (job.unlink) note("unlink has no effect on a --disk");
  if (fileCountOf(job) > 1) note(`${job.name}: each --disk stands for all of the job's files`);
  return { ...job, unlink: false };
}

function checkWaitFor({ name, waitFor }: Job, earlier: readonly Job[]): void {
  const count = earlier.filter((job) => job.name === waitFor).length;
  if (waitFor === undefined || count === 1) return;
  const problem = count === 0 ? "no job before it has that name" : `${count} jobs have that name`;
  throw invalidArgument(`${name}: it cannot wait for ${quote(waitFor)}, as ${problem}`);
}

function checkCpus({ name, cpus }: Job): void {
  if (cpus === undefined) return;
  const problem = addonProblem();
  if (problem !== undefined) throw invalidArgument(`${name}: it cannot be kept on its CPUs, as ${problem}`);
  for (const cpu of cpus) {
    try {
      pinThread([cpu])[Symbol.dispose]();
    } catch {
      throw invalidArgument(`${name}: there is no CPU ${cpu} that this process may use`);
    }
  }
}

/** Gives each copy of each job its sources, and cuts the list at every `stonewall`. It touches no disk. */
export function planStages(jobs: readonly Job[], options: PlanOptions): Stage[] {
  const stages: [Assignment, ...Assignment[]][] = [];
  // As in fio, `exitall` in one job holds for all.
  const exitAll = jobs.some((job) => job.exitAll);
  let [group, files] = [0, 0];
  for (const [number, written] of jobs.entries()) {
    const job = { ...(options.source === undefined ? written : onForcedSource(written, options.note)), exitAll };
    for (const text of job.notes) options.note(text);
    checkWaitFor(job, jobs.slice(0, number));
    checkCpus(job);
    if (number > 0 && (job.stonewall || job.newGroup)) group++;
    if (fileCountOf(job) > 1) files += fileCountOf(job) * job.copies;
    if (files > MAX_FILES) throw invalidArgument(`${job.name}: the jobs would have more than ${MAX_FILES} files`);
    for (const copy of copiesOf(job, number, group)) {
      const stage = job.stonewall && copy.copy === 0 ? undefined : stages.at(-1);
      if (stage?.length === MAX_JOBS)
        throw invalidArgument(`${job.name}: more than ${MAX_JOBS} jobs would run at once`);
      if (stage) stage.push(assign(copy, options));
      else stages.push([assign(copy, options)]);
    }
  }
  for (const stage of stages) checkMemory(stage.filter(({ copy }) => copy === 0).map(({ job }) => job));
  return stages;
}
