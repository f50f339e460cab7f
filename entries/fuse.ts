export {
  FuseError,
  type FuseErrorCode,
  type FuseServer,
  type FuseServerOptions,
  serveFuse,
} from "../packages/fuse/src/index.ts";
