import { invalidArgument } from "@guestio/errors";
// Only types come from there, so that a program with no SCSI device loads none of it.
import type { ScsiTarget } from "@guestio/scsi";
import { checkRange, MAX_QUEUE_SIZE, MAX_QUEUES } from "../block/settings.ts";
import { FIRST_REQUEST_QUEUE } from "./protocol.ts";

export interface ScsiOptions {
  /** The most request queues that a driver may use, 1 to 254. The control queue and the event queue come on top. */
  readonly queues?: number | undefined;
  /** The size of each queue, 4 to 1024; by default 128. A command may have this many segments less two. */
  readonly queueSize?: number | undefined;
}

export interface ScsiSettings {
  readonly queues: number;
  readonly queueSize: number;
}

export const SCSI_OPTIONS = ["queues", "queueSize"];
export const OWNER = "virtio-scsi";

export function scsiSettings(target: ScsiTarget, options: ScsiOptions, defaultQueues: number): ScsiSettings {
  if (typeof target?.newCommand !== "function") {
    throw invalidArgument(`${OWNER}: expected a ScsiTarget, such as new ScsiTarget([new ScsiDisk(disk)])`);
  }
  const { queues = defaultQueues, queueSize = 128 } = options;
  checkRange("the number of queues", queues, 1, MAX_QUEUES - FIRST_REQUEST_QUEUE, OWNER);
  checkRange("the queue size", queueSize, 4, MAX_QUEUE_SIZE, OWNER);
  return { queues, queueSize };
}
