import { struct, u8, u16le, u32le, u64le } from "@guestio/layout";

const common = { length: u32le, stamp: u64le, offset: u64le, time: u64le };

/**
 * What starts a block under `verify`, up to fio 3.40. We write this one. Where fio keeps a seed, `stamp` has what tells
 * one pass from another. Under a method without a checksum, the data starts in the place of `dataChecksum`.
 */
export const verifyHeader = struct("verify header", {
  magic: u16le,
  method: u16le,
  ...common,
  thread: u16le,
  sequence: u16le,
  headerChecksum: u32le,
  dataChecksum: u32le,
});

/** What fio 3.41 writes. Its version stands where the other has the low byte of the method, and has the top bit set. */
export const versionedHeader = struct("versioned verify header", {
  magic: u16le,
  version: u8,
  method: u8,
  ...common,
  sequence: u64le,
  thread: u16le,
  padding: u16le,
  headerChecksum: u32le,
  dataChecksum: u32le,
});

export const VERIFY_HEADER_SIZE = verifyHeader.size;
export const MAGIC = 0xacca;
export const VERSION = 0x81;
export const METHODS = { headerOnly: 1, crc32c: 5, crc32cIntel: 6, pattern: 17 } as const;
