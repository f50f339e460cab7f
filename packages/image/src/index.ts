export { type CommitOptions, commitImage } from "./commit.ts";
export { type CompareOptions, type Comparison, compareImages } from "./compare.ts";
export { type Converted, type ConvertOptions, convertImage } from "./convert/convert.ts";
export { COMPRESSIONS } from "./convert/packing.ts";
export { checkImage, describeChain, describeImage, type ImageInfo } from "./inspect.ts";
export { type MapEntry, mapImage } from "./map.ts";
export { type RebaseOptions, rebaseImage } from "./rebase.ts";
export { type ResizeOptions, resizeImage } from "./resize.ts";
export { type ReadOptions, type TaskOptions, tidyingAfter } from "./task.ts";
