export { type BuiltMemory, buildMemory } from "./builders/build-memory.ts";
export { buildBuffers, buildRange } from "./builders/build-range.ts";
export { type BuiltRing, buildRing } from "./builders/build-ring.ts";
export {
  checkDisk,
  type DiskCheck,
  type DiskCheckOptions,
  type DiskSetup,
  diskChecks,
} from "./conformance/check-disk.ts";
export { violation } from "./conformance/failure.ts";
export {
  type BackingKind,
  type ChainDescription,
  lengthOfRanges,
  type MemoryLayout,
  type RangeDescription,
  type RegionDescription,
  type RequestDescription,
  type RequestSequence,
  type RingDamage,
  type RingDescription,
} from "./descriptions.ts";
export { expectBytes, expectError, expectOutcome, expectSame } from "./expectations.ts";
export { mostly, nearEdges, plain, rarely, upTo } from "./generators/choices.ts";
export { type LayoutConstraints, memoryLayouts } from "./generators/layouts.ts";
export { pagedRanges, type RangeConstraints, rangeLists } from "./generators/ranges.ts";
export { diskRequests, layoutsForRequests, type RequestConstraints, requestSequences } from "./generators/requests.ts";
export {
  type ChainConstraints,
  descriptorChains,
  hostileRings,
  type RingConstraints,
} from "./generators/virtqueues.ts";
export { DiskModel, type DiskModelOptions } from "./models/disk-model.ts";
export { type MemoryFault, MemoryModel } from "./models/memory-model.ts";
export { addressesOf, runsOf } from "./models/range-model.ts";
export { noise } from "./noise.ts";
export { checkRequests, RequestChecker } from "./request-checker.ts";
