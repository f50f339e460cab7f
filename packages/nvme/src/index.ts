// Sections in this package are those of the NVM Express Base Specification 1.4.
export { NvmeController, type NvmeControllerOptions } from "./controller.ts";
export { NvmeError, type NvmeErrorCode } from "./errors.ts";
