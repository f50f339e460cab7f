export type { SavedState } from "../packages/errors/src/index.ts";
export {
  type ResetCause,
  ScsiCdrom,
  type ScsiCommand,
  type ScsiData,
  ScsiDisk,
  type ScsiResult,
  ScsiStatus,
  ScsiTarget,
  type ScsiUnitOptions,
  type WriteCacheMode,
} from "../packages/scsi/src/index.ts";
