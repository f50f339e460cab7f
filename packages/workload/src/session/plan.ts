import { isAbsolute, join } from "node:path";
import { ENGINE_NAMES, type EngineName } from "@guestio/disk";
import { invalidArgument } from "@guestio/errors";
import type { OpenDiskOptions } from "@guestio/source";
import type { Job } from "../jobs/job.ts";
import { MAX_JOBS, SYNCHRONOUS_ENGINES } from "../jobs/option-table.ts";
import { isPath, unescapePath } from "../jobs/paths.ts";
import { type Copy, checkMemory, copiesOf, granularityOf, regionOf } from "../load/task.ts";

const SECTOR_SIZE = 512;

/** A copy of a job, with what it opens. */
export interface Assignment extends Copy {
  readonly source: string;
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

function sourceOf({ job, copy }: Copy): string {
  const { name, filename, directory = ".", uri, ioengine } = job;
  if (ioengine === "null") {
    if (typeof job.size !== "number") throw invalidArgument(`${name}: ioengine=null needs a size in bytes`);
    const { offset, length } = regionOf(job, job.copies - 1, 0);
    return `null:${Math.ceil((offset + length) / SECTOR_SIZE) * SECTOR_SIZE}`;
  }
  if ((ioengine === "nbd") !== (uri !== undefined)) throw invalidArgument(`${name}: ioengine=nbd and uri go together`);
  if (uri !== undefined) {
    if (!/^nbd/i.test(uri) || isPath(uri)) throw invalidArgument(`${name}: the uri "${uri}" is no NBD URI`);
    return uri;
  }
  if (filename !== undefined && !isPath(filename)) return filename;
  const file = filename === undefined ? `${job.heading}.${copy}.0` : unescapePath(filename);
  const path = isAbsolute(file) && job.directory === undefined ? file : join(unescapePath(directory), file);
  return isPath(path) ? path : `./${path}`;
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
function sectorSizeOnFile({ job, copy }: Copy): number | undefined {
  const granularity = granularityOf([{ job, region: regionOf(job, copy, 0) }], SECTOR_SIZE);
  if (granularity === SECTOR_SIZE) return undefined;
  if (!job.direct) return granularity;
  throw invalidArgument(`${job.name}: with direct=1, block sizes and offsets must be multiples of ${SECTOR_SIZE}`);
}

function assign(copy: Copy, options: PlanOptions): Assignment {
  const { job } = copy;
  const source = options.source ?? sourceOf(copy);
  const open: OpenDiskOptions = {
    direct: job.direct,
    engine: job.ioengine === undefined ? undefined : engineOf(job.ioengine),
    // `openDisk` checks it.
    format: job.format as OpenDiskOptions["format"],
    layers: job.layers.length > 0 ? job.layers : undefined,
  };
  if (!isPath(source)) return { ...copy, source, open };
  const depth = depthOnFile(job, options);
  // fio's default engine is psync.
  const engine = job.ioengine === undefined && !options.atFullDepth ? "sync" : open.engine;
  return { ...copy, job: { ...job, depth }, source, open: { ...open, engine, sectorSize: sectorSizeOnFile(copy) } };
}

/** Gives each copy of each job its source, and cuts the list at every `stonewall`. It touches no disk. */
export function planStages(jobs: readonly Job[], options: PlanOptions): Stage[] {
  const stages: [Assignment, ...Assignment[]][] = [];
  for (const [number, job] of jobs.entries()) {
    for (const text of job.notes) options.note(text);
    for (const copy of copiesOf(job, number)) {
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
