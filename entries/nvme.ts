export type { SavedState } from "../packages/errors/src/index.ts";
export {
  NvmeController,
  type NvmeControllerOptions,
  NvmeError,
  type NvmeErrorCode,
} from "../packages/nvme/src/index.ts";
