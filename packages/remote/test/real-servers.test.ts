// What servers, caches and redirectors do that a plain range request does not expect.
import { deepStrictEqual } from "node:assert";
import { setTimeout as sleep } from "node:timers/promises";
import { originsOf } from "@guestio/disk";
import { expect, test } from "vitest";
import { bytesOf, noise } from "../../layers/test/disks.ts";
import { download } from "../src/http/download.ts";
import { WebRoute } from "../src/http/route.ts";
import { httpDownload, lacksRanges } from "../src/index.ts";
import { answering, inTurn, open, serving, webServer } from "./web-server.ts";

const image = noise(16_384);
const good = serving(image);
const whole = answering(200, { "content-length": image.length, etag: '"1"' }, image);
const redirectTo = (location) => answering(302, { location });
const sending =
  (status, first, last, size = image.length) =>
  (_, response) => {
    const body = image.subarray(first, last + 1);
    response.writeHead(status, { "content-range": `bytes ${first}-${last}/${size}`, "content-length": body.length });
    response.end(body);
  };
/** Answers with what `make` gives for the range that was asked for. */
const byRange = (make) => (request, response) => {
  const [first, last] = request.headers.range.match(/\d+/g).map(Number);
  make(first, last)(request, response);
};
const withoutSize = (head) => (request, response) => {
  if (request.method === "HEAD") return head(request, response);
  if (request.headers.range === "bytes=-1") return sending(206, 16_383, 16_383, "*")(request, response);
  return byRange((first, last) => sending(206, first, last, "*"))(request, response);
};

test.each([
  ["labels its bytes aws-chunked", serving(image, { headers: { "content-encoding": "aws-chunked" } })],
  ["tells the size only to HEAD", withoutSize(whole)],
  ["does not tell the size, and refuses HEAD", withoutSize(answering(403))],
  ["does not tell the size, and answers HEAD with a length of 0", withoutSize(answering(200, { "content-length": 0 }))],
  ["sends ranges with status 200", byRange((first, last) => sending(200, first, last))],
  ["widens ranges to its blocks", byRange((first, last) => sending(206, first & ~4095, last | 4095))],
  ["once tries to switch protocols", inTurn([answering(101, { connection: "upgrade", upgrade: "h2c" })], good)],
  ["ignores the first range", inTurn([whole], good)],
  ["ignores a later range", inTurn([good, good, whole], good)],
  ["shows a login page for a while", inTurn([good, ...Array(3).fill(answering(200, { "content-length": 0 }))], good)],
  ["makes its tag weak at times", inTurn([good, serving(image, { headers: { etag: 'W/"1"' } })], good)],
])("a server that %s is read", async (_, handle) => {
  const disk = await open((await webServer(handle)).url);
  deepStrictEqual(await bytesOf(disk, 5120, 1024), image.slice(5120, 6144));
  deepStrictEqual(await bytesOf(disk), image);
});

test.each([
  ["sends it whole", answering(200, { "accept-ranges": "bytes", "content-length": 100 }, image.subarray(0, 100))],
  [
    "refuses a range that ends beyond it",
    byRange((first, last) =>
      last >= 100 ? answering(416, { "content-range": "bytes */100" }) : sending(206, first, last, 100),
    ),
  ],
])("a short object is read from a server that %s", async (_, handle) => {
  const disk = await open((await webServer(handle)).url);
  deepStrictEqual(await bytesOf(disk), image.slice(0, 512).fill(0, 100));
});

test.each([
  ["the object", whole],
  ["a short page", answering(200, { "content-length": 5 }, "login")],
])("a server that twice answers a range with %s lacks ranges, also behind a redirect", async (_, handle) => {
  const mirror = await webServer(handle);
  for (const url of [mirror.url, (await webServer(redirectTo(mirror.url))).url]) {
    const error = await open(url).catch((thrown) => thrown);
    expect([error.code, lacksRanges(error), mirror.requests.splice(0).length]).toEqual(["DISK_OPEN_FAILED", true, 2]);
  }
});

test("a size that no answer tells is not guessed", async () => {
  const site = await webServer(sending(206, 0, 0, "*"));
  await expect(open(site.url)).rejects.toThrow(/does not tell the object's size/);
});

test("a date in Retry-After counts from the server's own clock", async () => {
  const busy = answering(503, {
    date: "Wed, 01 Jan 2020 00:00:00 GMT",
    "retry-after": "Wed, 01 Jan 2020 00:00:09 GMT",
  });
  expect((await open((await webServer(inTurn([busy], good))).url)).pauses).toEqual([9000]);
});

test.each([
  ["status 618", answering(618)],
  ["status 500", answering(500)],
  ["a broken connection", (request) => request.destroy()],
  ["a page with status 200", answering(200, {}, "this link has expired")],
  ["another version", serving(noise(16_384).fill(7), { headers: { etag: '"2"' } })],
  ["bytes that are no HTTP", (request) => request.socket.end("hello\r\n\r\n")],
])("after %s at a redirect's target, the first URL is asked again at once", async (_, trouble) => {
  const [first, second] = [await webServer(good), await webServer(good)];
  const site = await webServer(inTurn([redirectTo(first.url)], redirectTo(second.url)));
  const disk = await open(site.url, { retries: 0 });
  first.handle = trouble;
  deepStrictEqual(await bytesOf(disk, 0, 1024), image.slice(0, 1024));
  deepStrictEqual(await bytesOf(disk), image);
  expect([site, first, second].map(({ requests }) => requests.length)).toEqual([2, 2, 2]);
});

test("a redirector that first picks a mirror without the file is asked again, also for a download", async () => {
  const [stale, mirror] = [await webServer(answering(404)), await webServer(good)];
  const redirector = () => webServer(inTurn([redirectTo(stale.url)], redirectTo(mirror.url)));
  deepStrictEqual(await bytesOf(await open((await redirector()).url)), image);
  mirror.handle = whole;
  const { body } = await httpDownload(new URL((await redirector()).url));
  deepStrictEqual(new Uint8Array(Buffer.concat(await body.toArray())), image);
  await expect(open((await webServer(redirectTo(stale.url))).url)).rejects.toThrow(
    /after a redirect, .* 404 .*6 times/,
  );
});

test("a URL's credentials follow redirects within its origin, and no others", async () => {
  const mirror = await webServer(good);
  const site = await webServer((request, response) =>
    redirectTo(request.url === "/disk.raw" ? `${site.origin}/moved` : mirror.url)(request, response),
  );
  await open(site.url.replace("//", "//user:p%40ss%@"));
  expect(site.requests.map(({ headers }) => headers.authorization)).toEqual(
    Array(2).fill(`Basic ${btoa("user:p@ss%")}`),
  );
  expect(mirror.requests.map(({ headers }) => headers.authorization)).toEqual([undefined]);
});

test("a Location in raw UTF-8 is followed", async () => {
  const raw = (request) => request.socket.end("HTTP/1.1 302 Found\r\nLocation: /größe.raw\r\n\r\n");
  const site = await webServer(inTurn([raw], good));
  await open(site.url);
  expect(decodeURI(site.requests[1].url)).toBe("/größe.raw");
});

test("nodes with tags of their own are told by their date, or by size alone, if the user says so", async () => {
  let [count, day] = [0, 1];
  const site = await webServer((request, response) => {
    const headers = { etag: `"${++count}"`, "last-modified": `0${day} Jan 2020 00:00:00 GMT` };
    (request.headers["if-match"] ? answering(412) : serving(image, { headers }))(request, response);
  });
  await expect(bytesOf(await open(site.url))).rejects.toThrow(/end the URL with #validator=last-modified$/);
  const [byDate, bySize] = [
    await open(`${site.url}#validator=last-modified`),
    await open(site.url, { validator: "size" }),
  ];
  deepStrictEqual(await bytesOf(byDate, 0, 1024), image.slice(0, 1024));
  day++;
  await expect(bytesOf(byDate)).rejects.toThrow(/its Last-Modified was .*#validator=size$/);
  deepStrictEqual(await bytesOf(bySize), image);
  expect(originsOf(bySize)).toEqual([{ url: site.url, version: undefined }]);
  await expect(open(`${site.url}#validator=date`)).rejects.toMatchObject({ code: "INVALID_ARGUMENT" });
});

test("a query is part of the version, in a form that hides it, unless it only signs the link", async () => {
  const site = await webServer(good);
  const versionAt = async (query) => originsOf(await open(site.url + query))[0].version;
  expect(await versionAt("?id=secret")).not.toBe(await versionAt("?id=other"));
  expect(await versionAt("?id=secret")).not.toContain("secret");
  expect(await versionAt("?id=1&X-Amz-Date=1&X-Amz-Signature=a")).toBe(await versionAt("?id=1"));
});

test("reads that wait for a silent server fail together, and the disk carries on afterwards", async () => {
  const site = await webServer(good);
  const disk = await open(site.url, { blockSize: 512, connections: 2, retries: 2, timeout: 300 });
  site.handle = () => {};
  site.requests.length = 0;
  const reads = await Promise.allSettled(Array.from({ length: 32 }, (_, index) => bytesOf(disk, index * 512, 512)));
  expect(reads.filter(({ reason }) => /silent for 300 ms/.test(reason?.message))).toHaveLength(32);
  // One after the other, they would have made 96 requests.
  expect(site.requests.length).toBeLessThanOrEqual(16);
  site.handle = good;
  deepStrictEqual(await bytesOf(disk), image);
});

test("a download whose reader is slow is not taken for a silent server", async () => {
  const large = new Uint8Array(2 ** 20);
  const site = await webServer((_, response) => response.writeHead(200).write(large));
  const route = new WebRoute(new URL(site.url), {}, { timeout: 200 });
  const { body } = await download("slow", route, { retries: 20, clock: { sleep: async () => {} } });
  await sleep(700);
  let received = 0;
  const reading = async () => {
    for await (const chunk of body) received += chunk.length;
  };
  await expect(reading()).rejects.toThrow(/silent for 200 ms/);
  expect(received).toBe(large.length);
});
