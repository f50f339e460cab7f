import { once } from "node:events";
import { type AddressInfo, createServer, type Server, type Socket } from "node:net";
import { resolve } from "node:path";
import { checkNumbers, Disk } from "@guestio/disk";
import { checkOptions, invalidArgument, messageOf } from "@guestio/errors";
import { type Address, isLocal, MAX_SOCKET_PATH, tcpAddress, unixAddress } from "../address.ts";
import { NbdError } from "../errors.ts";
import type { NbdTlsOptions } from "../tls/server.ts";
import { channelOver } from "../transport/choose.ts";
import { formatUri } from "../uri.ts";
import { ServerConnection } from "./connection.ts";
import { Export } from "./export.ts";
import { listenPrivately } from "./listen-privately.ts";
import { RequestMemory, ServerMemory } from "./request-memory.ts";

export interface NbdServerOptions {
  /** The path of a Unix socket to make, which only its owner can use. Give this or `port`. */
  readonly socket?: string;
  /** A TCP port, or 0 for any that is free. */
  readonly port?: number;
  /** The default is 127.0.0.1. Without `tls`, whoever can reach the port can use the disks. */
  readonly host?: string;
  /** A descriptor that listens at that address already, as from systemd. It is closed with the server, and its file stays. */
  readonly listener?: number | undefined;
  /** With this, clients must use TLS. */
  readonly tls?: NbdTlsOptions | undefined;
  /** Told why a client was dropped, of a disk's errors, and of an address that is open to all. The default is silence. */
  readonly log?: (line: string) => void;
}

export interface NbdServer extends AsyncDisposable {
  /** The NBD URI of the first export. */
  readonly uri: string;
  /** Bytes of clients' writes that were copied on their way from the socket, so far. The disks count their own copies. */
  readonly bytesBounced: number;
  /** How many clients are connected. */
  readonly clients: number;
  /** Answers the requests in flight, hangs up and removes the socket. The disks stay open, and are not flushed. */
  close(): Promise<void>;
}

const MAX_CONNECTIONS = 256;
/** With those that are closed, and whose requests a disk still holds. */
const MAX_UNFINISHED = 1024;
/** Frees the place of a client whose machine is gone. */
const KEEP_ALIVE_MS = 60_000;

/** Serves one disk as the default export, or several by name. Resolves once clients can connect. */
export async function serveNbd(
  disks: Disk | Readonly<Record<string, Disk>>,
  options: NbdServerOptions,
): Promise<NbdServer> {
  checkOptions("serveNbd", options, ["socket", "port", "host", "listener", "tls", "log"]);
  const { log = () => {} } = options;
  if (typeof log !== "function") throw invalidArgument("serveNbd: log must be a function");
  checkNumbers("serveNbd", "a whole number from 0 on", { listener: options.listener });
  const named = Object.entries(disks instanceof Disk ? { "": disks } : (disks ?? {}));
  const exports = named.map(([name, disk]) => new Export(name, disk));
  if (!exports[0]) throw invalidArgument("serveNbd: there is no disk to serve");
  const secure = options.tls === undefined ? undefined : (await import("../tls/server.ts")).serverTls(options.tls);

  const connections = new Set<ServerConnection>();
  const copies = { bytesBounced: 0 };
  const memory = new ServerMemory(MAX_CONNECTIONS, () => {
    for (const connection of connections) connection.dropIfStalled();
  });
  let clients = 0;
  const accept = (socket: Socket) => {
    const client = `NBD client ${++clients}${socket.remoteAddress ? ` (${socket.remoteAddress})` : ""}`;
    const obstacle = makeRoom(connections);
    if (obstacle) {
      log(`${client}: refused, as ${obstacle}`);
      socket.destroy();
      return;
    }
    const connection = new ServerConnection(
      channelOver(socket, secure),
      exports,
      new RequestMemory(memory),
      copies,
      (line) => log(`${client}: ${line}`),
    );
    connections.add(connection);
    void connection.finished.then(() => connections.delete(connection));
  };

  // Half open, because a client that has sent its last request is still owed replies.
  const settings = { allowHalfOpen: true, noDelay: true, keepAlive: true, keepAliveInitialDelay: KEEP_ALIVE_MS };
  const server = createServer({ ...settings, pauseOnConnect: true }, accept);
  const address = await listen(server, addressIn(options), options.listener);
  server.on("error", (error) => log(`cannot accept an NBD client: ${error.message}`));
  const uri = formatUri({ address, exportName: exports[0].name, tls: secure && {} });
  if (!secure && !isLocal(address)) log(`warning: ${uri} has no TLS, so whoever can reach it can use its disks`);

  let closed: Promise<void> | undefined;
  const close = () => {
    if (!closed) server.close();
    closed ??= Promise.all([...connections].map((connection) => connection.drain())).then(() => {});
    return closed;
  };
  return {
    uri,
    get bytesBounced() {
      return copies.bytesBounced;
    },
    get clients() {
      return [...connections].filter((connection) => !connection.isClosed).length;
    },
    close,
    [Symbol.asyncDispose]: close,
  };
}

/** Clients that have left, or that connect and say nothing, cannot keep others out. Gives the reason if there is no room. */
function makeRoom(connections: ReadonlySet<ServerConnection>): string | undefined {
  if (connections.size >= MAX_UNFINISHED) return `the disk has not finished the requests of ${MAX_UNFINISHED} clients`;
  const open = [...connections].filter((connection) => !connection.isClosed);
  if (open.length < MAX_CONNECTIONS) return undefined;
  const leaver = open.find((connection) => connection.hasLeft);
  const idler = open.find((connection) => connection.isInHandshake);
  if (leaver) leaver.drop("the server is full and it has hung up");
  else if (idler) idler.drop("the server is full and it is still in its handshake");
  else return `there are ${MAX_CONNECTIONS} already`;
  return undefined;
}

function addressIn({ socket, port, host }: NbdServerOptions): Address {
  if (socket !== undefined && port === undefined && host === undefined) return unixAddress(socket);
  if (socket === undefined && port !== undefined) return tcpAddress(host ?? "127.0.0.1", port);
  throw invalidArgument("serveNbd: give either a socket, or a port and perhaps a host");
}

/** Gives the address as a client needs it: with the port that was picked, or a path that works from any folder. */
async function listen(server: Server, address: Address, fd: number | undefined): Promise<Address> {
  try {
    if ("path" in address) {
      if (fd === undefined) listenPrivately(server, address.path);
      else server.listen({ fd });
      await once(server, "listening");
      return { path: absoluteIfItFits(address.path) };
    }
    await once(server.listen(fd === undefined ? address : { fd }), "listening");
    const bound = server.address() as AddressInfo;
    return { host: bound.address, port: bound.port };
  } catch (cause) {
    throw new NbdError("NBD_LISTEN_FAILED", `cannot serve NBD: ${messageOf(cause)}`, { cause });
  }
}

function absoluteIfItFits(path: string): string {
  return Buffer.byteLength(resolve(path)) <= MAX_SOCKET_PATH ? resolve(path) : path;
}
