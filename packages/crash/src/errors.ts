import { GuestioError } from "@guestio/errors";
import type { CrashResult } from "./search/result.ts";

export type CrashErrorCode =
  /** The file is no write log, or one of its entries makes no sense. */
  | "CRASH_BAD_LOG"
  /** A crash state fails the check. `result` has it. */
  | "CRASH_FOUND";

export class CrashError extends GuestioError<CrashErrorCode> {
  override readonly name = "CrashError";
  readonly result: CrashResult | undefined;

  constructor(code: CrashErrorCode, message: string, options: { cause?: unknown; result?: CrashResult } = {}) {
    super(code, message, options);
    this.result = options.result;
  }
}
