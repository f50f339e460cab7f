export { readServiceConfig } from "./config.ts";
export { connectService } from "./control/client.ts";
export { COPIES } from "./controlled-disk.ts";
export type { CopyStatus } from "./copies/copy.ts";
export { Copy } from "./copies/copy.ts";
export { ServiceError, type ServiceErrorCode } from "./errors.ts";
export { socketForExport, unusedSockets } from "./exports/activation.ts";
export { hasExport } from "./exports/kinds.ts";
export type { FileStatus, FileSystem } from "./files/file-system.ts";
export { openImage } from "./files/images.ts";
export { LiveDisk } from "./live/live-disk.ts";
export type {
  BackupOptions,
  CopyChoice,
  CopyOptions,
  DiskChoice,
  DiskStatus,
  ExportStatus,
  MoveOptions,
  Operations,
  ServiceStatus,
  SnapshotOptions,
} from "./operations.ts";
export type { ServedDisk } from "./served-disk.ts";
export { Server, type ServiceOptions } from "./server.ts";
export { control, type Service, startService } from "./service.ts";
export { DISK_FIELDS, type DiskSettings } from "./settings.ts";
