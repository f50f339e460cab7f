import { GuestioError } from "@guestio/errors";

export type ServiceErrorCode =
  /** The disk has a copy running, or clients, which the operation would disturb. */
  | "SERVICE_BUSY"
  /** The disk is no longer where the settings say, and cannot be followed. */
  | "SERVICE_DISK_MOVED"
  /** What has changed since a backup is not known, so the next one has to be a full one. */
  | "SERVICE_CHANGES_UNKNOWN"
  /** Going on would have held the guest up. */
  | "SERVICE_TOO_SLOW"
  | "SERVICE_CANCELLED"
  /** No server answers on the control socket. */
  | "SERVICE_UNREACHABLE";

export class ServiceError extends GuestioError<ServiceErrorCode> {
  override readonly name = "ServiceError";
}
