import { dirname } from "node:path";
import { DiskError } from "@guestio/disk";
import { formatBytes, parseSource } from "@guestio/source";
import type { LiveDisk } from "../live/live-disk.ts";

const MAX_RESERVE = 256 * 2 ** 20;
const CHECK_EVERY_BYTES = 2 ** 20;

/**
 * Gives what to call before writing into `folder`. On the file system that holds the disk, that refuses to take the
 * last of the space, or it would be the guest's next write that fails.
 */
export async function spaceGuard(live: LiveDisk, folder: string): Promise<(bytes: number) => Promise<void> | void> {
  const { files, place } = live;
  const home = parseSource(place.source).kind === "path" ? await files.stat(place.source) : undefined;
  const isShared = home?.isFile && home.device === (await files.stat(folder))?.device;
  let unchecked = CHECK_EVERY_BYTES;

  async function check(): Promise<void> {
    const { free = 0, total = 0 } = (await files.space?.(folder)) ?? {};
    const reserve = Math.min(MAX_RESERVE, total / 8);
    if (free >= reserve) return;
    const problem = `its file system is nearly full, and the last ${formatBytes(reserve)} are kept for the guest's disk`;
    throw new DiskError("DISK_NO_SPACE", `${folder}: ${problem}`);
  }
  return (bytes) => {
    unchecked += bytes;
    if (!isShared || unchecked < CHECK_EVERY_BYTES) return;
    unchecked = 0;
    return check();
  };
}

/** The folder of the disk's file, if it is one. */
export const homeOf = ({ place }: LiveDisk): string | undefined => place.file && dirname(place.file.path);
