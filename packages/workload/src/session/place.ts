import { type Disk, DiskError, FileDisk, stackOf } from "@guestio/disk";
import { addonProblem } from "@guestio/native";
import { formatBytes } from "@guestio/source";
import { changesData } from "../jobs/job.ts";
import type { Region } from "../load/blocks.ts";
import { dropFromCache, type FileRegion } from "../load/page-cache.ts";
import { granularityOf, hasOwnSize, regionOf, regionOn, type TaskFile } from "../load/task.ts";
import type { User, Users } from "./target.ts";

type Note = (text: string) => void;

/** A copy of a job, and its part of one disk. */
export interface Placement extends User, TaskFile {}

export const filesUnder = (disk: Disk) => stackOf(disk).filter((below) => below instanceof FileDisk);

/** Places copies on their open disk, and empties the page cache for those that ask. Writes may extend it to `minSize`. */
export async function placeOn(disk: Disk, identity: string, users: Users, minSize: number, note: Note) {
  const { source } = users[0];
  if (disk.readOnly && users.some(({ job }) => changesData(job))) {
    throw new DiskError("DISK_READ_ONLY", `${source} is read-only, and a job writes to it`);
  }
  const size = Math.max(minSize, disk instanceof FileDisk ? disk.fileLength() : disk.size);
  const placements: Placement[] = [];
  for (const user of users) {
    const { job } = user;
    const region = regionOn(user, { name: source, size });
    if (hasOwnSize(job) && region.length < regionOf(user, size).length) {
      note(`${job.name}: ${source} ends at ${formatBytes(size)}, so the job stops there`);
    }
    if (granularityOf([{ job, region }], disk.sectorSize) < (user.open.sectorSize ?? disk.sectorSize)) {
      note(
        `${job.name}: ${source} has ${disk.sectorSize}-byte sectors, so parts of one are read, modified and written`,
      );
    }
    placements.push({
      ...user,
      identity,
      region,
      caches: await invalidate(user, region, disk, note),
    });
  }
  return placements;
}

/** Gives what is to be dropped again between passes. */
async function invalidate({ job }: User, region: Region, disk: Disk, note: Note): Promise<FileRegion[]> {
  const files = job.invalidate ? filesUnder(disk) : [];
  if (files.length === 0) return [];
  if (addonProblem() !== undefined) {
    if (!job.direct) note("without the native addon, invalidate=1 cannot drop the page cache");
    return [];
  }
  // Under an image or a layer, the region's data may be anywhere in any of the files.
  const caches = files.map((file) => ({ path: file.name, ...(file === disk ? region : { offset: 0, length: 0 }) }));
  for (const cache of caches) await dropFromCache(cache, true);
  return job.direct ? [] : caches;
}

/** Only a single `Disk` can keep the read-modify-write of one job from undoing another's write to that sector. */
export const mayShareSector = (placements: readonly Placement[], { physicalSectorSize }: Disk) =>
  placements.filter(({ job }) => changesData(job)).length > 1 &&
  granularityOf(placements, physicalSectorSize) < physicalSectorSize;
