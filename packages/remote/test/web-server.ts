import { once } from "node:events";
import { readFileSync } from "node:fs";
import http from "node:http";
import https from "node:https";
import { join } from "node:path";
import { onTestFinished } from "vitest";
import { outputOf } from "../../../test/support/run.ts";
import { scratchFolder } from "../../../test/support/scratch.ts";
import { httpDisk } from "../src/index.ts";

/** Answers a range request as a good server does, with at most `limit` bytes. */
function sendRange(request, response, bytes, { headers = { etag: '"1"' }, limit = Number.POSITIVE_INFINITY } = {}) {
  const [first, last] = request.headers.range.match(/\d+/g).map(Number);
  if (first >= bytes.length) return response.writeHead(416, { "content-range": `bytes */${bytes.length}` }).end();
  const body = bytes.subarray(first, Math.min(last + 1, first + limit));
  const range = `bytes ${first}-${first + body.length - 1}/${bytes.length}`;
  response.writeHead(206, { "content-range": range, "content-length": body.length, ...headers }).end(body);
}

/** A server on loopback until the test ends. `requests` lists those that it has had, and `handle` can be replaced. */
export async function webServer(handle, tls = undefined) {
  const site = { handle, requests: [], server: undefined, origin: "", url: "" };
  const server = (tls ? https : http).createServer(tls ?? {}, (request, response) => {
    site.requests.push(request);
    site.handle(request, response);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => {
    server.close();
    server.closeAllConnections();
  });
  site.server = server;
  site.origin = `${tls ? "https" : "http"}://127.0.0.1:${server.address().port}`;
  site.url = `${site.origin}/disk.raw`;
  return site;
}

export const serving =
  (bytes, options = {}) =>
  (request, response) =>
    sendRange(request, response, bytes, options);

export const answering =
  (status, headers = {}, body = "") =>
  (_, response) =>
    response.writeHead(status, headers).end(body);

/** Answers with each of `first` once, and from then on with `rest`. */
export const inTurn = (first, rest) => (request, response) => (first.shift() ?? rest)(request, response);

/** Opens a disk whose pauses between tries take no time, and are listed in `pauses`. */
export async function open(url, options = {}, opener = httpDisk) {
  const pauses = [];
  const clock = { now: () => 0, sleep: async (ms) => void pauses.push(ms) };
  const disk = await opener(url, { blockSize: 1024, clock, ...options });
  onTestFinished(() => disk.close());
  return Object.assign(disk, { pauses });
}

/** A key and a certificate that it has signed itself. */
export async function certificate(name = "IP:127.0.0.1") {
  const cwd = scratchFolder();
  const args = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -keyout key -out cert -subj /CN=test";
  await outputOf("openssl", [...args.split(" "), "-addext", `subjectAltName=${name}`], { cwd });
  const [key, cert] = ["key", "cert"].map((file) => readFileSync(join(cwd, file), "utf8"));
  return { key, cert };
}
