// Virtio 1.2, section 5.6.
import { bytes, struct, u8, u16le, u32le } from "@guestio/layout";

/** Section 5.6.2. */
export const CONTROL_QUEUE = 0;
export const EVENT_QUEUE = 1;
export const FIRST_REQUEST_QUEUE = 2;

/** Section 5.6.4. */
export const scsiConfig = struct("virtio_scsi_config", {
  requestQueues: u32le,
  maxSegments: u32le,
  maxSectors: u32le,
  commandsPerLun: u32le,
  eventSize: u32le,
  senseSize: u32le,
  cdbSize: u32le,
  maxChannel: u16le,
  maxTarget: u16le,
  maxLun: u32le,
});
export const DEFAULT_SENSE_SIZE = 96;
export const DEFAULT_CDB_SIZE = 32;

/** Section 5.6.6.1. A request starts with the LUN, the tag and three bytes of attributes. */
export const CDB_OFFSET = 19;
/** The sense data follows. */
export const responseHeader = struct("virtio_scsi_cmd_resp", {
  senseLength: u32le,
  residual: u32le,
  statusQualifier: u16le,
  status: u8,
  response: u8,
});

export const Response = {
  ok: 0,
  overrun: 1,
  badTarget: 3,
  busy: 5,
  failure: 9,
  functionSucceeded: 10,
  functionRejected: 11,
  incorrectLun: 12,
} as const;

/** Section 5.6.6.3. */
export const scsiEvent = struct("virtio_scsi_event", { event: u32le, address: bytes(8), reason: u32le });

/** What `lunAt` gives for an address that is not one of our only target's. */
export const BAD_TARGET = -1;
/** The address is that of our target, or of the REPORT LUNS well-known unit, but no unit of ours could have it. */
const NO_UNIT = 0x4000;

/** Section 5.6.6.1: the eight bytes of an address, as two little-endian words. */
export function lunAt(low: number, high: number): number {
  if (low === 0x01c1 && high === 0) return NO_UNIT;
  // The first byte is 1, and the second is the target.
  if ((low & 0xffff) !== 1) return BAD_TARGET;
  const method = (low >>> 16) & 0xff;
  // SAM-5, section 4.7: the peripheral device method on bus 0, or the flat space method.
  if (high !== 0 || (method !== 0 && method >> 6 !== 1)) return NO_UNIT;
  return ((method & 0x3f) << 8) | (low >>> 24);
}

/** As REPORT LUNS has it. Linux takes both bytes for the LUN, so another method would name another unit. */
export const addressOf = (lun: number) => Uint8Array.of(1, 0, 0, lun, 0, 0, 0, 0);
