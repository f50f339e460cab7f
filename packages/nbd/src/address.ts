import { invalidArgument } from "@guestio/errors";

/** Where a server listens, as `node:net` takes it. */
export type Address = { readonly path: string } | { readonly host: string; readonly port: number };

/** `sun_path` holds 108 bytes with its NUL. Node cuts a longer path short without a word. */
export const MAX_SOCKET_PATH = 107;

export function unixAddress(path: string): Address {
  if (typeof path !== "string" || path === "") throw invalidArgument("a socket needs a path");
  const length = Buffer.byteLength(path);
  if (length > MAX_SOCKET_PATH) {
    throw invalidArgument(`${path}: a socket's path may have ${MAX_SOCKET_PATH} bytes, and this has ${length}`);
  }
  // Node takes a path that looks like a number for a port.
  return { path: Number.isNaN(Number(path)) ? path : `./${path}` };
}

export function tcpAddress(host: string, port: number): Address {
  if (typeof host !== "string" || host === "") throw invalidArgument("a host needs a name or an address");
  if (!Number.isInteger(port) || port < 0 || port > 65535) {
    throw invalidArgument(`a port is a number from 0 to 65535, not ${port}`);
  }
  return { host, port };
}

/** Whether only this machine can reach an address that a socket is bound to. */
export const isLocal = (address: Address): boolean =>
  "path" in address || /^(::1|(::ffff:)?127(\.\d+){3})$/i.test(address.host);
