// The format of Linux's dm-log-writes, which QEMU's blklogwrites also writes. Each box starts on a sector:
//
//     | superblock | entry | data | entry | entry | data | ...
//
// An entry is followed by `sectorCount` sectors of data, unless it is a discard. A mark's text is in its own sector.
import { struct, u32le, u64le } from "@guestio/layout";

export const WRITE_LOG = {
  magic: 0x6a736677736872n,
  version: 1n,
  flags: { flush: 1, fua: 2, discard: 4, mark: 8, metadata: 16 },
  superblock: struct("log_write_super", { magic: u64le, version: u64le, entryCount: u64le, sectorSize: u32le }),
  entry: struct("log_write_entry", { sector: u64le, sectorCount: u64le, flags: u64le, textLength: u64le }),
  /**
   * Ours, after an entry that is no mark, where the others write zeroes and read nothing. New flags would not do,
   * as QEMU refuses them. `overtakenBy` counts the later entries that were logged while a flush was in flight.
   */
  extension: struct("log_write_extension", { magic: u32le, isZeroes: u32le, overtakenBy: u32le }),
  extensionMagic: 0x6f697467,
} as const;
