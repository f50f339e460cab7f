import { randomInt } from "node:crypto";
import { totalmem } from "node:os";
import { invalidArgument } from "@guestio/errors";
import {
  type Amount,
  blockLimitsOf,
  blockSizesOf,
  changesData,
  checkRoom,
  directionsOf,
  type Job,
  type Range,
} from "../jobs/job.ts";
import { sumOf } from "../results/result.ts";
import { formatAmount } from "../results/units.ts";
import type { Region } from "./blocks.ts";
import { type FlowCounter, flowCountersOf } from "./flow.ts";
import type { FileRegion } from "./page-cache.ts";
import { Random } from "./random.ts";
import { memoryNeededBy } from "./slots.ts";

/** One of the `numjobs` copies of a job. */
export interface Copy {
  readonly job: Job;
  readonly copy: number;
  /** The job's place in the run, so that jobs with the same seed still differ. */
  readonly number: number;
  /** Its reporting group, which `stonewall` and `new_group` start. */
  readonly group: number;
}

/** A copy at one of its files. */
export interface CopyAtFile extends Copy {
  readonly file: number;
  readonly fileCount: number;
  /** Where the file ended when a job with `file_append` began. */
  readonly appendAt?: number;
}

/** A task's part of one disk. */
export interface TaskFile {
  /** The same for all tasks on this disk. */
  readonly identity: string;
  readonly region: Region;
  /** What to drop from the page cache between passes, for `invalidate`. */
  readonly caches?: readonly FileRegion[];
}

/** A copy, placed on its disks. It is plain data, which can go to a worker. */
export interface Task extends Copy {
  readonly files: readonly TaskFile[];
  /** The bytes of one loop, if they are not those of one pass over the files. */
  readonly ioBytes: number | undefined;
  readonly seeds: readonly number[];
  /** Tasks that write and verify the same blocks at once all write the same bytes, made from this. */
  readonly sharedStamp?: number;
  /** Writes force unit access, which is `sync` on a disk that was not opened with it. */
  readonly fua?: boolean;
  readonly cpus?: readonly number[];
  readonly flow?: FlowCounter;
}

export const newStamp = (): number => randomInt(2 ** 47);

function bytesOf(amount: Amount, whole: number, multiple = 1): number {
  return typeof amount === "number"
    ? amount
    : Math.ceil(Math.floor((whole * amount.percent) / 100) / multiple) * multiple;
}

/** As in fio, a file that is already within the range keeps its size. */
function fileSizeOf({ job, number, copy, file }: CopyAtFile, { min, max }: Range, diskSize: number): number {
  if (min === max || (diskSize >= min && diskSize <= max)) return min === max ? min : diskSize;
  const block = blockLimitsOf(job).min;
  const drawn = min + new Random(job.seed ?? 0, number, copy, file).below(max - min + 1);
  return Math.max(min, drawn - (drawn % block));
}

/** Whether the job says how long its files are, so that they can be made. */
export const hasOwnSize = (job: Job): boolean => typeof job.size === "number" || job.fileSize !== undefined;

/** Where a copy would work. If the job has its own size, that can reach past the disk's end. */
export function regionOf(place: CopyAtFile, diskSize: number): Region {
  const { job, copy, fileCount, appendAt } = place;
  const { size, fileSize } = job;
  const { min } = blockLimitsOf(job);
  const whole = fileSize ? fileSizeOf(place, fileSize, diskSize) : diskSize;
  const offset = (appendAt ?? bytesOf(job.offset, whole, min)) + copy * bytesOf(job.offsetIncrement, whole, min);
  if (typeof size === "number" && !fileSize) return { offset, length: Math.floor(size / fileCount) };
  const room = whole - offset + (fileSize ? (appendAt ?? 0) : 0);
  return { offset, length: Math.max(0, Math.min(room, typeof size === "object" ? bytesOf(size, whole) : whole)) };
}

export const copiesOf = (job: Job, number: number, group: number): Copy[] =>
  Array.from({ length: job.copies }, (_, copy) => ({ job, copy, number, group }));

/** Places a copy on a disk, and cuts it off at the disk's end. */
export function regionOn(place: CopyAtFile, disk: { readonly name: string; readonly size: number }): Region {
  const { offset, length: asked } = regionOf(place, disk.size);
  const length = Math.max(0, Math.min(asked, disk.size - offset));
  checkRoom(place.job, length, `${length} bytes at offset ${offset} of ${disk.name}, which has ${disk.size}`);
  return { offset, length };
}

export function taskOf({ job, copy, number, group }: Copy, files: readonly TaskFile[]): Task {
  const { ioSize, size, fileSize } = job;
  const length = sumOf(files, ({ region }) => region.length);
  // Beside `filesize`, `size` only limits the bytes that are moved.
  const bySize = fileSize && typeof size === "number" && size < length ? size : undefined;
  const seed = job.seed ?? (job.repeatable || job.allRepeatable ? 0 : newStamp());
  const ioBytes = ioSize === undefined ? bySize : bytesOf(ioSize, length);
  return { job, copy, number, group, files, ioBytes, seeds: [seed, number, copy], fua: job.sync !== undefined };
}

/** The largest power of two, up to `limit`, that divides every offset and length of the jobs' requests. */
export function granularityOf(parts: readonly { job: Job; region: Region }[], limit: number): number {
  const numbers = parts.flatMap(({ job, region }) => [
    region.offset,
    job.skip,
    ...directionsOf(job).flatMap((direction) => [
      ...blockSizesOf(job, direction).map(({ min }) => min),
      (job.random && job.blockAlign?.[direction]) || 0,
    ]),
  ]);
  let granularity = limit;
  while (numbers.some((number) => number % granularity !== 0)) granularity /= 2;
  return granularity;
}

export const overlap = (one: Region, other: Region): boolean =>
  one.offset < other.offset + other.length && other.offset < one.offset + one.length;

/** Finds the tasks that write and verify blocks which another task writes too. */
function collidingTasks(tasks: readonly Task[]): Set<Task> {
  const colliding = new Set<Task>();
  const writers = new Map<string, { task: Task; region: Region }[]>();
  for (const task of tasks.filter(({ job }) => job.verify && changesData(job))) {
    for (const { identity, region } of task.files) {
      const earlier = writers.get(identity) ?? [];
      for (const other of earlier) if (overlap(other.region, region)) colliding.add(task).add(other.task);
      writers.set(identity, [...earlier, { task, region }]);
    }
  }
  return colliding;
}

/** Gives tasks that run at once what they have to agree on: stamps, flows and CPUs. */
export function coordinated(tasks: readonly Task[]): Task[] {
  const colliding = collidingTasks(tasks);
  const stamp = newStamp();
  const flowCounters = flowCountersOf(tasks.map(({ job }) => job));
  return tasks.map((task, index) => {
    const { cpus, splitCpus } = task.job;
    return {
      ...task,
      sharedStamp: colliding.has(task) ? stamp : undefined,
      flow: flowCounters[index],
      cpus: cpus && splitCpus ? [cpus[index % cpus.length] as number] : cpus,
    };
  });
}

/** Refuses jobs that run at once if their guest memory is too small for them, or too large for the machine. */
export function checkMemory(jobs: readonly Job[]): void {
  let total = 0;
  for (const job of jobs) {
    const needed = memoryNeededBy(job);
    const { guestMemory = needed } = job;
    if (guestMemory < needed) {
      throw invalidArgument(`${job.name}: guest-memory is ${guestMemory} bytes, and its requests need ${needed}`);
    }
    total += guestMemory * job.copies;
    const available = Math.min(totalmem(), process.constrainedMemory() || Number.POSITIVE_INFINITY);
    if (total > available) {
      const amounts = `${formatAmount(total)} of guest memory, and the machine has ${formatAmount(available)}`;
      throw invalidArgument(`${job.name}: the jobs need ${amounts}`);
    }
  }
}
