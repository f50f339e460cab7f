// Why a command failed, in the terms of SPC-4, section 4.5.
import type { DiskErrorCode } from "@guestio/disk";

/** SPC-4, section 4.5.6. */
const Key = {
  noSense: 0,
  notReady: 2,
  mediumError: 3,
  hardwareError: 4,
  illegalRequest: 5,
  unitAttention: 6,
  dataProtect: 7,
  miscompare: 14,
} as const;

const FIXED_FORMAT = 0x70;
const DESCRIPTOR_FORMAT = 0x72;
const FIXED_LENGTH = 18;
const HEADER_LENGTH = 8;
const VALID = 0x80;
const IN_CDB = 0x40;

interface Details {
  readonly information?: number;
  /** The first byte of the field at fault. */
  readonly field?: { readonly at: number; readonly inCdb: boolean };
}

/** Thrown to end a command with CHECK CONDITION. It is no `Error`, as guests probe for commands all the time. */
export class Sense {
  readonly #key: number;
  /** The additional sense code, and in the low byte its qualifier. */
  readonly #code: number;
  readonly #details: Details;

  constructor(key: number, code: number, details: Details = {}) {
    this.#key = key;
    this.#code = code;
    this.#details = details;
  }

  with(details: Details): Sense {
    return new Sense(this.#key, this.#code, details);
  }

  /** SPC-4, section 4.5.3. */
  inFixedFormat(): Uint8Array {
    const { information, field } = this.#details;
    const bytes = new Uint8Array(FIXED_LENGTH);
    const view = new DataView(bytes.buffer);
    bytes[0] = FIXED_FORMAT | (information === undefined ? 0 : VALID);
    bytes[2] = this.#key;
    view.setUint32(3, information ?? 0);
    bytes[7] = FIXED_LENGTH - HEADER_LENGTH;
    view.setUint16(12, this.#code);
    if (field) {
      bytes[15] = VALID | (field.inCdb ? IN_CDB : 0);
      view.setUint16(16, field.at);
    }
    return bytes;
  }

  /** SPC-4, section 4.5.2. Only REQUEST SENSE can ask for it, and what that reports has no details. */
  inDescriptorFormat(): Uint8Array {
    return Uint8Array.of(DESCRIPTOR_FORMAT, this.#key, this.#code >> 8, this.#code & 0xff, 0, 0, 0, 0);
  }
}

/** By the names of SPC-4, section 4.5.6. */
export const Senses = {
  none: new Sense(Key.noSense, 0x0000),
  manualInterventionRequired: new Sense(Key.notReady, 0x0403),
  mediumNotPresent: new Sense(Key.notReady, 0x3a00),
  trayClosed: new Sense(Key.notReady, 0x3a01),
  trayOpen: new Sense(Key.notReady, 0x3a02),
  writeError: new Sense(Key.mediumError, 0x0c00),
  unrecoveredReadError: new Sense(Key.mediumError, 0x1100),
  mediumFormatCorrupted: new Sense(Key.mediumError, 0x3100),
  internalTargetFailure: new Sense(Key.hardwareError, 0x4400),
  invalidFieldInCommandUnit: new Sense(Key.illegalRequest, 0x0e03),
  parameterListLengthError: new Sense(Key.illegalRequest, 0x1a00),
  invalidOperationCode: new Sense(Key.illegalRequest, 0x2000),
  lbaOutOfRange: new Sense(Key.illegalRequest, 0x2100),
  invalidFieldInCdb: new Sense(Key.illegalRequest, 0x2400),
  logicalUnitNotSupported: new Sense(Key.illegalRequest, 0x2500),
  invalidFieldInParameterList: new Sense(Key.illegalRequest, 0x2600),
  incompatibleFormat: new Sense(Key.illegalRequest, 0x3002),
  savingParametersNotSupported: new Sense(Key.illegalRequest, 0x3900),
  mediumRemovalPrevented: new Sense(Key.illegalRequest, 0x5302),
  illegalModeForThisTrack: new Sense(Key.illegalRequest, 0x6400),
  writeProtected: new Sense(Key.dataProtect, 0x2700),
  spaceAllocationFailed: new Sense(Key.dataProtect, 0x2707),
  miscompareDuringVerify: new Sense(Key.miscompare, 0x1d00),
} as const;

/** In the order in which they are reported: SAM-5, section 5.14, puts resets first. */
export const ATTENTIONS = {
  hardReset: new Sense(Key.unitAttention, 0x2900),
  logicalUnitReset: new Sense(Key.unitAttention, 0x2903),
  nexusLoss: new Sense(Key.unitAttention, 0x2907),
  mediumChanged: new Sense(Key.unitAttention, 0x2800),
  capacityChanged: new Sense(Key.unitAttention, 0x2a09),
} as const;

export const invalidField = (at: number) => Senses.invalidFieldInCdb.with({ field: { at, inCdb: true } });
export const invalidParameter = (at: number) =>
  Senses.invalidFieldInParameterList.with({ field: { at, inCdb: false } });

/** What a command was asking of its disk when that failed. */
export type Activity = "read" | "write" | "flush";

const BY_ERROR_CODE: Record<Exclude<DiskErrorCode, "DISK_IO">, Sense> = {
  DISK_NO_SPACE: Senses.spaceAllocationFailed,
  DISK_OUT_OF_RANGE: Senses.lbaOutOfRange,
  DISK_MISALIGNED: Senses.invalidFieldInCdb,
  DISK_READ_ONLY: Senses.writeProtected,
  DISK_BAD_BUFFERS: Senses.invalidFieldInCommandUnit,
  DISK_UNSUPPORTED: Senses.invalidOperationCode,
  DISK_CORRUPT: Senses.mediumFormatCorrupted,
  DISK_CLOSED: Senses.manualInterventionRequired,
  DISK_LOCKED: Senses.manualInterventionRequired,
  DISK_OPEN_FAILED: Senses.manualInterventionRequired,
};

export function senseOf(code: DiskErrorCode, activity: Activity): Sense {
  // A disk tells of lost writes once. Linux repeats a command after a write error, and would take the success of the
  // second flush for that of the first. It repeats none after a hardware error, or for want of space.
  if (activity === "flush" && code !== "DISK_NO_SPACE") return Senses.internalTargetFailure;
  const failedIo = activity === "read" ? Senses.unrecoveredReadError : Senses.writeError;
  return code === "DISK_IO" ? failedIo : (BY_ERROR_CODE[code] ?? failedIo);
}
