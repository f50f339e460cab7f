import { deepStrictEqual } from "node:assert";
import { connect } from "node:net";
import { afterEach, expect, onTestFinished, test, vi } from "vitest";
import { testWith } from "../../../test/support/peers.ts";
import { bytesOf, noise } from "../../layers/test/disks.ts";
import { proxyFor } from "../src/http/proxy.ts";
import { certificate, open, serving, webServer } from "./web-server.ts";

const image = noise(4096);
const tlsTest = testWith({ openssl: "openssl" });
const CREDENTIALS = `Basic ${btoa("user:secret")}`;

afterEach(() => void vi.unstubAllEnvs());

function useProxy(variable, { origin }) {
  vi.stubEnv(variable, origin.replace("//", "//user:secret@"));
  vi.stubEnv("no_proxy", "example.invalid");
}

/** A proxy that answers CONNECT with `reply`, and for a 200 makes the tunnel. `tunnels` lists the requests. */
async function tunnellingProxy(reply, tls = undefined) {
  const proxy = Object.assign(await webServer((request) => request.destroy(), tls), { tunnels: [] });
  proxy.server.on("connect", (request, client) => {
    proxy.tunnels.push(request);
    onTestFinished(() => void client.destroy());
    client.on("error", () => {}).write(reply);
    if (!reply.includes(" 200 ")) return;
    const server = connect(Number(request.url.split(":")[1]), "127.0.0.1").on("error", () => client.destroy());
    client.pipe(server).pipe(client);
  });
  return proxy;
}

test.each([
  ["http://a.test/", { http_proxy: "http://p:1", HTTP_PROXY: "http://q:1", https_proxy: "http://r:1" }, "http://p:1/"],
  ["https://a.test/", { http_proxy: "http://p:1" }, undefined],
  ["https://a.test/", { https_proxy: "", HTTPS_PROXY: "p:3128" }, "http://p:3128/"],
  ["https://a.test/", { ALL_PROXY: "https://p" }, "https://p/"],
])("%s with %j goes through %s", (url, env, expected) => {
  expect(proxyFor(new URL(url), env)?.href).toBe(expected);
});

test.each([
  ["*", "a.test", true],
  ["b.test, A.test", "x.a.test", true],
  [".a.test", "a.test.", true],
  ["*.a.test", "x.a.test", true],
  ["a.test", "xa.test", false],
  ["a.test:80", "a.test", true],
  ["a.test:81", "a.test", false],
  ["10.0.0.0/8", "10.1.2.3:9000", true],
  ["10.0.0.0/8,1.2.3,10.0.0.0/99", "11.1.2.3", false],
  ["::1", "[::1]", true],
  ["[::1]:9000", "[::1]:9000", true],
  ["fd00::/8", "[fd12::1]", true],
])("no_proxy=%s for %s is %s", (NO_PROXY, host, isExempt) => {
  expect(proxyFor(new URL(`http://${host}/`), { http_proxy: "p:1", NO_PROXY }) === undefined).toBe(isExempt);
});

test("a proxy of another kind is refused without its password, and not bypassed", async () => {
  const site = await webServer(serving(image));
  useProxy("http_proxy", { origin: site.origin.replace("http", "socks5") });
  await expect(open(site.url)).rejects.toThrow(/: http_proxy is not the URL of an http or https proxy; [^@]*$/);
  expect(site.requests).toEqual([]);
});

test("plain HTTP is asked of the proxy, by its whole URL", async () => {
  const [site, proxy] = [await webServer(serving(image)), await webServer(serving(image))];
  useProxy("http_proxy", proxy);
  deepStrictEqual(await bytesOf(await open(site.url.replace("//", "//a:b@"))), image);
  expect(site.requests).toEqual([]);
  expect(proxy.requests[0]).toMatchObject({
    url: site.url,
    headers: {
      host: new URL(site.url).host,
      "proxy-authorization": CREDENTIALS,
      authorization: `Basic ${btoa("a:b")}`,
    },
  });
});

tlsTest("HTTPS goes through one tunnel, and each side sees only its own credentials", async () => {
  const tls = await certificate();
  for (const proxyTls of [undefined, tls]) {
    const site = await webServer(serving(image), tls);
    const proxy = await tunnellingProxy("HTTP/1.1 200 OK\r\n\r\n", proxyTls);
    useProxy("https_proxy", proxy);
    deepStrictEqual(await bytesOf(await open(site.url, { ca: tls.cert, headers: { authorization: "own" } })), image);
    const credentialsIn = ({ headers }) => [headers["proxy-authorization"], headers.authorization];
    expect(proxy.tunnels.map(credentialsIn)).toEqual([[CREDENTIALS, undefined]]);
    expect(site.requests.map(credentialsIn)).toEqual(Array(2).fill([undefined, "own"]));
  }
});

tlsTest("the certificate at the end of a tunnel must be the server's", async () => {
  const tls = await certificate("DNS:localhost");
  useProxy("https_proxy", await tunnellingProxy("HTTP/1.1 200 OK\r\n\r\n"));
  await expect(open((await webServer(serving(image), tls)).url, { ca: tls.cert })).rejects.toThrow(/altnames/);
});

test.each([
  ["HTTP/1.1 407 Who are you\r\n\r\n", 30_000, /: the proxy 127\.0\.0\.1:\d+ answered 407 Who are you$/],
  ["HTTP/1.1 302 Found\r\nLocation: /login\r\n\r\n", 30_000, /the proxy .* answered 302/],
  ["", 100, /the proxy .* was silent for 100 ms \(tried 2 times\)$/],
])("a proxy that answers %j is named as the cause", async (reply, timeout, message) => {
  const site = await webServer(serving(image));
  useProxy("https_proxy", await tunnellingProxy(reply));
  await expect(open(site.url.replace("http", "https"), { timeout, retries: 1 })).rejects.toThrow(message);
});
