export { isNaturalAccess, laneOf, withLane } from "./access.ts";
export type { PciCapability } from "./config-space.ts";
export {
  checkCallbacks,
  checkInterrupts,
  type PciBar,
  type PciDevice,
  type PciInterrupts,
  type PciRange,
} from "./device.ts";
export { PciFunction, type PciFunctionOptions } from "./function.ts";
