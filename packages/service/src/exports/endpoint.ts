import { invalidArgument } from "@guestio/errors";

export interface TcpEndpoint {
  readonly host: string;
  readonly port: number;
}

const LOOPBACK = "127.0.0.1";
const HOST_AND_PORT = /^(?:(?:\[(?<ipv6>[^\]]+)\]|(?<name>[^\s:/]*)):)?(?<port>\d+)$/;

/** Reads `[HOST:]PORT`. Without a host, only this machine can connect. */
export function parseTcpEndpoint(flag: string, text: string, hint = ""): TcpEndpoint {
  const parts = HOST_AND_PORT.exec(text.trim())?.groups;
  if (!parts) throw invalidArgument(`${flag}: "${text}" is not PORT, HOST:PORT or [IPV6]:PORT${hint}`);
  const port = Number(parts.port);
  if (port > 65535) throw invalidArgument(`${flag}: a port is at most 65535, not ${parts.port}`);
  return { host: parts.ipv6 ?? (parts.name || LOOPBACK), port };
}

const isUri = (text: string) => /^[a-z+]+:\/\//i.test(text);

/** A slip in `[HOST:]PORT` must not quietly become a socket's name. */
export const isSocketPath = (text: string): boolean =>
  !isUri(text) && (text.includes("/") || !/:|^[-\d.\s]*$|^localhost$/.test(text));

/** Reads `SOCKET` or `[HOST:]PORT`. */
export function parseNbdEndpoint(text: string): TcpEndpoint | { readonly socket: string } {
  if (isSocketPath(text)) return { socket: text };
  const hint = isUri(text) ? ", nor a socket's path" : ` (a socket of that name is ./${text})`;
  return parseTcpEndpoint("--nbd", text, hint);
}
