// The numbers and structures of https://github.com/NetworkBlockDevice/nbd/blob/master/doc/proto.md that we use.
import { invalidArgument } from "@guestio/errors";
import { struct, u16be, u32be, u64be } from "@guestio/layout";

export const Magic = {
  /** "NBDMAGIC" */
  greeting: 0x4e42444d41474943n,
  /** "IHAVEOPT" */
  option: 0x49484156454f5054n,
  oldstyle: 0x00420281861253n,
  optionReply: 0x3e889045565a9n,
  request: 0x25609513,
  simpleReply: 0x67446698,
  chunk: 0x668e33ef,
} as const;

export const HandshakeFlag = { fixedNewstyle: 1, noZeroes: 2 } as const;

export const Option = {
  exportName: 1,
  abort: 2,
  list: 3,
  startTls: 5,
  info: 6,
  go: 7,
  structuredReply: 8,
  listMetaContext: 9,
  setMetaContext: 10,
} as const;

const OPTION_ERROR = 2 ** 31;
export const isOptionError = (reply: number): boolean => reply >= OPTION_ERROR;

export const OptionReply = {
  ack: 1,
  server: 2,
  info: 3,
  metaContext: 4,
  unsupported: OPTION_ERROR + 1,
  forbidden: OPTION_ERROR + 2,
  invalid: OPTION_ERROR + 3,
  tlsRequired: OPTION_ERROR + 5,
  unknownExport: OPTION_ERROR + 6,
  shutdown: OPTION_ERROR + 7,
} as const;

export const Info = { export: 0, name: 1, blockSize: 3 } as const;

export const ExportFlag = {
  hasFlags: 1 << 0,
  readOnly: 1 << 1,
  flush: 1 << 2,
  fua: 1 << 3,
  trim: 1 << 5,
  writeZeroes: 1 << 6,
  dontFragment: 1 << 7,
  multipleConnections: 1 << 8,
} as const;

export const Command = { read: 0, write: 1, disconnect: 2, flush: 3, trim: 4, writeZeroes: 6, blockStatus: 7 } as const;
export const CommandFlag = { fua: 1, noHole: 2, dontFragment: 4, oneExtent: 8 } as const;

const CHUNK_ERROR = 2 ** 15;
export const isErrorChunk = (type: number): boolean => type >= CHUNK_ERROR;
export const Chunk = { none: 0, data: 1, hole: 2, blockStatus: 5, error: CHUNK_ERROR + 1 } as const;
export const LAST_CHUNK = 1;

export const ALLOCATION_CONTEXT = "base:allocation";
export const ExtentFlag = { hole: 1, zero: 2 } as const;
/** From QEMU's docs/interop/nbd: the bitmap's name follows. */
export const BITMAP_CONTEXT_PREFIX = "qemu:dirty-bitmap:";
export const DIRTY_EXTENT = 1;

export const Errno = {
  EPERM: 1,
  EIO: 5,
  ENOMEM: 12,
  EINVAL: 22,
  ENOSPC: 28,
  EOVERFLOW: 75,
  ENOTSUP: 95,
  ESHUTDOWN: 108,
} as const;

/** The longest read or write that the specification asks every server to take. */
export const MAX_PAYLOAD = 32 * 2 ** 20;
export const MAX_STRING_LENGTH = 4096;
/** Our own bound, on an option, its reply or an error chunk. */
export const MAX_OPTION_LENGTH = 65536;
/** The zeroes after the reply to `exportName`, unless both sides agree to leave them out. */
export const LEGACY_PADDING = 124;

export const greeting = struct("NBD greeting", { magic: u64be, style: u64be });
export const optionHeader = struct("NBD option", { magic: u64be, option: u32be, length: u32be });
export const optionReplyHeader = struct("NBD option reply", {
  magic: u64be,
  option: u32be,
  type: u32be,
  length: u32be,
});
export const exportSummary = struct("NBD export", { size: u64be, flags: u16be });
export const blockSizes = struct("NBD block sizes", { minimum: u32be, preferred: u32be, maximum: u32be });

// Every request has the headers below. They are read and written in place, which makes no object and no BigInt.
export const HeaderSize = { request: 28, simpleReply: 16, chunk: 20, dataChunk: 28 } as const;
export const RequestAt = { magic: 0, flags: 4, command: 6, cookie: 8, offset: 16, length: 24 } as const;
/** A chunk has its magic and cookie in the same places as a simple reply. */
export const ReplyAt = { magic: 0, error: 4, cookie: 8 } as const;
/** A chunk of data starts with an offset, which its `length` counts too. */
export const ChunkAt = { flags: 4, type: 6, length: 16, offset: 20 } as const;

/** A 64-bit field. One above 2^53 is rounded, so it must then fail a range check. */
export const getU64 = (view: DataView, at: number): number => view.getUint32(at) * 2 ** 32 + view.getUint32(at + 4);

export function setU64(view: DataView, at: number, value: number): void {
  // A store drops the fraction and keeps the low 32 bits.
  view.setUint32(at, value / 2 ** 32);
  view.setUint32(at + 4, value);
}

export const holeChunk = struct("NBD hole", { offset: u64be, length: u32be });
export const extentDescriptor = struct("NBD extent", { length: u32be, flags: u32be });

export function checkExportName(name: string): void {
  if (Buffer.byteLength(name) <= MAX_STRING_LENGTH && !name.includes("\0")) return;
  throw invalidArgument(`an export's name may have ${MAX_STRING_LENGTH} bytes, and no NUL`);
}
