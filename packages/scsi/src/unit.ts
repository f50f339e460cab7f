import { checkOptions, invalidArgument, type SavedState } from "@guestio/errors";
import type { LogicalUnit, ResetCause } from "./logical-unit.ts";
import { execute, type ScsiData, type ScsiResult } from "./task.ts";

export interface ScsiUnitOptions {
  /** Up to 36 printable ASCII characters, from which its world-wide name is made too. Default: none. */
  readonly serial?: string | undefined;
}

/** That of a UUID. */
const MAX_SERIAL_LENGTH = 36;
const RESET_CAUSES: readonly ResetCause[] = ["hardReset", "logicalUnitReset", "nexusLoss"];

export function serialIn(owner: string, options: ScsiUnitOptions): string {
  checkOptions(owner, options, ["serial"]);
  const { serial = "" } = options;
  if (typeof serial === "string" && serial.length <= MAX_SERIAL_LENGTH && /^[ -~]*$/.test(serial)) return serial;
  const given = typeof serial === "string" ? JSON.stringify(serial) : String(serial);
  throw invalidArgument(
    `SCSI: the serial must be at most ${MAX_SERIAL_LENGTH} printable ASCII characters, not ${given}`,
  );
}

export let logicalUnitOf: (unit: ScsiUnit) => LogicalUnit;

/** What users see of a logical unit. It serves one initiator, and never closes its disk. */
export abstract class ScsiUnit {
  readonly #unit: LogicalUnit;

  static {
    logicalUnitOf = (unit) => unit.#unit;
  }

  protected constructor(unit: LogicalUnit) {
    this.#unit = unit;
  }

  /** Carries out a command as LUN 0 of a target with no other. It rejects only for a wrong call. */
  execute(cdb: Uint8Array, data: ScsiData = {}): Promise<ScsiResult> {
    return execute({ lunCount: 1, route: (_, task) => this.#unit.start(task) }, 0, cdb, data);
  }

  /** The next command gets a unit attention. Those in flight go on, and the transport waits for them. */
  reset(cause: ResetCause = "logicalUnitReset"): void {
    if (!RESET_CAUSES.includes(cause)) {
      throw invalidArgument(`reset: the cause must be one of ${RESET_CAUSES.join(", ")}, not ${String(cause)}`);
    }
    this.#unit.reset(cause);
  }

  /** Its state, while no command is in flight. The disk's contents are no part of it. */
  save(): SavedState {
    return this.#unit.save();
  }

  /** Takes the state of a unit with the same serial and a disk of the same shape, or throws `BAD_STATE`. */
  restore(state: unknown): void {
    this.#unit.restore(state);
  }
}
