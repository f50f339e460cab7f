export { type NbdClientOptions, openNbd, openNbdOver } from "./client/open.ts";
export { NbdError, type NbdErrorCode } from "./errors.ts";
export { serveNbdOver } from "./server/connection.ts";
export { listenPrivately } from "./server/listen-privately.ts";
export { type NbdServer, type NbdServerOptions, serveNbd } from "./server/server.ts";
export type { NbdTlsOptions } from "./tls/server.ts";
export type { PieceList } from "./transport/pieces.ts";
export type { Transport } from "./transport/transport.ts";
