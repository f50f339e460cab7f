export { type HttpDisk, type HttpOptions, httpDisk } from "./http/http.ts";
