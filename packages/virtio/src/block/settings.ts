import { invalidArgument } from "@guestio/errors";
import { SERIAL_LENGTH } from "./protocol.ts";

export interface BlockOptions {
  /** The most queues that a driver may use, 1 to 256. */
  readonly queues?: number | undefined;
  /**
   * The size that the transport gives its queues, 4 to 1024; by default 128. A driver reads how many segments a
   * request may have before any queue exists, and is told this less two.
   */
  readonly queueSize?: number | undefined;
  /** Up to 20 printable ASCII characters. Default: none. */
  readonly serial?: string | undefined;
}

export interface BlockSettings {
  readonly queues: number;
  readonly queueSize: number;
  readonly serial: string;
}

export const BLOCK_OPTIONS = ["queues", "queueSize", "serial"];
/** As in QEMU. A ring may be larger, but its requests may have no more segments. */
export const MAX_QUEUE_SIZE = 1024;
/** vhost-user numbers its queues with one byte. */
export const MAX_QUEUES = 256;

export function checkRange(name: string, value: number, min: number, max: number, owner = "virtio-blk"): void {
  if (Number.isInteger(value) && value >= min && value <= max) return;
  throw invalidArgument(`${owner}: ${name} must be ${min} to ${max}, not ${String(value)}`);
}

export function blockSettings(options: BlockOptions, defaultQueues: number): BlockSettings {
  const { queues = defaultQueues, queueSize = 128, serial = "" } = options;
  checkRange("the number of queues", queues, 1, MAX_QUEUES);
  checkRange("the queue size", queueSize, 4, MAX_QUEUE_SIZE);
  if (typeof serial !== "string" || serial.length > SERIAL_LENGTH || !/^[ -~]*$/.test(serial)) {
    const limit = `at most ${SERIAL_LENGTH} printable ASCII characters`;
    throw invalidArgument(`virtio-blk: the serial must be ${limit}, not ${JSON.stringify(serial)}`);
  }
  return { queues, queueSize, serial };
}
