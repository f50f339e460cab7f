export { download, lacksRanges } from "./http/download.ts";
export { type HttpDisk, type HttpOptions, httpDisk } from "./http/http.ts";
export type { DiskHealth } from "./rbd/health.ts";
export { loadRbd } from "./rbd/load.ts";
export { parseRbdName, type RbdName } from "./rbd/name.ts";
export type { RbdDisk } from "./rbd/rbd.ts";
