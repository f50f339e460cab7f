// The parts of the kernel's <linux/fuse.h> that a mount of one regular file needs.
import { field, struct, u16le, u32le, u64le } from "@guestio/layout";

/** 7.39 allows shared mappings of a file that is not cached. The kernel uses the lower of its version and ours. */
export const VERSION = { major: 7, minor: 39 } as const;

export const Opcode = {
  forget: 2,
  getattr: 3,
  setattr: 4,
  open: 14,
  read: 15,
  write: 16,
  statfs: 17,
  release: 18,
  fsync: 20,
  init: 26,
  batchForget: 42,
  fallocate: 43,
  lseek: 46,
} as const;

export const InitFlag = {
  asyncRead: 1 << 0,
  bigWrites: 1 << 5,
  asyncDirectIo: 1 << 15,
  maxPages: 1 << 22,
  extended: 1 << 30,
} as const;
/** Bit 36 of the flags, which is in their second word. */
export const DIRECT_IO_ALLOW_MMAP = 1 << 4;

export const OpenFlag = { directIo: 1 << 0, noFlush: 1 << 5, parallelDirectWrites: 1 << 6 } as const;
export const SetattrFlag = { mode: 1 << 0, uid: 1 << 1, gid: 1 << 2, size: 1 << 3, mtime: 1 << 5 } as const;
export const FallocateMode = { keepSize: 0x1, punchHole: 0x2, zeroRange: 0x10 } as const;
export const SEEK_DATA = 3;

/** The longest read or write. It is the kernel's default limit of 256 pages. */
export const MAX_TRANSFER = 2 ** 20;

export const IN_HEADER_SIZE = 40;
/** `fuse_in_header` and then `fuse_read_in` or `fuse_write_in`, which are alike. A write's data follows. */
export const TRANSFER_HEADER_SIZE = 80;
export const InAt = { length: 0, opcode: 4, unique: 8, offset: 48, size: 56, openFlags: 72 } as const;

export const OUT_HEADER_SIZE = 16;
export const OutAt = { length: 0, error: 4, unique: 8 } as const;
/** `fuse_write_out`, which starts with the number of bytes written. */
export const WRITE_OUT_SIZE = 8;

/** Older kernels send only this much. */
export const initIn = struct("fuse_init_in", { major: u32le, minor: u32le, maxReadahead: u32le, flags: u32le });

export const initOut = struct(
  "fuse_init_out",
  {
    major: u32le,
    minor: u32le,
    maxReadahead: u32le,
    flags: u32le,
    maxBackground: u16le,
    congestionThreshold: u16le,
    maxWrite: u32le,
    maxPages: field(u16le, { offset: 28 }),
    flags2: field(u32le, { offset: 32 }),
  },
  { size: 64 },
);

/** The time for which the kernel may keep the attributes comes first, and is left at zero. */
export const attrOut = struct(
  "fuse_attr_out",
  {
    inode: field(u64le, { offset: 16 }),
    size: u64le,
    blocks: u64le,
    atime: u64le,
    mtime: u64le,
    ctime: u64le,
    mode: field(u32le, { offset: 76 }),
    links: u32le,
    uid: u32le,
    gid: u32le,
    blockSize: field(u32le, { offset: 96 }),
  },
  { size: 104 },
);

export const setattrIn = struct("fuse_setattr_in", {
  valid: u32le,
  size: field(u64le, { offset: 16 }),
  mtime: field(u64le, { offset: 40 }),
  mode: field(u32le, { offset: 68 }),
  uid: field(u32le, { offset: 76 }),
  gid: u32le,
});

export const statfsOut = struct(
  "fuse_statfs_out",
  { blocks: u64le, blockSize: field(u32le, { offset: 40 }), nameLength: u32le, fragmentSize: u32le },
  { size: 80 },
);

export const openOut = struct("fuse_open_out", { handle: u64le, flags: u32le }, { size: 16 });
/** How `fuse_fsync_in` and `fuse_release_in` start. */
export const handleIn = struct("fuse_fsync_in", { handle: u64le });
export const fallocateIn = struct("fuse_fallocate_in", { handle: u64le, offset: u64le, length: u64le, mode: u32le });
export const lseekIn = struct("fuse_lseek_in", { handle: u64le, offset: u64le, whence: u32le });
export const lseekOut = struct("fuse_lseek_out", { offset: u64le });
