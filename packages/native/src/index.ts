export { addonProblem, checked, systemError } from "./addon.ts";
export { BlockingIo } from "./blocking-io.ts";
export {
  type Alignment,
  allocateRange,
  type BlockDeviceGeometry,
  blockDeviceGeometry,
  directAlignment,
  discardBlocks,
  dropPageCache,
  isLockedByOther,
  punchHole,
  seekTo,
  trySetLock,
  zeroRange,
} from "./file.ts";
export { detachMount, FuseDevice, mountFuse, socketPair } from "./fuse.ts";
export { canInflate, inflateInto } from "./inflate.ts";
export { MappedFile } from "./mapped-file.ts";
export {
  closeMemoryFile,
  copyBytes,
  createMemoryFile,
  fillBytes,
  hostAddressOf,
  isSealedAgainstShrinking,
  mapFileOver,
  mappingGranule,
  mapZeroesOver,
} from "./memory.ts";
export { librbdProblem, type RbdCalls, RbdConnection, RbdOperation, type RbdRequest } from "./rbd.ts";
export { type IoVector, MAX_VECTORS, Ring } from "./ring.ts";
export {
  acceptFrom,
  clearEventFd,
  closeDescriptor,
  connectTo,
  createEventFd,
  hasHungUp,
  listenAt,
  MAX_DESCRIPTORS,
  makeNonBlocking,
  receiveFrom,
  sendDatagram,
  sendTo,
  signalEventFd,
} from "./socket.ts";
export { StreamSocket } from "./stream.ts";
export { adviseAccess, type CpuUsage, MAX_CPUS, pinThread, threadUsage } from "./thread.ts";
export { type DescriptorWatch, READABLE, WRITABLE, watchDescriptor } from "./watch.ts";
export { openSslXts, type XtsCipher, type XtsSettings } from "./xts.ts";
