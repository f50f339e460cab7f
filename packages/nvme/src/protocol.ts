// The numbers of NVMe 1.4 that several files need, and the limits that this controller states.
import { PAGE_SIZE } from "@guestio/guestmem";

/** Section 3.1.2. */
export const VERSION = 0x1_04_00;
/** Section 6.1.2. */
export const ALL_NAMESPACES = 0xffff_ffff;
/** Sections 4.2 and 4.6, as powers of two. */
export const COMMAND_SHIFT = 6;
export const COMPLETION_SHIFT = 4;

/** These are the IDs of QEMU's controller. Drivers go by the class code. */
export const VENDOR_ID = 0x1b36;
export const DEVICE_ID = 0x0010;
export const SUBSYSTEM_VENDOR_ID = 0x1af4;

/** CAP.MQES. With the number of queues, it bounds the commands that a guest can have in flight. */
export const MAX_QUEUE_SIZE = 1024;
/** MDTS, as a power of two of pages. */
export const MAX_TRANSFER_SHIFT = 10;
export const MAX_TRANSFER = PAGE_SIZE * 2 ** MAX_TRANSFER_SHIFT;

/** Section 5. */
export const AdminOpcode = {
  deleteSubmissionQueue: 0x00,
  createSubmissionQueue: 0x01,
  getLogPage: 0x02,
  deleteCompletionQueue: 0x04,
  createCompletionQueue: 0x05,
  identify: 0x06,
  abort: 0x08,
  setFeatures: 0x09,
  getFeatures: 0x0a,
  asyncEventRequest: 0x0c,
} as const;

/** Section 6. */
export const IoOpcode = { flush: 0x00, write: 0x01, read: 0x02, writeZeroes: 0x08, datasetManagement: 0x09 } as const;

/** Section 5.14.1. */
export const LogId = { errors: 1, health: 2, firmware: 3, changedNamespaces: 4, effects: 5 } as const;

/** Section 4.6.1. The high byte is the status code type, and the low one the code. */
export const Status = {
  success: 0x000,
  invalidOpcode: 0x001,
  invalidField: 0x002,
  dataTransferError: 0x004,
  internalError: 0x006,
  abortRequested: 0x007,
  invalidNamespace: 0x00b,
  commandSequenceError: 0x00c,
  invalidPrpOffset: 0x013,
  writeProtected: 0x020,
  lbaOutOfRange: 0x080,
  capacityExceeded: 0x081,
  namespaceNotReady: 0x082,
  invalidCompletionQueue: 0x100,
  invalidQueueId: 0x101,
  invalidQueueSize: 0x102,
  eventLimitExceeded: 0x105,
  invalidVector: 0x108,
  invalidLogPage: 0x109,
  invalidQueueDeletion: 0x10c,
  featureNotSaveable: 0x10d,
  featureNotPerNamespace: 0x10f,
  writeFault: 0x280,
  unrecoveredReadError: 0x281,
  accessDenied: 0x286,
} as const;

/** Section 4.6.1: two more bits of the status field. The first says that the error log has an entry. */
export const MORE = 0x2000;
export const DO_NOT_RETRY = 0x4000;
