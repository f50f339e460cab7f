import { once } from "node:events";
import http from "node:http";
import https from "node:https";
import { onTestFinished } from "vitest";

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
  const site = { handle, requests: [], origin: "", url: "" };
  const server = (tls ? https : http).createServer(tls ?? {}, (request, response) => {
    site.requests.push(request);
    site.handle(request, response);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => {
    server.close();
    server.closeAllConnections();
  });
  site.origin = `${tls ? "https" : "http"}://127.0.0.1:${server.address().port}`;
  site.url = `${site.origin}/disk.raw`;
  return site;
}

export const serving =
  (bytes, options = {}) =>
  (request, response) =>
    sendRange(request, response, bytes, options);
