import { GuestioError, messageOf } from "@guestio/errors";

export type FlowErrorCode =
  | "FLOW_CYCLE"
  | "FLOW_NO_WRITER"
  | "FLOW_TWO_WRITERS"
  | "FLOW_NO_SERVICE"
  | "FLOW_BAD_VARIABLE"
  | "FLOW_BAD_WORKFLOW"
  | "FLOW_BAD_PIPELINE"
  | "FLOW_STEP_FAILED"
  | "FLOW_COMMAND_FAILED"
  | "FLOW_ASSERTION_FAILED"
  | "FLOW_TIMEOUT"
  | "FLOW_ABORTED"
  | "FLOW_STALE";

export class FlowError extends GuestioError<FlowErrorCode> {
  override readonly name: string = "FlowError";
}

/** A step failed. `cause` is what it threw, in which secrets are not masked. */
export class StepError extends FlowError {
  override readonly name = "StepError";
  /** The title of the step. */
  readonly step: string;

  constructor(step: string, cause: unknown, message = `step "${step}" failed: ${messageOf(cause)}`) {
    super("FLOW_STEP_FAILED", message, { cause });
    this.step = step;
  }
}

/** A program ended badly. */
export class CommandError extends FlowError {
  override readonly name = "CommandError";
  /** As a shell gives it: 128 plus the number of a signal, or 127 for a program that could not start. */
  readonly exitCode: number;

  constructor(message: string, exitCode: number, options?: { cause?: unknown }) {
    super("FLOW_COMMAND_FAILED", message, options);
    this.exitCode = exitCode;
  }
}
