export { FuseError, type FuseErrorCode } from "./errors.ts";
export { type FuseServer, type FuseServerOptions, serveFuse } from "./server.ts";
