export type {
  DiscardRequest,
  DiskBackend,
  DiskFeature,
  DiskGeometry,
  DiskRequest,
  Extent,
  ExtentsRequest,
  FlushRequest,
  ReadRequest,
  ResizeRequest,
  WriteRequest,
  WriteZeroesRequest,
} from "./backend.ts";
export { checkEngineName, uringProblem } from "./backends/file/choose-engine.ts";
export type { EngineName } from "./backends/file/engine.ts";
export { FileDisk, type FileOptions, openFile } from "./backends/file/file.ts";
export { openFailure } from "./backends/file/host-file.ts";
export { type HttpDisk, type HttpOptions, httpDisk } from "./backends/http/http.ts";
export { nullDisk } from "./backends/null.ts";
export { type MemoryDiskOptions, ramDisk } from "./backends/ram.ts";
export { type Completion, follow, promiseOf, START, type StartsTransfers } from "./completion.ts";
export type { DiskCounters } from "./counters.ts";
export { Disk, startRequest, type WriteOptions, type WriteZeroesOptions } from "./disk.ts";
export { eachInFlight } from "./each-in-flight.ts";
export { DiskError, type DiskErrorCode, toDiskError } from "./errors.ts";
export type { CheckReport } from "./formats/check-report.ts";
export { describeQcow2, describeVhd, type Qcow2Info, type VhdInfo } from "./formats/describe.ts";
export { type ForeignFormat, probeFormats } from "./formats/detect.ts";
export { checkImageSize } from "./formats/image-size.ts";
export { checkQcow2 } from "./formats/qcow2/check.ts";
export { type CreateQcow2Options, createQcow2 } from "./formats/qcow2/create.ts";
export type { BackingReference } from "./formats/qcow2/header.ts";
export { openQcow2, type Qcow2Options } from "./formats/qcow2/qcow2.ts";
export { checkVhd } from "./formats/vhd/check.ts";
export { type CreateVhdOptions, createVhd } from "./formats/vhd/create.ts";
export { openVhd, type VhdOptions } from "./formats/vhd/vhd.ts";
export { checkRange, isMultiple, roundDown, roundUp } from "./geometry.ts";
export { type CryptOptions, crypt } from "./layers/crypt/crypt.ts";
export { type DelayOptions, delay } from "./layers/delay.ts";
export { type FaultsOptions, type FaultyDisk, faults } from "./layers/faults/faults.ts";
export type { FaultKind, FaultRule } from "./layers/faults/rule.ts";
export { LATENCY_PARAMETERS, type Latency } from "./layers/latency.ts";
export { backendOver, type DiskOperation, fileLengthOf, type LayerOptions } from "./layers/layer.ts";
export { type FileOverlayOptions, fileOverlay } from "./layers/overlay/file-overlay.ts";
export { type OverlayDisk, overlay } from "./layers/overlay/overlay.ts";
export { type PartitionOptions, partition } from "./layers/partition/partition.ts";
export { readOnlyView } from "./layers/read-only.ts";
export { withSectorSize } from "./layers/sector-size.ts";
export { type SliceOptions, slice } from "./layers/slice.ts";
export { type StripeOptions, stripe } from "./layers/stripe.ts";
export { type ThrottleOptions, throttle } from "./layers/throttle.ts";
export { type VolatileDisk, type VolatileOptions, volatile } from "./layers/volatile/volatile.ts";
export { allParts, inParts } from "./parts.ts";
export { RangeLock } from "./range-lock.ts";
export { type SeededRandom, seededRandom } from "./seeded-random.ts";
export { yieldIfDue } from "./turn.ts";
