import { DiskError, type DiskErrorCode } from "@guestio/disk";
import { GuestioError, messageOf } from "@guestio/errors";
import { MemoryError } from "@guestio/guestmem";
import { Status } from "./protocol.ts";

export type NvmeErrorCode =
  /** One command was refused or failed, and the driver was given `status`. */
  | "NVME_COMMAND_FAILED"
  /** The driver rang a doorbell that does not exist, or with an impossible value. */
  | "NVME_BAD_DOORBELL"
  /** The controller has set its fatal status, and takes no command until it is reset. */
  | "NVME_FATAL";

interface NvmeErrorOptions {
  readonly cause?: unknown;
  readonly queue?: number | undefined;
  readonly status?: number | undefined;
}

export class NvmeError extends GuestioError<NvmeErrorCode> {
  override readonly name = "NvmeError";
  /** The ID of the queue that it happened on, if it belongs to one. The admin queue is 0. */
  readonly queue: number | undefined;
  /** A failed command's status code type and code, such as 0x281 for an unrecovered read error. */
  readonly status: number | undefined;

  constructor(code: NvmeErrorCode, message: string, options?: NvmeErrorOptions) {
    super(code, message, options);
    this.queue = options?.queue;
    this.status = options?.status;
  }
}

/** What a command throws to end with `status`. */
export const refusal = (status: number, problem: string) => new NvmeError("NVME_COMMAND_FAILED", problem, { status });
export const invalidField = (problem: string) => refusal(Status.invalidField, problem);

export const fatalError = (context: string, cause: unknown, queue?: number) =>
  new NvmeError("NVME_FATAL", `${context}: ${messageOf(cause)}`, { cause, queue });

/** The codes that are missing here are medium errors, whose status depends on the direction. */
const DISK_STATUS: Record<Exclude<DiskErrorCode, "DISK_IO" | "DISK_CORRUPT">, number> = {
  DISK_NO_SPACE: Status.capacityExceeded,
  DISK_OUT_OF_RANGE: Status.lbaOutOfRange,
  DISK_MISALIGNED: Status.invalidField,
  DISK_READ_ONLY: Status.writeProtected,
  DISK_BAD_BUFFERS: Status.dataTransferError,
  DISK_UNSUPPORTED: Status.invalidOpcode,
  DISK_CLOSED: Status.namespaceNotReady,
  DISK_OPEN_FAILED: Status.namespaceNotReady,
  DISK_LOCKED: Status.accessDenied,
};

/** Section 4.6.1.2. */
export function statusOf(thrown: unknown, isRead: boolean): number {
  if (thrown instanceof NvmeError) return thrown.status ?? Status.internalError;
  if (thrown instanceof MemoryError) return Status.dataTransferError;
  if (!(thrown instanceof DiskError)) return Status.internalError;
  const { code } = thrown;
  if (code === "DISK_IO" || code === "DISK_CORRUPT") return isRead ? Status.unrecoveredReadError : Status.writeFault;
  return DISK_STATUS[code] ?? Status.internalError;
}
