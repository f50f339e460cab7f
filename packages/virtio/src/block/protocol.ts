// Virtio 1.2, section 5.2.
import { field, struct, u8, u16le, u32le, u64le } from "@guestio/layout";

/** The unit of every sector number and count, whatever the block size. */
export const SECTOR_SIZE = 512;
export const SERIAL_LENGTH = 20;

export const RequestType = { read: 0, write: 1, flush: 4, getId: 8, discard: 11, writeZeroes: 13 } as const;
export const Status = { ok: 0, ioError: 1, unsupported: 2 } as const;

export const requestHeader = struct("virtio_blk_req", { type: u32le, sector: field(u64le, { offset: 8 }) });
/** Both sides move a header as 32-bit words, as a bigint is slow to make. */
export const SECTOR_WORD = requestHeader.offsetOf("sector") / 4;

export const sectorRange = struct("virtio_blk_discard_write_zeroes", { sector: u64le, sectors: u32le, flags: u32le });
export const MAY_UNMAP = 1;

export const blockConfig = struct(
  "virtio_blk_config",
  {
    capacity: u64le,
    maxSegmentSize: u32le,
    maxSegments: u32le,
    blockSize: field(u32le, { offset: 20 }),
    physicalBlockExponent: u8,
    minIoBlocks: field(u16le, { offset: 26 }),
    writeback: field(u8, { offset: 32 }),
    queues: field(u16le, { offset: 34 }),
    maxDiscardSectors: u32le,
    maxDiscardRanges: u32le,
    discardAlignment: u32le,
    maxZeroSectors: u32le,
    maxZeroRanges: u32le,
    zeroesMayUnmap: u8,
  },
  { size: 60 },
);
