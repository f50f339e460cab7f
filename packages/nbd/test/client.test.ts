import { deepStrictEqual } from "node:assert";
import { setTimeout as sleep } from "node:timers/promises";
import { ramDisk } from "@guestio/disk";
import { GuestMemory, PagedRange, RequestBuffers } from "@guestio/guestmem";
import { expect, test, vi } from "vitest";
import { scratchFile } from "../../../test/support/scratch.ts";
import { openNbd } from "../src/index.ts";
import { be16, be32, be64, CMD, ERR, FLAG, join, OPT, REP } from "./raw-client.ts";
import { chunk, optionReply, scriptedServer, simple } from "./scripted-server.ts";
import { PATIENTLY, pattern, served } from "./served.ts";

const failure = (code, text) => ({ code, message: expect.stringContaining(text) });
const data = (request, offset, bytes, last = false) => chunk(request, { type: 1, last }, be64(offset), bytes);
const status = (request, ...numbers) => chunk(request, { type: 5 }, ...numbers.map(be32));
const onGo = (reply) => ({ option: (option) => (option === OPT.GO ? reply : undefined) });

test("scattered guest pages go out without a copy, and come back", async () => {
  await using disk = await openNbd((await served(ramDisk(2 ** 20))).uri);
  const memory = GuestMemory.allocate(2 ** 20);
  const [from, into] = [
    [9, 3, 5],
    [20, 40, 30],
  ].map((pages) => new RequestBuffers(memory, new PagedRange(100, 8192, pages), { writable: true }));
  from.writeAt(0, pattern(8192));
  await disk.write(512, from);
  expect(disk.counters.bytesBounced).toBe(0);
  await disk.read(512, into);
  deepStrictEqual(Buffer.from(into.reader().readBytes(8192)), pattern(8192));
  expect(disk.counters.bytesBounced).toBe(8192);
});

test("a write from WebAssembly memory that grows meanwhile arrives whole", async () => {
  const server = await scriptedServer({});
  await using disk = await openNbd(server.uri);
  const heap = new WebAssembly.Memory({ initial: 1 });
  const memory = GuestMemory.wrap(heap);
  memory.writeAt(0, pattern(512));
  const write = disk.write(0, new RequestBuffers(memory, PagedRange.contiguous(0, 512)));
  heap.grow(1);
  await write;
  deepStrictEqual(server.requests[0].data, pattern(512));
});

test("requests are pipelined, and replies may come in any order", async () => {
  const server = await scriptedServer({ answer() {} });
  await using disk = await openNbd(server.uri);
  const sectors = Array.from({ length: 100 }, () => Buffer.alloc(512));
  const reads = sectors.map((bytes, index) => disk.read(index * 512, bytes));
  await vi.waitFor(() => expect(server.requests).toHaveLength(100), PATIENTLY);
  for (const request of server.requests.toReversed()) {
    server.sockets[0].write(simple(request, 0, pattern(512, request.offset)));
  }
  await Promise.all(reads);
  for (const [index, bytes] of sectors.entries()) deepStrictEqual(bytes, pattern(512, index * 512));
});

test("a read may come as data and holes, in any order", async () => {
  const answer = (request) =>
    join(
      data(request, 812, pattern(212)),
      chunk(request, { type: 2, last: false }, be64(612), be32(200)),
      data(request, 512, pattern(100)),
      chunk(request, { type: 0 }),
    );
  await using disk = await openNbd((await scriptedServer({ answer })).uri);
  const bytes = Buffer.alloc(512, 0xff);
  await disk.read(512, bytes);
  deepStrictEqual(bytes, join(pattern(100), Buffer.alloc(200), pattern(212)));
});

test.each([
  ["a reply starts with 0x0", () => Buffer.alloc(16)],
  ["request 99, which is not in flight", () => simple({ cookie: 99 })],
  ["a read of 512 bytes with 511", (request) => data(request, 512, pattern(511), true)],
  ["a read of 512 bytes with 0", (request) => chunk(request, { type: 0 })],
  ["513 bytes at offset 512, which were not asked for", (request) => data(request, 512, pattern(513))],
  ["at offset 511, which were not asked for", (request) => data(request, 511, pattern(2))],
  ["were not asked for", (request) => chunk(request, { type: 2 }, be64(2n ** 64n - 1n), be32(513))],
  ["twice", (request) => join(data(request, 512, pattern(256)), data(request, 512, pattern(256), true))],
  ["a chunk of type 77", (request) => chunk(request, { type: 77 })],
  ["block status that was not asked for", (request) => status(request, 7, 512, 0)],
  ["ends within a field", (request) => chunk(request, { type: 0x8001 }, be32(5), be16(100))],
])("a malformed reply fails the read, and touches nothing beside it: %s", async (problem, answer) => {
  const server = await scriptedServer({ answer });
  await using disk = await openNbd(server.uri);
  const bytes = Buffer.alloc(3 * 512);
  await expect(disk.read(512, bytes.subarray(512, 1024))).rejects.toMatchObject(failure("DISK_IO", problem));
  deepStrictEqual(join(bytes.subarray(0, 512), bytes.subarray(1024)), Buffer.alloc(1024));
  expect(server.requests).toHaveLength(1);
});

test.each([
  ["no extent", (request) => status(request, 7)],
  ["no extent", (request) => simple(request)],
  ["an empty extent", (request) => status(request, 7, 0, 0)],
  ["unknown metadata context", (request) => status(request, 8, 512, 0)],
  ["no read", (request) => data(request, 0, pattern(1))],
])("malformed block status fails: %s", async (problem, answer) => {
  await using disk = await openNbd((await scriptedServer({ answer })).uri);
  await expect(disk.extents()).rejects.toMatchObject(failure("DISK_IO", problem));
});

test("a sector in which two extents meet counts as data", async () => {
  const answer = (request) => status(request, 7, 600, 3, 100, 0, 100, 3, 1248, 3, 2 ** 32 - 1, 2);
  await using disk = await openNbd((await scriptedServer({ size: 4096, answer })).uri);
  expect(await disk.extents()).toEqual([
    { offset: 0, length: 512, allocated: false, zero: true },
    { offset: 512, length: 512, allocated: true, zero: false },
    { offset: 1024, length: 1024, allocated: false, zero: true },
    { offset: 2048, length: 2048, allocated: true, zero: true },
  ]);
});

test("a caller that wants one extent has the server look for one", async () => {
  const server = await scriptedServer({ answer: (request) => status(request, 7, 512, 0) });
  await using disk = await openNbd(server.uri);
  await disk.extents(0, 4096, { limit: 1 });
  await disk.extents(0, 512);
  expect(server.requests.map(({ flags }) => flags)).toEqual([FLAG.REQ_ONE, 0]);
});

test("a read may come backwards in any number of chunks, but not scattered over more than 4096", async () => {
  const expected = pattern(16_384);
  const inSteps = (step) => (request) => {
    const offsets = Array.from({ length: expected.length / step }, (_, index) => index * step).reverse();
    return join(...offsets.map((offset) => data(request, offset, [expected[offset]], offset === 0)));
  };
  const script = { answer: inSteps(1) };
  await using disk = await openNbd((await scriptedServer(script)).uri);
  const bytes = Buffer.alloc(expected.length);
  await disk.read(0, bytes);
  deepStrictEqual(bytes, expected);
  script.answer = inSteps(2);
  await expect(disk.read(0, bytes)).rejects.toMatchObject(failure("DISK_IO", "more than 4096 chunks"));
});

test("memory that goes away in the middle of a reply fails its read alone", async () => {
  const script = { answer: (request) => simple(request, 0, pattern(100)) };
  const server = await scriptedServer(script);
  await using disk = await openNbd(server.uri);
  const bytes = new Uint8Array(65_536);
  const read = disk.read(0, bytes);
  await vi.waitFor(() => expect(bytes[99]).toBe(100), PATIENTLY);
  const moved = structuredClone(bytes, { transfer: [bytes.buffer] });
  server.sockets[0].write(Buffer.alloc(65_536 - 100, 0xff));
  await expect(read).rejects.toThrow("detached");
  expect(moved.includes(0xff)).toBe(false);
  script.answer = (request) => simple(request);
  await disk.flush();
  expect(server.sockets).toHaveLength(1);
});

test("a server's error fails one request, with its text made harmless", async () => {
  const answer = (request) =>
    request.command === CMD.WRITE
      ? simple(request, ERR.ENOSPC)
      : chunk(request, { type: 0x8002 }, be32(ERR.EIO), be16(8), "bad\x1b[2J\n", be64(0));
  const server = await scriptedServer({ answer });
  await using disk = await openNbd(server.uri);
  await expect(disk.write(0, pattern(512))).rejects.toMatchObject(failure("DISK_NO_SPACE", "ENOSPC"));
  await expect(disk.read(0, Buffer.alloc(512))).rejects.toMatchObject(
    failure("DISK_IO", 'EIO: "bad\\u001b[2J\\u000a"'),
  );
  expect(server.sockets).toHaveLength(1);
});

test("a write that is answered before it has been sent keeps its buffers, until it times out", async () => {
  const server = await scriptedServer({ size: 2 ** 25, answersEarly: true });
  await using disk = await openNbd(server.uri, { timeout: 1000 });
  await expect(disk.write(0, Buffer.alloc(2 ** 25))).rejects.toMatchObject(failure("DISK_IO", "within 1 s"));
});

test.each([
  ["this is no NBD server", { greeting: "SSH-2.0-OpenSSH_9.2\r\n" }],
  ["oldstyle", { greeting: join("NBDMAGIC", be64(0x420281861253), Buffer.alloc(136)) }],
  ["did not finish its handshake within 1 s", { greeting: "NBD" }],
  ['the server has no such export: "try x"', onGo(optionReply(OPT.GO, REP.UNKNOWN, "try x"))],
  ["requires TLS", onGo(optionReply(OPT.GO, 0x80000005))],
  ["did not state the export's size", onGo(optionReply(OPT.GO, REP.ACK))],
  ["got the reply to option 3", onGo(optionReply(OPT.LIST, REP.ACK))],
  ["a reply of 65537 bytes", onGo(optionReply(OPT.GO, REP.INFO, Buffer.alloc(65537)))],
  ["exceeds 2^53 - 1", { size: 2n ** 53n }],
  ["block sizes make no sense", { limits: [0, 4096, 4096] }],
  ["block sizes make no sense", { limits: [4096, 4096, 512] }],
  [
    'hung up when asked for the export ""',
    {
      option(option, socket) {
        if (option !== OPT.EXPORT_NAME) return optionReply(option, REP.UNSUP);
        socket.destroy();
      },
    },
  ],
])("opening fails, and says why: %s", async (problem, script) => {
  const { uri } = await scriptedServer(script);
  const timeout = problem.includes("within") ? 1000 : undefined;
  await expect(openNbd(uri, { timeout })).rejects.toMatchObject(failure("DISK_OPEN_FAILED", problem));
});

test("opening fails at once where nothing listens, or with a wrong option", async () => {
  const uri = `nbd+unix:///?socket=${scratchFile("none")}`;
  await expect(openNbd(uri)).rejects.toMatchObject(failure("DISK_OPEN_FAILED", "ENOENT"));
  for (const options of [{ timeout: 0 }, { timeout: 2 ** 31 }, { reconnect: Number.NaN }, { readonly: true }]) {
    await expect(openNbd(uri, options)).rejects.toMatchObject({ code: "INVALID_ARGUMENT" });
  }
});

test.each([
  [
    "knows no option",
    { option: (option) => (option === OPT.EXPORT_NAME ? undefined : optionReply(option, REP.UNSUP)) },
  ],
  ["is not fixed newstyle", { greeting: join("NBDMAGIC", "IHAVEOPT", be16(0)) }],
])("an old server that %s works", async (_, script) => {
  await using disk = await openNbd((await scriptedServer(script)).uri);
  expect([disk.size, disk.supports("extents")]).toEqual([2 ** 20, false]);
  await disk.write(0, pattern(512));
});

test.each([
  [{ size: 1000 }, { size: 1000, sectorSize: 8 }],
  [
    { size: 10_000, limits: [4096, 65536, 65536] },
    { size: 8192, sectorSize: 4096 },
  ],
  [
    { size: 0, flags: 3 },
    { size: 0, sectorSize: 512, readOnly: true },
  ],
])("the geometry follows the export: %j", async (script, geometry) => {
  await using disk = await openNbd((await scriptedServer(script)).uri);
  expect(disk.geometry).toMatchObject(geometry);
});

test("long requests are cut to what the server takes, and closing says goodbye", async () => {
  const server = await scriptedServer({ size: 2 ** 40, limits: [1, 512, 1500] });
  const disk = await openNbd(server.uri);
  await disk.write(0, pattern(2560));
  expect(server.requests.splice(0).map(({ length }) => length)).toEqual([1024, 1024, 512]);
  await disk.writeZeroes(2 ** 32, 2 ** 30 + 512, { fua: true, keepAllocated: true });
  await disk.discard(0, 2 ** 30 + 512);
  await disk.close();
  expect(server.requests).toMatchObject([
    { command: CMD.ZERO, flags: FLAG.FUA | FLAG.NO_HOLE, offset: 2 ** 32, length: 2 ** 30 },
    { command: CMD.ZERO, flags: FLAG.FUA | FLAG.NO_HOLE, offset: 2 ** 32 + 2 ** 30, length: 512 },
    { command: CMD.TRIM, offset: 0, length: 2 ** 30 },
    { command: CMD.TRIM, offset: 2 ** 30, length: 512 },
    { command: CMD.DISC },
  ]);
});

test("a request that times out is not sent again, its buffers are left alone, and the next one works", async () => {
  const script = { answer() {} };
  const server = await scriptedServer(script);
  await using disk = await openNbd(`${server.uri}&x-timeout=1`);
  const bytes = Buffer.alloc(512);
  await expect(disk.read(0, bytes)).rejects.toMatchObject(failure("DISK_IO", "did not answer within 1 s"));
  server.sockets[0].write(simple(server.requests[0], 0, pattern(512)));
  await sleep(20);
  deepStrictEqual(bytes, Buffer.alloc(512));
  script.answer = (request) => simple(request);
  await disk.flush();
  expect(server.requests).toMatchObject([{ command: CMD.READ }, { command: CMD.FLUSH, connection: 2 }]);
});
