import { GuestioError, hex } from "@guestio/errors";

export type MemoryErrorCode =
  | "MEMORY_OUT_OF_RANGE"
  | "MEMORY_READ_ONLY"
  | "MEMORY_UNAVAILABLE"
  | "MEMORY_RELEASED"
  | "MEMORY_MISALIGNED"
  | "MEMORY_NOT_LOCKABLE"
  | "MEMORY_NOT_SHAREABLE"
  | "MEMORY_BACKING_FAILED"
  | "MEMORY_EXHAUSTED";

export type MemoryOperation = "read" | "write" | "fill" | "compare-exchange" | "probe" | "lock" | "unlock" | "subrange";

/** Where an access failed. */
export interface FaultSite {
  readonly memoryName: string;
  readonly operation: MemoryOperation;
  /** The first address that could not be accessed. */
  readonly gpa: number;
}

/** A failure of guest memory. The error of a failed access has `memoryName`, `operation` and `gpa`. */
export class MemoryError extends GuestioError<MemoryErrorCode> {
  override readonly name = "MemoryError";
  readonly memoryName: string | undefined;
  readonly operation: MemoryOperation | undefined;
  readonly gpa: number | undefined;

  constructor(code: MemoryErrorCode, message: string, options?: { cause?: unknown } & Partial<FaultSite>) {
    super(code, message, options);
    this.memoryName = options?.memoryName;
    this.operation = options?.operation;
    this.gpa = options?.gpa;
  }
}

export function accessError(code: MemoryErrorCode, site: FaultSite, reason: string, cause?: unknown): MemoryError {
  const message = `${site.memoryName}: ${site.operation} failed at ${hex(site.gpa)}: ${reason}`;
  return new MemoryError(code, message, cause === undefined ? site : { ...site, cause });
}
