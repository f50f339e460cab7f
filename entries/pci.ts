export type { SavedState } from "../packages/errors/src/index.ts";
export {
  type PciBar,
  type PciCapability,
  type PciDevice,
  PciFunction,
  type PciFunctionOptions,
  type PciInterrupts,
  type PciRange,
} from "../packages/pci/src/index.ts";
