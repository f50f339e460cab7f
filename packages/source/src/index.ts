export { layersWith } from "./controls.ts";
export { diagnose } from "./diagnose.ts";
export { type ChainLink, openChain } from "./images/chain.ts";
export {
  type CreateDiskOptions,
  createDisk,
  createEmptyFile,
  findBase,
  formatOfNew,
  LAYOUT_OPTIONS,
  type NewImageOptions,
  writeEmptyImage,
} from "./images/create.ts";
export {
  type Detail,
  FORMATS,
  type FormatInfo,
  formatEntry,
  type ImageFormat,
  type LayoutOptions,
} from "./images/formats.ts";
export { atPath, type Location, locationOf } from "./images/location.ts";
export {
  agreedFormat,
  checkFormat,
  foreignFormat,
  formatByName,
  formatByQemuName,
  isSupported,
  type KnownFormat,
  qemuNameOf,
} from "./images/names.ts";
export { formatOfFile } from "./images.ts";
export { importFile } from "./import-file.ts";
export { LAYER_KINDS } from "./layer-kinds.ts";
export { escapeCommas, itemsOf, kebabCase } from "./layer-values.ts";
export { applyLayers, parseLayers } from "./layers.ts";
export { type MigratableDisk, type MigrationOptions, openForMigration, splitLayers, takesTurns } from "./migration.ts";
export type { LayerModule, ModuleArguments, SourceModule } from "./module.ts";
export { openDisk } from "./open-disk.ts";
export type { OpenDiskOptions } from "./options.ts";
export { parseSource, SOURCE_KINDS, type Source } from "./parse-source.ts";
export { formatBytes, parseSize } from "./size.ts";
