import { allParts, type Disk, type FileOptions, openFile } from "@guestio/disk";
import { changesData, type Job } from "../jobs/job.ts";
import { FilePool } from "../load/file-pool.ts";
import { Load, type LoadContext } from "../load/load.ts";
import type { Task, TaskFile } from "../load/task.ts";
import { withSectorsFor } from "../load/together.ts";
import type { Placement } from "./place.ts";
import { warmUp } from "./warm-up.ts";

/** A raw file that a task opens for itself, as each of fio's jobs does. It is plain data, which can go to a worker. */
export interface OwnFile {
  readonly path: string;
  readonly options: FileOptions;
}

function adviceOf({ advice, random, direct }: Job): FileOptions["advice"] {
  if (advice === "none" || direct) return undefined;
  return advice !== "by job" ? advice : random ? "random" : "sequential";
}

export function ownFileOf({ job, source, open }: Placement, minSize: number): OwnFile {
  const { direct, engine, sectorSize } = open;
  const tuning = { sync: job.sync, advice: adviceOf(job), minSize };
  // The session has checked the lock, and holds it.
  return {
    path: source,
    options: { direct, engine, sectorSize, readOnly: !changesData(job), shared: true, ...tuning },
  };
}

export const limitsOpenFiles = ({ openFiles }: Job, fileCount: number): boolean => (openFiles ?? fileCount) < fileCount;

/** Opens a task's files. The caller closes the disks once the load has run. */
export async function loadOnOwnFiles(task: Task, files: readonly OwnFile[], context: LoadContext) {
  const { job } = task;
  const pool = limitsOpenFiles(job, files.length) && new FilePool(job.openFiles as number, job.flushOnClose);
  const disks: Disk[] = [];
  const close = () => allParts(disks.map((disk) => disk.close()));
  try {
    for (const { path, options } of files) {
      const open = () => openFile(path, options);
      disks.push(await (pool ? pool.add(open) : open()));
    }
    await warmUp(disks[0] as Disk, job.depth);
    const fitted = disks.map((disk, index) =>
      withSectorsFor(disk, [{ job, region: (task.files[index] as TaskFile).region }]),
    );
    return { load: new Load(fitted, { ...task, fua: false }, context), [Symbol.asyncDispose]: close };
  } catch (error) {
    await close();
    throw error;
  }
}
