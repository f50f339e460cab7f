import { deepStrictEqual } from "node:assert";
import { setTimeout as sleep } from "node:timers/promises";
import { backendOver, Disk, ramDisk } from "@guestio/disk";
import { expect, test } from "vitest";
import { openNbd } from "../src/index.ts";
import { CMD, ERR } from "./raw-client.ts";
import { scriptedServer, simple } from "./scripted-server.ts";
import { pattern, served } from "./served.ts";

const LOST = /broke before earlier writes were flushed/;
const SECTOR = pattern(512);

/** Answers everything, but hangs up on the first request of one kind. */
const diesOn = (command) => (request, socket) =>
  request.command === command && request.connection === 1 ? void socket.destroy() : simple(request);

test("requests wait for a server that restarts", async () => {
  const stored = ramDisk(2 ** 20);
  const first = await served(stored);
  await using disk = await openNbd(first.uri);
  await first.server.close();
  const writes = Array.from({ length: 64 }, (_, index) => disk.write(index * 512, pattern(512, index * 512)));
  await sleep(100);
  await served(stored, first.socket);
  await Promise.all(writes);
  await disk.flush();
  const bytes = Buffer.alloc(64 * 512);
  await stored.read(0, bytes);
  deepStrictEqual(bytes, pattern(bytes.length));
});

test("a write in flight is sent again, and is no loss", async () => {
  const server = await scriptedServer({ answer: diesOn(CMD.WRITE) });
  await using disk = await openNbd(server.uri);
  await disk.write(0, SECTOR);
  await disk.flush();
  expect(server.requests).toMatchObject([{ data: SECTOR }, { connection: 2, data: SECTOR }, { command: CMD.FLUSH }]);
});

test.each([
  ["breaks off", (request, socket) => void socket.end(simple(request, 0, Buffer.alloc(100, 0xff)))],
  ["is shutting down", (request) => simple(request, ERR.ESHUTDOWN)],
])("a read is asked again of a server that %s", async (_, firstAnswer) => {
  const answer = (request, socket) =>
    request.connection === 1 ? firstAnswer(request, socket) : simple(request, 0, SECTOR);
  await using disk = await openNbd((await scriptedServer({ answer })).uri);
  const bytes = Buffer.alloc(512);
  await disk.read(0, bytes);
  deepStrictEqual(bytes, SECTOR);
});

test.each([
  ["a write", (disk) => disk.write(0, SECTOR)],
  ["zeroes", (disk) => disk.writeZeroes(0, 512)],
])("after the loss of %s the next flushes fail, and later ones work", async (_, change) => {
  const server = await scriptedServer({});
  await using disk = await openNbd(server.uri);
  await change(disk);
  server.hangUp();
  await disk.write(512, SECTOR);
  await Promise.all([disk.flush(), disk.flush()].map((flush) => expect(flush).rejects.toThrow(LOST)));
  await disk.write(0, SECTOR);
  await disk.flush();
});

test("a flush that was in flight fails too", async () => {
  await using disk = await openNbd((await scriptedServer({ answer: diesOn(CMD.FLUSH) })).uri);
  await disk.write(0, SECTOR);
  await expect(disk.flush()).rejects.toThrow(LOST);
});

test("a write that completes after a flush began is not covered by it", async () => {
  let held;
  const script = {
    answer(request) {
      if (request.command !== CMD.FLUSH || held) return simple(request);
      held = request;
    },
  };
  const server = await scriptedServer(script);
  await using disk = await openNbd(server.uri);
  const flush = disk.flush();
  await disk.write(0, SECTOR);
  server.sockets[0].write(simple(held));
  await flush;
  server.hangUp();
  await expect(disk.flush()).rejects.toThrow(LOST);
});

test("writes that were flushed, or made with FUA, are no loss", async () => {
  const server = await scriptedServer({});
  await using disk = await openNbd(server.uri);
  await disk.write(0, SECTOR);
  await disk.flush();
  await disk.write(0, SECTOR, { fua: true });
  server.hangUp();
  await disk.flush();
  expect(server.sockets).toHaveLength(2);
});

test("without FUA on the server, a flush stands in, and does not hide a loss", async () => {
  const server = await scriptedServer({ flags: 0b101, answer: diesOn(CMD.FLUSH) });
  await using disk = await openNbd(server.uri);
  await disk.write(0, SECTOR);
  await expect(disk.write(512, SECTOR, { fua: true })).rejects.toThrow(LOST);
  await disk.write(512, SECTOR, { fua: true });
  expect(server.requests.slice(-2)).toMatchObject([{ command: CMD.WRITE, flags: 0 }, { command: CMD.FLUSH }]);
  await expect(disk.flush()).rejects.toThrow(LOST);
});

test.each([0, 200])("a server that stays away for more than %i ms fails the request", async (reconnect) => {
  const server = await scriptedServer({});
  await using disk = await openNbd(server.uri, { reconnect });
  server.stop();
  await expect(disk.write(0, SECTOR)).rejects.toMatchObject({
    code: "DISK_IO",
    message: expect.stringContaining(`lost the server, and did not get it back within ${reconnect / 1000} s`),
  });
});

test("a request that kills every server it reaches is given up", async () => {
  const server = await scriptedServer({ answer: (_, socket) => void socket.destroy() });
  await using disk = await openNbd(server.uri, { reconnect: 300 });
  await expect(disk.write(0, SECTOR)).rejects.toThrow("lost the server");
  expect(server.requests.length).toBeLessThan(10);
});

test.each([
  [{ size: 4096 }, "4096 bytes, not 1048576"],
  [{ flags: 3 }, "other capabilities"],
  [{ limits: [4096, 4096, 4096] }, "stricter block sizes"],
])("another export in the first one's place is never written to: %j", async (change, problem) => {
  const script = {};
  const server = await scriptedServer(script);
  await using disk = await openNbd(server.uri, { reconnect: 1000 });
  Object.assign(script, change);
  server.hangUp();
  await expect(disk.write(0, SECTOR)).rejects.toThrow(problem);
  expect(server.requests.filter(({ command }) => command === CMD.WRITE)).toEqual([]);
});

test("an export that has grown is used at its old size until refreshSize, and may then not shrink", async () => {
  const script = {};
  const server = await scriptedServer(script);
  await using disk = await openNbd(server.uri, { reconnect: 500 });
  await disk.write(0, SECTOR);
  script.size = 2 ** 21 + 100;
  server.hangUp();
  await disk.write(0, SECTOR);
  await expect(disk.flush()).rejects.toThrow(LOST);
  expect(disk.size).toBe(2 ** 20);
  disk.refreshSize();
  expect([disk.size, disk.sectorSize]).toEqual([2 ** 21, 512]);
  await disk.write(2 ** 21 - 512, SECTOR);
  script.size = 2 ** 20;
  server.hangUp();
  await expect(disk.write(0, SECTOR)).rejects.toThrow("1048576 bytes, not 2097252");
});

test("a write that failed may have landed, so its loss is reported too", async () => {
  const answer = (request) => simple(request, request.command === CMD.WRITE ? ERR.EIO : 0);
  const server = await scriptedServer({ answer });
  await using disk = await openNbd(server.uri);
  await expect(disk.write(0, SECTOR)).rejects.toThrow("EIO");
  server.hangUp();
  await expect(disk.flush()).rejects.toThrow(LOST);
});

test("flushFirst makes an earlier client's writes durable, or has the next flush fail", async () => {
  const stored = ramDisk(2 ** 20);
  await using kept = await openNbd((await served(stored)).uri, { flushFirst: true });
  expect(stored.counters.flushes).toBe(1);
  await kept.flush();
  await using lost = await openNbd((await scriptedServer({ answer: diesOn(CMD.FLUSH) })).uri, { flushFirst: true });
  await expect(lost.flush()).rejects.toThrow("may have lost them");
  await lost.flush();
});

test("every client of a server hears of a flush that failed", async () => {
  let failures = 1;
  const submit = ({ kind }) => (kind === "flush" && failures-- > 0 ? Promise.reject(new Error("lost")) : undefined);
  const { uri } = await served(new Disk(backendOver(ramDisk(2 ** 20), { submit })));
  await using first = await openNbd(uri);
  await using second = await openNbd(uri);
  await second.write(0, SECTOR);
  for (const disk of [first, second]) await expect(disk.flush()).rejects.toThrow("EIO");
  for (const disk of [first, second]) await disk.flush();
});

test("a flush that a server makes for FUA leaves the report of a loss to the client's next one", async () => {
  let failures = 1;
  const submit = ({ kind }) => (kind === "flush" && failures-- > 0 ? Promise.reject(new Error("lost")) : undefined);
  const { uri } = await served(new Disk(backendOver(ramDisk(2 ** 20), { submit, supports: [] })));
  await using disk = await openNbd(uri);
  await expect(disk.write(0, SECTOR, { fua: true })).rejects.toThrow("EIO");
  await expect(disk.flush()).rejects.toThrow("EIO");
  await disk.flush();
});
