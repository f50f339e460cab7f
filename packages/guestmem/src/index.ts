export { allocateAligned } from "./aligned.ts";
export type {
  BackedRange,
  Backing,
  LockPurpose,
  MappedBacking,
  MemorySource,
  PageAccess,
  UnmappedBacking,
} from "./backing.ts";
export { BounceBuffer } from "./bounce-buffer.ts";
export { BouncePool, type BouncePoolOptions } from "./bounce-pool.ts";
export type { MemoryReader, MemoryWriter } from "./cursors.ts";
export { MemoryError, type MemoryErrorCode, type MemoryOperation } from "./errors.ts";
export {
  backedRuns,
  GuestMemory,
  type LockedMemory,
  type LockOptions,
  type MemoryRegion,
  type SubrangeOptions,
  type WrapOptions,
} from "./guest-memory.ts";
export type { LockedRange } from "./locked-range.ts";
export { PAGE_SIZE } from "./page.ts";
export { PagedRange, type Run } from "./paged-range.ts";
export { PlainAccess } from "./plain-access.ts";
export type { GuestMemoryHandle } from "./regions/handle.ts";
export { NOT_WRITABLE, RequestBuffers, type RequestBuffersOptions, WRITABLE } from "./request-buffers.ts";
export { ReusableLock } from "./reusable-lock.ts";
export { isPowerOfTwo, roundDown, roundUp } from "./rounding.ts";
export { firstAbove } from "./search.ts";
export { type MapOptions, type Piece, SharedMemory } from "./shared-memory.ts";
export type { WriteLog } from "./writes/observers.ts";
