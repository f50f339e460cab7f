import { deepStrictEqual } from "node:assert";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { testWith } from "../../../test/support/peers.ts";
import { scratchFolder } from "../../../test/support/scratch.ts";
import { bytesOf, noise } from "../../layers/test/disks.ts";
import { answering, certificate, open, serving, webServer } from "./web-server.ts";

const image = noise(16_384);
const good = serving(image);
const rangesAskedOf = (site) => site.requests.splice(0).map(({ headers }) => headers.range.slice("bytes=".length));

test("an object of any length reads as its bytes and then zeroes", async () => {
  for (const length of [0, 1, 1500, 2048]) {
    const disk = await open((await webServer(serving(image.subarray(0, length)))).url);
    expect([disk.size, disk.fileLength(), disk.readOnly]).toEqual([Math.ceil(length / 512) * 512, length, true]);
    const bytes = new Uint8Array(disk.size).fill(1);
    await disk.read(0, bytes);
    deepStrictEqual(bytes, image.slice(0, disk.size).fill(0, length));
  }
});

test("missing blocks are fetched once and together, and the least recently used one leaves the cache", async () => {
  const site = await webServer(good);
  const disk = await open(site.url, { cacheSize: 4096, connections: 1 });
  await Promise.all([bytesOf(disk, 1024, 512), bytesOf(disk, 1536, 512)]);
  await bytesOf(disk, 0, 4096);
  expect(rangesAskedOf(site)).toEqual(["0-511", "1024-2047", "0-1023", "2048-4095"]);
  for (const offset of [0, 8192, 0, 1024]) await bytesOf(disk, offset, 512);
  expect(rangesAskedOf(site)).toEqual(["8192-9215", "1024-2047"]);
});

test("a server that sends less than it is asked for is asked for the rest", async () => {
  const disk = await open((await webServer(serving(image, { limit: 3000 }))).url, { cacheSize: 0 });
  deepStrictEqual(await bytesOf(disk), image);
});

test("failures that may pass are tried again, after longer and longer pauses", async () => {
  const site = await webServer(good);
  const disk = await open(site.url);
  const cutShort = (_, response) =>
    response.writeHead(206, { "content-range": "bytes 0-16383/16384" }).write("x", () => response.destroy());
  const troubles = [answering(503), (request) => request.destroy(), cutShort, answering(429, { "retry-after": "7" })];
  site.handle = (request, response) => (troubles.shift() ?? good)(request, response);
  deepStrictEqual(await bytesOf(disk), image);
  expect(disk.pauses).toEqual([100, 200, 400, 7000]);
});

test("a read fails once its tries are used up, and the failure is not cached", async () => {
  const site = await webServer(good);
  const disk = await open(site.url, { retries: 2 });
  site.handle = answering(500);
  const message = expect.stringMatching(/answered 500 .*\(tried 3 times\)/);
  await expect(bytesOf(disk)).rejects.toMatchObject({ code: "DISK_IO", message });
  site.handle = good;
  deepStrictEqual(await bytesOf(disk), image);
});

test.each([
  ["before its headers", () => {}],
  ["in its body", (_, response) => response.writeHead(206, { "content-range": "bytes 0-0/9" }).flushHeaders()],
])("a server that falls silent %s is given up on", async (_, handle) => {
  await expect(open((await webServer(handle)).url, { timeout: 50, retries: 1 })).rejects.toThrow(/silent for 50 ms/);
});

test.each([
  [/answered 404 Not Found/, answering(404)],
  [/is no valid range/, answering(206, {}, "x")],
  [/is no valid range/, answering(206, { "content-range": "bytes 0-511/9" }, "x")],
  [/sent bytes 5 to 5 for 0 to 511/, answering(206, { "content-range": "bytes 5-5/9" }, "x")],
  [/more bytes than its range has/, answering(206, { "content-range": "bytes 0-0/9" }, "xx")],
  [/encoded as "gzip"/, answering(206, { "content-range": "bytes 0-0/9", "content-encoding": "gzip" }, "x")],
  [/redirect from http: to file:/, answering(302, { location: "file:///disk.raw" })],
  [/redirect leads to no valid URL/, answering(302)],
])("opening fails at once with %s", async (message, handle) => {
  const site = await webServer(handle);
  await expect(open(site.url)).rejects.toMatchObject({
    code: "DISK_OPEN_FAILED",
    message: expect.stringMatching(message),
  });
  expect(site.requests).toHaveLength(1);
});

const dated = (day) => ({ headers: { "last-modified": `0${day} Jan 2020 00:00:00 GMT` } });
test.each([
  ["ETag", good, serving(image, { headers: { etag: '"2"' } })],
  ["ETag", good, (request, response) => response.writeHead(request.headers["if-match"] === '"1"' ? 412 : 404).end()],
  ["ETag", serving(image, { headers: { etag: 'W/"1"' } }), serving(image, { headers: { etag: 'W/"2"' } })],
  ["Last-Modified", serving(image, dated(1)), serving(image, dated(2))],
  ["size", good, serving(image.subarray(0, 8192))],
  ["size", good, serving(image.subarray(0, 512))],
])("a read fails if the object's %s has changed", async (mark, before, after) => {
  const site = await webServer(before);
  const disk = await open(site.url);
  await bytesOf(disk, 0, 512);
  site.handle = after;
  await expect(bytesOf(disk, 4096, 512)).rejects.toThrow(new RegExp(`has changed since it was opened.*${mark}`));
});

test("a redirect is remembered until its link expires, and credentials stay with the first server", async () => {
  let signature = 1;
  const mirror = await webServer((request, response) =>
    (request.url.endsWith(`=${signature}`) ? good : answering(403))(request, response),
  );
  const site = await webServer((_, response) =>
    response.writeHead(302, { location: `${mirror.url}?s=${signature}` }).end(),
  );
  const disk = await open(site.url, { headers: { authorization: "Bearer secret" } });
  await bytesOf(disk, 0, 512);
  expect(site.requests).toHaveLength(1);
  signature++;
  deepStrictEqual(await bytesOf(disk), image);
  expect(site.requests.map(({ headers }) => headers.authorization)).toEqual(["Bearer secret", "Bearer secret"]);
  expect(mirror.requests.some(({ headers }) => headers.authorization)).toBe(false);
});

test("redirects without end are refused, in a message without the URL's secrets", async () => {
  const site = await webServer(answering(307, { location: "/again" }));
  const url = `${site.url.replace("//", "//user:secret@")}?signature=secret`;
  await expect(open(url)).rejects.toMatchObject({ message: `${site.url}: there is no end after 10 redirects` });
  expect(site.requests[0].headers.authorization).toBe(`Basic ${btoa("user:secret")}`);
});

testWith({ openssl: "openssl" })("HTTPS needs a trusted certificate, and is never left for HTTP", async () => {
  const { key, cert } = await certificate();
  const site = await webServer(good, { key, cert });
  await expect(open(site.url)).rejects.toThrow(/self.signed certificate(?!.*tried)/);
  deepStrictEqual(await bytesOf(await open(site.url, { ca: cert })), image);
  site.handle = answering(302, { location: (await webServer(good)).url });
  await expect(open(site.url, { ca: cert })).rejects.toThrow(/redirect from https: to http:/);
});

testWith({ busybox: "busybox-static" })("a file on BusyBox's web server is read, until it is replaced", async () => {
  const folder = scratchFolder();
  writeFileSync(join(folder, "disk.raw"), image);
  const server = createServer({ pauseOnConnect: true }, (socket) => {
    spawn("busybox", ["httpd", "-i", "-h", folder], { stdio: [socket, socket, "ignore"] });
    socket.destroy();
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void server.close());
  const disk = await open(`http://127.0.0.1:${server.address().port}/disk.raw`);
  deepStrictEqual(await bytesOf(disk, 0, 4096), image.slice(0, 4096));
  deepStrictEqual(await bytesOf(disk, 15_872), image.slice(15_872));
  writeFileSync(join(folder, "disk.raw"), noise(32_768));
  await expect(bytesOf(disk)).rejects.toThrow(/has changed since it was opened/);
});
