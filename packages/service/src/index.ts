export { unusedSockets } from "./exports/activation.ts";
export { parseTcpEndpoint } from "./exports/endpoint.ts";
export { hasExport } from "./exports/kinds.ts";
export { ServedDisk } from "./served-disk.ts";
export { DISK_FIELDS, type DiskSettings } from "./settings.ts";
export { type Watched, watch } from "./watch/watch.ts";
