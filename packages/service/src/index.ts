export { parseTcpEndpoint } from "./exports/endpoint.ts";
export { ServedDisk } from "./served-disk.ts";
export { DISK_FIELDS, type DiskSettings } from "./settings.ts";
export { type Watched, watch } from "./watch/watch.ts";
