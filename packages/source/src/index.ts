export { layersWith } from "./controls.ts";
export { diagnose } from "./diagnose.ts";
export { openChain } from "./images/chain.ts";
export {
  type CreateDiskOptions,
  createDisk,
  createEmptyFile,
  formatOfNew,
  type NewImageOptions,
  writeEmptyImage,
} from "./images/create.ts";
export { type Detail, FORMATS, type FormatInfo, formatEntry, type ImageFormat } from "./images/formats.ts";
export { checkFormat, foreignFormat, formatByName, isSupported, type KnownFormat } from "./images/names.ts";
export { formatOfFile } from "./images.ts";
export { importFile } from "./import-file.ts";
export { type MigratableDisk, type MigrationOptions, openForMigration } from "./migration.ts";
export type { LayerModule, ModuleArguments, SourceModule } from "./module.ts";
export { openDisk } from "./open-disk.ts";
export type { OpenDiskOptions } from "./options.ts";
export { parseSource, type Source } from "./parse-source.ts";
export { formatBytes, parseSize } from "./size.ts";
