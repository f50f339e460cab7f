import { didYouMean, invalidArgument } from "@guestio/errors";
import { type Address, tcpAddress, unixAddress } from "./address.ts";
import { checkExportName } from "./protocol.ts";

/** What an `nbds` URI says of TLS, in libnbd's parameters. */
export interface TlsLocation {
  readonly user?: string | undefined;
  readonly certificates?: string | undefined;
  readonly pskFile?: string | undefined;
  readonly hostname?: string | undefined;
  readonly verifyPeer?: boolean | undefined;
}

/** What an NBD URI says. */
export interface NbdLocation {
  readonly address: Address;
  readonly exportName: string;
  readonly tls?: TlsLocation | undefined;
  /** Our own parameters, `x-timeout` and `x-reconnect`, in milliseconds. */
  readonly timeout?: number | undefined;
  readonly reconnect?: number | undefined;
}

const DEFAULT_PORT = 10809;
const TLS_PARAMETERS = ["tls-certificates", "tls-psk-file", "tls-hostname", "tls-verify-peer"];
const PARAMETERS = ["socket", "x-timeout", "x-reconnect", ...TLS_PARAMETERS];
const SWITCH = /^(?:(?<on>1|true|on|yes)|0|false|off|no)$/i;
const FORMS = "nbd://HOST[:PORT][/EXPORT] or nbd+unix:///[EXPORT]?socket=PATH, with nbds in place of nbd for TLS";

// `URL` would not do: it drops the dot segments of an export name, and reads a + in a socket's path as a space.
const URI = /^(?<scheme>[a-z+]+):\/\/(?<authority>[^/?#]*)(?:\/(?<name>[^?#]*))?(?:\?(?<query>[^#]*))?$/i;
const AUTHORITY = /^(?:\[(?<ipv6>[^\]]+)\]|(?<host>[^:@[\]\s]*))(?::(?<port>\d*))?$/;

export function parseUri(uri: string): NbdLocation {
  const wrong = (problem: string) => invalidArgument(`${uri}: ${problem}`);
  const decode = (text: string) => {
    try {
      return decodeURIComponent(text);
    } catch {
      throw wrong(`"${text}" has a bad % escape (a % itself is written %25)`);
    }
  };

  const { scheme: anyCase = "", authority = "", name = "", query = "" } = URI.exec(uri.trim())?.groups ?? {};
  const [, base, isUnix] = /^(nbds?)(\+unix)?$/.exec(anyCase.toLowerCase()) ?? [];
  if (base === undefined) throw wrong(`an NBD URI is ${FORMS}`);
  const [, user, server = ""] = /^(?:([^@]*)@)?(.*)$/s.exec(authority) ?? [];

  const parameters = new Map<string, string>();
  for (const pair of query.split(/[&;]/).filter(Boolean)) {
    const [key = "", ...value] = pair.split("=");
    if (!PARAMETERS.includes(key)) throw wrong(`unknown parameter "${key}"${didYouMean(key, PARAMETERS)}`);
    if (parameters.has(key)) throw wrong(`"${key}" is given twice`);
    parameters.set(key, decode(value.join("=")));
  }
  const milliseconds = (key: string) => {
    const seconds = parameters.get(key);
    if (seconds === undefined) return undefined;
    if (!/^\d+(\.\d+)?$/.test(seconds)) throw wrong(`${key} is a number of seconds, not "${seconds}"`);
    return Number(seconds) * 1000;
  };

  const addressOf = (socket: string | undefined): Address => {
    if (isUnix) {
      if (!socket) throw wrong(`the socket is missing: ${base}+unix:///[EXPORT]?socket=PATH`);
      if (server !== "") throw wrong(`a Unix socket has no host; for the export, write ${base}+unix:///${server}`);
      return unixAddress(socket);
    }
    if (socket !== undefined) throw wrong(`a socket needs the scheme ${base}+unix`);
    const parts = AUTHORITY.exec(server)?.groups;
    if (!parts) throw wrong(`"${authority}" is not HOST[:PORT]`);
    return tcpAddress(decode(parts.ipv6 ?? parts.host ?? "") || "localhost", Number(parts.port || DEFAULT_PORT));
  };

  const exportName = decode(name);
  checkExportName(exportName);
  const address = addressOf(parameters.get("socket"));
  const misplaced = base === "nbd" && TLS_PARAMETERS.find((key) => parameters.has(key));
  if (misplaced) throw wrong(`${misplaced} needs a scheme that starts with nbds`);
  const tls = base === "nbds" ? tlsIn(parameters, user ? decode(user) : undefined, wrong) : undefined;
  return { address, exportName, tls, timeout: milliseconds("x-timeout"), reconnect: milliseconds("x-reconnect") };
}

function tlsIn(
  parameters: Map<string, string>,
  user: string | undefined,
  wrong: (problem: string) => Error,
): TlsLocation {
  const empty = TLS_PARAMETERS.find((key) => parameters.get(key) === "");
  if (empty) throw wrong(`${empty} needs a value`);
  const [certificates, pskFile, hostname, verify] = TLS_PARAMETERS.map((key) => parameters.get(key));
  const verifyPeer = verify === undefined || SWITCH.exec(verify)?.groups?.on !== undefined;
  if (verify !== undefined && !SWITCH.test(verify)) throw wrong(`tls-verify-peer is true or false, not "${verify}"`);
  if (pskFile !== undefined && (certificates !== undefined || !verifyPeer)) {
    throw wrong("tls-psk-file goes neither with tls-certificates nor with tls-verify-peer=false");
  }
  return { user, certificates, pskFile, hostname, verifyPeer };
}

const encode = (text: string) => encodeURIComponent(text).replaceAll("%2F", "/");

/** It names no credentials, as each client has its own. */
export function formatUri({ address, exportName, tls }: NbdLocation): string {
  const base = tls ? "nbds" : "nbd";
  if ("path" in address) return `${base}+unix:///${encode(exportName)}?socket=${encode(address.path)}`;
  const host = address.host.includes(":") ? `[${address.host.replace("%", "%25")}]` : address.host;
  return `${base}://${host}:${address.port}${exportName && `/${encode(exportName)}`}`;
}
