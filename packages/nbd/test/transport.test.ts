import { deepStrictEqual } from "node:assert";
import { readdirSync, readlinkSync } from "node:fs";
import { ramDisk } from "@guestio/disk";
import { GuestMemory, PagedRange, RequestBuffers } from "@guestio/guestmem";
import { addonProblem } from "@guestio/native";
import { expect, test, vi } from "vitest";
import { scratchFile } from "../../../test/support/scratch.ts";
import { openNbd, serveNbd } from "../src/index.ts";
import { CMD, join, RawClient, requestBytes } from "./raw-client.ts";
import { PATIENTLY, pattern, served, spyDisk } from "./served.ts";

const MIB = 2 ** 20;
const ADDRESSES = [
  ["a Unix socket", () => ({ socket: scratchFile("nbd.sock") })],
  ["TCP", () => ({ port: 0 })],
];

function openSockets() {
  const targets = readdirSync("/proc/self/fd").map((fd) => {
    try {
      return readlinkSync(`/proc/self/fd/${fd}`);
    } catch {
      return "the listing's own descriptor";
    }
  });
  return targets.filter((target) => target.startsWith("socket:"));
}

test.each(ADDRESSES)("long requests over %s are copied only where the addon is missing", async (_, address) => {
  await using server = await serveNbd(ramDisk(16 * MIB), address());
  await using disk = await openNbd(server.uri);
  // No two pages are neighbours, and they are more than one system call takes.
  const [memory, length] = [GuestMemory.allocate(16 * MIB), 6 * MIB];
  const [from, into] = [0, 1].map((first) => {
    const pages = Array.from({ length: length / 4096 }, (_, index) => first + 2 * index);
    return new RequestBuffers(memory, new PagedRange(0, length, pages), { writable: true });
  });
  const expected = Buffer.alloc(length, pattern(251));
  from.writeAt(0, expected);
  await Promise.all([disk.write(0, from), disk.write(length, from)]);
  const plain = Buffer.alloc(length);
  await Promise.all([disk.read(0, into), disk.read(length, plain)]);
  expect([plain.equals(expected), expected.equals(into.reader().readBytes(length))]).toEqual([true, true]);
  const copied = addonProblem() ? 2 * length : 0;
  expect([server.bytesBounced, disk.counters.bytesBounced]).toEqual([copied, copied]);
});

test("short writes that arrive together are copied once, and counted", async () => {
  const stored = ramDisk(MIB);
  const { socket, server } = await served(stored);
  const client = await RawClient.ready(socket);
  await client.request(CMD.FLUSH);
  const offsets = Array.from({ length: 20 }, (_, index) => index * 512);
  const write = (offset) => requestBytes(CMD.WRITE, { offset, length: 512, data: pattern(512, offset) });
  client.socket.write(join(...offsets.map(write)));
  for (const _ of offsets) expect((await client.reply()).error).toBe(0);
  const bytes = Buffer.alloc(20 * 512);
  await stored.read(0, bytes);
  deepStrictEqual(bytes, pattern(bytes.length));
  expect(server.bytesBounced).toBe(bytes.length);
});

test.each(ADDRESSES)("no descriptor of %s outlives its connection", async (_, address) => {
  const before = new Set(openSockets());
  const server = await serveNbd({ only: ramDisk(MIB) }, address());
  await (await openNbd(server.uri)).close();
  await expect(openNbd(server.uri.replace("/only", "/other"))).rejects.toThrow("no such export");
  const abandoned = await openNbd(server.uri);
  await server.close();
  await vi.waitFor(() => expect(openSockets().filter((socket) => !before.has(socket))).toEqual([]), PATIENTLY);
  await abandoned.close();
});

test("a client whose requests never run out does not keep another waiting", async () => {
  const { disk, requests } = spyDisk();
  const { socket } = await served(disk);
  const [busy, other] = [await RawClient.ready(socket), await RawClient.ready(socket)];
  const count = 100_000;
  busy.socket.resume().write(Buffer.alloc(count * 28, requestBytes(CMD.READ, { length: 512 })));
  await vi.waitFor(() => expect(requests.length).toBeGreaterThan(0), PATIENTLY);
  expect((await other.request(CMD.FLUSH)).error).toBe(0);
  expect(requests.length).toBeLessThan(count / 2);
});
