import { rm } from "node:fs/promises";
import { join } from "node:path";
import type { Disk } from "@guestio/disk";
import { type RecordingDisk, record } from "@guestio/layers";
import { endless, scratchCopy } from "./states/scratch.ts";

/** Logs what `run` does to a scratch copy of `base`, whose changes are in `folder`. If it fails, no log is left. */
export async function recordWorkload(
  base: Disk,
  log: string,
  folder: string,
  run: (disk: RecordingDisk) => Promise<void>,
): Promise<void> {
  const changes = join(folder, "changes");
  const scratch = await scratchCopy(endless(base), base.size, changes);
  try {
    const disk = record(scratch, { path: log, keepOpen: true });
    try {
      await run(disk).finally(() => disk.close());
    } catch (error) {
      await rm(log, { force: true });
      throw error;
    }
  } finally {
    await scratch.close();
    await rm(changes, { force: true });
  }
}
