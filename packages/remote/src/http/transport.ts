import http, { type ClientRequest, type IncomingMessage, type RequestOptions } from "node:http";
import https from "node:https";
import { isIP } from "node:net";
import { unescape as percentDecode } from "node:querystring";
import type { Duplex } from "node:stream";
import tls from "node:tls";
import { failureOf, reasonOf, Silence } from "./failures.ts";
import { hostOf, portOf, proxyFor } from "./proxy.ts";

export type Headers = Readonly<Record<string, string>>;

export interface TransportOptions {
  readonly ca: string | undefined;
  readonly timeout: number;
}

export interface Request {
  readonly method: string;
  /** A user and password in it are not sent. */
  readonly url: URL;
  readonly headers: Headers;
  readonly body?: Uint8Array | undefined;
  readonly signal?: AbortSignal | undefined;
}

/** It leaves time to clean up within the 5 s that a server allows a cancelled backup. */
const LAST_ANSWER_MS = 3000;

/** The user and password of `url`, if it has any, as a header with this name. */
export function basicAuthentication(header: string, { username, password }: URL): Headers {
  if (username === "" && password === "") return {};
  return { [header]: `Basic ${Buffer.from(percentDecode(`${username}:${password}`)).toString("base64")}` };
}

const addressOf = (url: URL, ca: string | undefined) => ({ host: hostOf(url), port: portOf(url), ca });

/** Node would check a proxy's certificate against the `Host` header, which names the server behind it. */
const addressOfProxy = (proxy: URL, ca: string | undefined) => ({
  ...addressOf(proxy, ca),
  servername: isIP(hostOf(proxy)) ? "" : hostOf(proxy),
});

const clientFor = (url: URL) => (url.protocol === "https:" ? https : http);

const silence = (speaker: string, ms: number) => new Silence(`${speaker} was silent for ${ms} ms`);

/** A failure to connect would otherwise be blamed on the server. */
const blameOn = (proxy: URL, error: Error) =>
  error instanceof Silence ? error : Object.assign(error, { message: `the proxy ${proxy.host}: ${reasonOf(error)}` });

/**
 * Sends a request that `signal` cancels. A server may store a body that is all sent although we hang up, and do so
 * after our call to remove it. So such a request first gets some time for its answer.
 */
function sendUnlessCancelled(request: ClientRequest, body: Uint8Array | undefined, signal: AbortSignal): void {
  let timer: NodeJS.Timeout | undefined;
  const hangUp = () => request.destroy(new Error("the request was cancelled"));
  const cancel = () => {
    if (body && request.writableEnded) timer = setTimeout(hangUp, LAST_ANSWER_MS);
    else hangUp();
  };
  signal.addEventListener("abort", cancel);
  request.once("close", () => {
    signal.removeEventListener("abort", cancel);
    clearTimeout(timer);
  });
  if (!body) return void request.end();
  // Node may report the end of a write after the server has all of it. The last byte waits, so that there is no doubt.
  request.write(body.subarray(0, -1), () => {
    if (!request.destroyed) request.end(body.subarray(-1));
  });
}

/** Makes its TLS connections inside tunnels through a proxy (RFC 9110, 9.3.6). */
class TunnelAgent extends https.Agent {
  readonly #proxy: URL;
  readonly #options: TransportOptions;
  readonly #opening = new Set<ClientRequest>();

  constructor(proxy: URL, options: TransportOptions) {
    super({ keepAlive: true });
    this.#proxy = proxy;
    this.#options = options;
  }

  override createConnection(target: https.RequestOptions, callback?: (error: Error | null, socket: Duplex) => void) {
    const done = callback as (error: Error | null, socket?: Duplex) => void;
    const { host, port, servername, ca } = target as ReturnType<typeof addressOfProxy>;
    const { timeout } = this.#options;
    const path = `${isIP(host) === 6 ? `[${host}]` : host}:${port}`;
    const headers = { host: path, ...basicAuthentication("proxy-authorization", this.#proxy) };
    const options = { ...addressOfProxy(this.#proxy, ca), method: "CONNECT", path, headers, timeout, agent: false };
    const request = clientFor(this.#proxy).request(options);
    this.#opening.add(request);
    request.on("close", () => this.#opening.delete(request));
    request.on("timeout", () => request.destroy(silence(`the proxy ${this.#proxy.host}`, timeout)));
    request.on("error", (error) => done(blameOn(this.#proxy, error)));
    request.on("connect", (response, socket) => {
      socket.setTimeout(0);
      if (Math.floor((response.statusCode ?? 0) / 100) === 2) {
        done(null, tls.connect({ socket, host, servername, ca }));
      } else {
        socket.destroy();
        done(failureOf(response, `the proxy ${this.#proxy.host}`));
      }
    });
    request.end();
    return undefined;
  }

  override destroy(): void {
    for (const request of this.#opening) request.destroy();
    super.destroy();
  }
}

/** Sends single requests over connections that are kept open, through a proxy if the environment names one. */
export class Transport {
  readonly #options: TransportOptions;
  readonly #agents = new Map<string, http.Agent>();

  constructor(options: TransportOptions) {
    this.#options = options;
  }

  /** The caller reads the response to its end, or destroys it. */
  send({ method, url, headers, body, signal }: Request): Promise<IncomingMessage> {
    const { timeout } = this.#options;
    return new Promise((resolve, reject) => {
      signal?.throwIfAborted();
      const { peer, options } = this.#wayTo(url);
      const allHeaders = { host: url.host, "user-agent": "guestio", ...options.headers, ...headers };
      const request = clientFor(peer).request({ ...options, method, headers: allHeaders, timeout });
      let response: IncomingMessage | undefined;
      const onTimeout = () => {
        // Bytes that wait for their reader show that it is not the server that is slow.
        if (response?.readableLength) request.socket?.setTimeout(timeout).once("timeout", onTimeout);
        else (response ?? request).destroy(silence("the server", timeout));
      };
      request.on("timeout", onTimeout);
      request.on("socket", (socket) => {
        socket.setTimeout(timeout);
        request.once("close", () => socket.off("timeout", onTimeout));
      });
      request.on("error", (error) => reject(peer === url ? error : blameOn(peer, error)));
      // Node ends a request that is answered with 101 without any other event.
      request.on("close", () => response || reject(new Error("the connection closed without an answer")));
      request.on("response", (received) => {
        response = received;
        // A server may refuse a body before it has read it.
        received.once("close", () => request.writableFinished || request.destroy());
        resolve(received);
      });
      if (signal) sendUnlessCancelled(request, body, signal);
      else request.end(body);
    });
  }

  close(): void {
    for (const agent of this.#agents.values()) agent.destroy();
  }

  /** `peer` is the one that reads the request: the server, or for plain HTTP a proxy. */
  #wayTo(url: URL): { peer: URL; options: RequestOptions & { headers?: Headers } } {
    const { ca } = this.#options;
    const proxy = proxyFor(url);
    const path = `${url.pathname}${url.search}`;
    const pooled = (peer: URL) => this.#agent(peer.protocol, () => new (clientFor(peer).Agent)({ keepAlive: true }));
    if (proxy && url.protocol === "http:") {
      const headers = basicAuthentication("proxy-authorization", proxy);
      const options = { ...addressOfProxy(proxy, ca), agent: pooled(proxy), path: `${url.origin}${path}`, headers };
      return { peer: proxy, options };
    }
    const agent = proxy ? this.#agent(proxy.href, () => new TunnelAgent(proxy, this.#options)) : pooled(url);
    return { peer: url, options: { ...addressOf(url, ca), agent, path } };
  }

  #agent(key: string, make: () => http.Agent): http.Agent {
    const agent = this.#agents.get(key) ?? make();
    this.#agents.set(key, agent);
    return agent;
  }
}
