import { dirname } from "node:path";
import { DiskError } from "@guestio/disk";
import { formatBytes } from "@guestio/source";
import type { LiveDisk } from "../live/live-disk.ts";

const MAX_RESERVE = 256 * 2 ** 20;
const CHECK_EVERY_BYTES = 2 ** 20;

/**
 * Gives what to call before writing into `folder`. That refuses to take the last of the space, or it could be a guest's
 * next write that fails: the file system may hold this disk, its overlay, or any other server's.
 */
export function spaceGuard({ files }: LiveDisk, folder: string): (bytes: number) => Promise<void> | void {
  let unchecked = CHECK_EVERY_BYTES;

  async function check(): Promise<void> {
    const { free = 0, total = 0 } = (await files.space?.(folder)) ?? {};
    const reserve = Math.min(MAX_RESERVE, total / 8);
    if (free >= reserve) return;
    const problem = `its file system is nearly full, and the last ${formatBytes(reserve)} are kept for guests' disks`;
    throw new DiskError("DISK_NO_SPACE", `${folder}: ${problem}`);
  }
  return (bytes) => {
    unchecked += bytes;
    if (unchecked < CHECK_EVERY_BYTES) return;
    unchecked = 0;
    return check();
  };
}

/** The folder of the disk's file, if it is one. */
export const homeOf = ({ place }: LiveDisk): string | undefined => place.file && dirname(place.file.path);
