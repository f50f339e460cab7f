export {
  type NbdClientOptions,
  NbdError,
  type NbdErrorCode,
  type NbdServer,
  type NbdServerOptions,
  type NbdTlsOptions,
  openNbd,
  serveNbd,
} from "../packages/nbd/src/index.ts";
