import { GuestioError } from "@guestio/errors";

export type FuseErrorCode = "FUSE_MOUNT_FAILED" | "FUSE_UNMOUNT_FAILED";

export class FuseError extends GuestioError<FuseErrorCode> {
  override readonly name = "FuseError";
}
