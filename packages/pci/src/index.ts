export { isNaturalAccess, laneOf, withLane } from "./access.ts";
export type { PciCapability } from "./config-space.ts";
export type { PciBar, PciDevice, PciInterrupts, PciRange } from "./device.ts";
export { PciFunction, type PciFunctionOptions } from "./function.ts";
