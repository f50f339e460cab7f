export { ScsiCdrom } from "./cdrom/cdrom.ts";
export { ScsiDisk } from "./disk/disk.ts";
export type { WriteCacheMode } from "./disk/write-cache.ts";
export type { ResetCause } from "./logical-unit.ts";
export { ScsiTarget } from "./target.ts";
export { type ScsiCommand, type ScsiData, type ScsiResult, ScsiStatus } from "./task.ts";
export type { ScsiUnitOptions } from "./unit.ts";
