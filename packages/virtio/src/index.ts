export { type QueueOptions, VirtioBlkDevice, type VirtioBlkOptions } from "./block/device.ts";
export { BlockDriver, DRIVER_FEATURES, DRIVER_MEMORY_SIZE, DRIVER_QUEUE } from "./block/driver.ts";
export { BlockModel } from "./block/model.ts";
export { blockSettings } from "./block/settings.ts";
export { VirtioError, type VirtioErrorCode } from "./errors.ts";
export { VirtioFeature } from "./features.ts";
export type { Chain } from "./queue/chain.ts";
export type { Segment } from "./queue/descriptor.ts";
export { DeviceQueue, type DeviceQueueOptions } from "./queue/device-queue.ts";
export { type ChainOffer, DriverQueue } from "./queue/driver-queue.ts";
export { Journal } from "./queue/journal.ts";
export { layOutQueue, type QueueLayout } from "./queue/layout.ts";
export type { UsedChain } from "./queue/ring.ts";
export { VirtioScsiDevice, type VirtioScsiOptions } from "./scsi/device.ts";
export type { QueueHandler, QueueSignals, VirtioDevice } from "./transport/device.ts";
export { VirtioMmio, type VirtioMmioOptions } from "./transport/mmio.ts";
export { VirtioPci, type VirtioPciOptions } from "./transport/pci.ts";
export type { VirtioTransport } from "./transport/transport.ts";
export { connectVhostUser, type VhostUserClientOptions } from "./vhost-user/client.ts";
export type { HandOver } from "./vhost-user/hand-over.ts";
export {
  serveVhostUser,
  serveVhostUserScsi,
  type VhostUserScsiOptions,
  type VhostUserServer,
  type VhostUserServerOptions,
} from "./vhost-user/server.ts";
