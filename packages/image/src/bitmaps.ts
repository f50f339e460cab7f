import type { Disk } from "@guestio/disk";
import { describeQcow2 } from "@guestio/formats";
import type { ImageFormat } from "@guestio/source";
import type { TaskOptions } from "./task.ts";

/** Says so before a change that a qcow2 image's dirty bitmaps will not record. */
export async function noteLostBitmaps(file: Disk, format: ImageFormat, { onNote }: TaskOptions): Promise<void> {
  if (format !== "qcow2" || !(await describeQcow2(file)).bitmaps?.length) return;
  onNote?.(`the dirty bitmaps of ${file.name} are no longer valid after this, so its next backup must be a full one`);
}
