export { convertImage } from "./convert.ts";
export { checkImage, describeImage, type ImageInfo } from "./inspect.ts";
