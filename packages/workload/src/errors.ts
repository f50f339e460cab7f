import { GuestioError } from "@guestio/errors";

export type WorkloadErrorCode =
  /** A block does not hold what was written to it. */
  | "WORKLOAD_VERIFY_FAILED"
  /** A job would overwrite something that looks valuable. */
  | "WORKLOAD_TARGET_IN_USE"
  /** A comparison broke a limit of `--fail-if`. */
  | "WORKLOAD_REGRESSION"
  /** A job fell short of `rate_min`, `rate_iops_min` or `latency_target`. */
  | "WORKLOAD_TOO_SLOW"
  /** A request took longer than `max_latency`. */
  | "WORKLOAD_TIMED_OUT"
  /** A request will never end. */
  | "WORKLOAD_DISK_HUNG";

export class WorkloadError extends GuestioError<WorkloadErrorCode> {
  override readonly name = "WorkloadError";
}
