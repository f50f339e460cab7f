export { download, lacksRanges } from "./http/download.ts";
export { type HttpDisk, type HttpOptions, httpDisk } from "./http/http.ts";
