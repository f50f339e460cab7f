export type { DiskCounters } from "./accounting.ts";
export type {
  CompletionBackend,
  DiscardRequest,
  DiskBackend,
  DiskFeature,
  DiskGeometry,
  DiskOrigin,
  DiskRequest,
  Extent,
  ExtentsRequest,
  FlushRequest,
  ReadRequest,
  ResizeRequest,
  WriteRequest,
  WriteZeroesRequest,
} from "./backend.ts";
export { checkEngineName, uringProblem } from "./backends/file/engines/choose-engine.ts";
export { ENGINE_NAMES, type EngineName } from "./backends/file/engines/engine.ts";
export { FileDisk, type FileOptions, openFile } from "./backends/file/file.ts";
export { openFailure } from "./backends/file/host-file.ts";
export { nullDisk } from "./backends/null.ts";
export { type MemoryDiskOptions, ramDisk } from "./backends/ram.ts";
export { BitmapSet, type BitmapStorage, type NamedBitmap } from "./bitmaps/bitmap-set.ts";
export { copyDirtyBitmaps } from "./bitmaps/copy.ts";
export {
  DirtyBitmap,
  type DirtyBitmapOptions,
  type DirtyRange,
  isGranularity,
  MAX_BITMAP_BITS,
} from "./bitmaps/dirty-bitmap.ts";
export type {
  AddBitmapOptions,
  DirtyBitmapInfo,
  DirtyBitmaps,
} from "./bitmaps/dirty-bitmaps.ts";
export { bitmapWindow } from "./bitmaps/window.ts";
export { coalesce } from "./coalesce.ts";
export { type Completion, Finally, follow, promiseOf } from "./completion.ts";
export {
  Disk,
  dirtyBitmapsOf,
  forward,
  originsOf,
  type ResizeDiskOptions,
  separateFlushOf,
  sharedFlushOf,
  stackOf,
  type WriteOptions,
  type WriteZeroesOptions,
} from "./disk.ts";
export { DiskError, type DiskErrorCode, toDiskError } from "./errors.ts";
export { pushRun, runLimitOf } from "./extents.ts";
export { forwardAll } from "./forward-all.ts";
export { checkRange, isMultiple, roundDown, roundUp } from "./geometry.ts";
export { withGetters } from "./getters.ts";
export { InFlight } from "./in-flight.ts";
export {
  backendOver,
  checkChoice,
  checkFlags,
  checkLayer,
  checkNumbers,
  checkOperations,
  checkSectors,
  type DiskOperation,
  extentsFrom,
  featuresOf,
  fileLengthOf,
  type LayerChanges,
  type LayerOptions,
  lengthOf,
  OPERATIONS,
} from "./layer.ts";
export { Mutex } from "./mutex.ts";
export { allParts, eachInFlight, inParts } from "./parts.ts";
export { RangeLock, type RangeLockMode } from "./range-lock.ts";
export { RangeMap, type Span } from "./range-map.ts";
export { movedTo, partOf, type RangeRequest } from "./range-request.ts";
export { RequestRecord } from "./request-record.ts";
export { dataRunsOf, runsWhere } from "./runs.ts";
export { withSectorSize } from "./sector-size.ts";
export { type SeededRandom, seededRandom, sfc32 } from "./seeded-random.ts";
export { SharedFlush } from "./shared-flush.ts";
export { syncFolderOf } from "./sync-folder.ts";
export { batchTime, soon, startTurn, yieldIfDue } from "./turn.ts";
