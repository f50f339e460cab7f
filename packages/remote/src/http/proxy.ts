// The proxy variables, read as curl reads them.
import { BlockList, isIP } from "node:net";
import { Refusal } from "./failures.ts";

/** A URL's host as sockets take it, which is without the brackets of an IPv6 address. */
export const hostOf = (url: URL): string => url.hostname.replace(/^\[|\]$/g, "");

export const portOf = (url: URL): number => Number(url.port) || (url.protocol === "https:" ? 443 : 80);

function isInNetwork(host: string, network: string, prefix: string | undefined): boolean {
  const family = isIP(network) === 6 ? "ipv6" : "ipv4";
  const width = family === "ipv6" ? 128 : 32;
  const bits = Number(prefix ?? width);
  if (isIP(host) !== isIP(network) || bits > width) return false;
  const list = new BlockList();
  list.addSubnet(network, bits, family);
  return list.check(host, family);
}

/** An entry of `no_proxy` is `*`, a domain, an address or a network. A domain or an address may have a port. */
function exempts(entry: string, url: URL): boolean {
  if (entry === "*") return true;
  const [, name = entry, port] = /^\[(.*)\](?::(\d+))?$/.exec(entry) ?? /^([^:]*):(\d+)$/.exec(entry) ?? [];
  if (port !== undefined && Number(port) !== portOf(url)) return false;
  const host = hostOf(url).replace(/\.$/, "");
  const [, network = name, prefix] = /^(.*)\/(\d+)$/.exec(name) ?? [];
  if (isIP(network)) return isInNetwork(host, network, prefix);
  return !isIP(host) && `.${host}`.endsWith(`.${name.replace(/^\*?\.|\.$/g, "")}`);
}

/** The proxy through which `url` is to be reached, if any. */
export function proxyFor(url: URL, env: NodeJS.ProcessEnv = process.env): URL | undefined {
  const firstSet = (...names: string[]) =>
    names.flatMap((name) => [name, name.toUpperCase()]).find((name) => env[name]?.trim());
  const variable = firstSet(`${url.protocol.slice(0, -1)}_proxy`, "all_proxy");
  if (variable === undefined) return undefined;
  const exemptions = (env.no_proxy || env.NO_PROXY || "").toLowerCase().match(/[^\s,]+/g) ?? [];
  if (exemptions.some((entry) => exempts(entry, url))) return undefined;
  const value = String(env[variable]).trim();
  const text = value.includes("://") ? value : `http://${value}`;
  if (/^https?:/i.test(text) && URL.canParse(text)) return new URL(text);
  // The value may hold a password.
  throw new Refusal(
    `${variable} is not the URL of an http or https proxy; unset it, or add ${hostOf(url)} to no_proxy`,
  );
}
