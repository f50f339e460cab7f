import { deepStrictEqual } from "node:assert";
import { Disk, DiskError, nullDisk, ramDisk } from "@guestio/disk";
import { GuestMemory, PAGE_SIZE, PagedRange } from "@guestio/guestmem";
import { expect, test, vi } from "vitest";
import { scratchFolder } from "../../../test/support/scratch.ts";
import { faults } from "../../layers/src/index.ts";
import { createDisk } from "../../source/src/index.ts";
import { noise } from "../../testing/src/index.ts";
import { boot, DATA, deallocate, flush, Io, medium, passTurns, read, write, writeZeroes } from "./support.ts";

const MiB = 2 ** 20;

function spyDisk(geometry = {}, onRequest = () => {}) {
  const requests = [];
  const disk = new Disk({
    geometry: { size: MiB, sectorSize: 512, readOnly: false, ...geometry },
    supports: ["fua", "discard", "writeZeroes"],
    submit(request) {
      requests.push(request);
      onRequest(request);
    },
    close() {},
  });
  return { disk, requests };
}

test.each([
  ["one page", 0, 512, 0],
  ["two pages", 4092, 512, 0],
  ["a list that ends with its page", 0, 3 * PAGE_SIZE, 4080],
  ["a list whose only entry leads to the next", 0, 3 * PAGE_SIZE, 4088],
  ["one full list", 0, 513 * PAGE_SIZE, 0],
  ["one page more than a list holds", 0, 514 * PAGE_SIZE, 0],
  ["the longest transfer, in four lists", 4, 4 * MiB, 4088],
])("%s goes to a file and back without a copy", async (_, offset, length, listOffset) => {
  await using disk = await createDisk(`${scratchFolder()}/disk.img`, 8 * MiB);
  const { driver, memory, cq, submit } = await boot(disk);
  // The kernel may take any number of turns of the event loop.
  async function io(command) {
    submit(command);
    return (await vi.waitUntil(() => driver.take(cq), { timeout: 60_000, interval: 1 })).status;
  }
  const count = Math.ceil((offset + length) / PAGE_SIZE);
  const lists = [DATA + listOffset, DATA + 3 * PAGE_SIZE, DATA + 2 * PAGE_SIZE, DATA + PAGE_SIZE];
  const [from, into] = [2400, 4000].map((top) => Array.from({ length: count }, (_, index) => top - index));
  const prpsOf = (pages) =>
    driver.describe(
      pages.map((page) => page * PAGE_SIZE),
      offset,
      lists,
    );
  const [sent, stored, received] = [noise(1, length), new Uint8Array(length), new Uint8Array(length)];
  memory.writeRange(new PagedRange(offset, length, from), sent);
  expect(await io(write(3, length / 512, prpsOf(from)))).toBe(0);
  expect(await io(read(3, length / 512, prpsOf(into)))).toBe(0);
  expect(disk.counters.bytesBounced).toBe(0);
  await disk.read(3 * 512, stored);
  memory.readRange(new PagedRange(offset, length, into), received);
  deepStrictEqual([stored, received], [sent, sent]);
});

test("blocks beyond 2^32 reach the right offset, in the namespace's own block size", async () => {
  const [small, large] = [spyDisk({ size: 2 ** 50, sectorSize: 1 }), spyDisk({ size: 2 ** 50, sectorSize: 4096 })];
  const { io } = await boot([small.disk, large.disk]);
  expect([await io(read(2 ** 41 - 1)), await io(write(2 ** 38 - 1, 1, { nsid: 2 }))]).toEqual([0, 0]);
  expect([...small.requests, ...large.requests]).toMatchObject([
    { kind: "read", offset: 2 ** 50 - 512, buffers: { length: 512 } },
    { kind: "write", offset: 2 ** 50 - 4096, buffers: { length: 4096 }, fua: false },
  ]);
});

test.each([
  ["an unknown opcode", { opcode: 0x05, nsid: 1 }, 0x01],
  ["a fused command", read(0, 1, { flags: 1 }), 0x02],
  ["a scatter gather list", read(0, 1, { flags: 0x40 }), 0x02],
  ["a block more than MDTS", read(0, 8193), 0x02],
  ["namespace 0", read(0, 1, { nsid: 0 }), 0x0b],
  ["a namespace too many", flush(3), 0x0b],
  ["a write to all namespaces", write(0, 1, { nsid: 0xffff_ffff }), 0x0b],
  ["a read across the end", read(16383, 2), 0x80],
  ["a block that wraps", { ...write(0), dwords: [0xffff_ffff, 0xffff_ffff, 1] }, 0x80],
  ["zeroes across the end", writeZeroes(1, 16384), 0x80],
  ["a first page that is not on a dword", read(0, 1, { prp1: DATA + 2 }), 0x13],
  ["a second page with an offset", read(0, 16, { prp2: DATA + 8 }), 0x13],
  ["a list that is not on a qword", read(0, 24, { prp2: DATA + 4 }), 0x13],
  ["a list that leads to itself", read(0, 24, { prp2: DATA + 4088 }), 0x13],
  ["a list outside memory", read(0, 24, { prp2: 2 ** 40 }), 0x04],
  ["a page outside memory", read(0, 1, { prp1: 2 ** 40 }), 0x04],
  ["a page that a number would round", write(0, 1, { prp1: 2n ** 64n - 4n }), 0x04],
  ["a write to a read-only disk", write(0, 1, { nsid: 2 }), 0x20],
  ["zeroes on a read-only disk", writeZeroes(0, 1, { nsid: 2 }), 0x20],
  ["a deallocation on a read-only disk", { opcode: Io.deallocate, nsid: 2, prp1: DATA, dwords: [0, 4] }, 0x20],
])("%s gets its status, and the queue goes on", async (_, command, status) => {
  const disk = ramDisk(8 * MiB);
  const { driver, memory, submit, next, io } = await boot([disk, spyDisk({ readOnly: true }).disk]);
  memory.writeU32(DATA + 4088, DATA + 4088);
  const id = submit(command);
  expect(await next()).toMatchObject({ id, sq: 1, sqHead: 1, status, doNotRetry: true });
  expect(driver.errors).toMatchObject([{ code: "NVME_COMMAND_FAILED", queue: 1, status }]);
  expect([disk.counters.writes, await io(read(0)), await io(flush(2))]).toEqual([0, 0, 0]);
});

test.each([
  ["DISK_IO", 0x281, 0x280, 0x280],
  ["DISK_CORRUPT", 0x281, 0x280, 0x280],
  ["DISK_NO_SPACE", 0x81, 0x81, 0x81],
  ["DISK_OUT_OF_RANGE", 0x80, 0x80, 0x280],
  ["DISK_MISALIGNED", 0x02, 0x02, 0x280],
  ["DISK_READ_ONLY", 0x20, 0x20, 0x280],
  ["DISK_BAD_BUFFERS", 0x04, 0x04, 0x280],
  ["DISK_UNSUPPORTED", 0x01, 0x01, 0x280],
  ["DISK_CLOSED", 0x82, 0x82, 0x280],
  ["DISK_OPEN_FAILED", 0x82, 0x82, 0x280],
  ["DISK_LOCKED", 0x286, 0x286, 0x280],
])("%s has its status for a read, a write and a flush", async (code, ...statuses) => {
  const { disk } = spyDisk({}, () => {
    throw new DiskError(code, "it broke");
  });
  const { driver, io } = await boot(disk);
  expect([await io(read(0)), await io(write(0)), await io(flush())]).toEqual(statuses);
  expect(driver.errors.map(({ cause }) => cause.code)).toEqual([code, code, code]);
});

test("a bad sector is a medium error in the logs, until it is written", async () => {
  const disk = faults(ramDisk(MiB), { rules: [{ fault: "bad-sector", offset: 7 * 512, length: 512 }] });
  const { io, log } = await boot(disk);
  expect([await io(read(7)), await io(read(8)), await io(write(7)), await io(read(7))]).toEqual([0x281, 0, 0, 0]);
  const entry = await log(1, 128);
  expect([0, 8, 12, 16, 24, 64].map((at) => entry.readUInt16LE(at))).toEqual([1, 1, 0x6281 << 1, 7, 1, 0]);
  expect((await log(2, 512)).readUInt32LE(160)).toBe(1);
});

test("zeroes keep their space unless the driver says otherwise, and may be longer than a transfer", async () => {
  const { disk, requests } = spyDisk({ size: 2 ** 30 });
  const { io } = await boot(disk);
  await io(writeZeroes(1, 65536, { fua: true }));
  await io({ ...writeZeroes(0), dwords: [2, 0, 2 ** 25] });
  expect(requests).toEqual([
    { kind: "writeZeroes", offset: 512, length: 32 * MiB, fua: true, keepAllocated: true },
    { kind: "writeZeroes", offset: 1024, length: 512, fua: false, keepAllocated: false },
  ]);
});

test("a deallocation takes 256 ranges, and none if one is wrong or it is only a hint", async () => {
  const { disk, requests } = spyDisk();
  const { memory, io } = await boot(disk);
  const ranges = Array.from({ length: 256 }, (_, index) => [4 * index, index % 4]);
  expect(await io(deallocate(memory, [...ranges.slice(1), [2047, 2]]))).toBe(0x80);
  expect(await io({ ...deallocate(memory, ranges), dwords: [255, 3] })).toBe(0);
  expect(requests).toEqual([]);
  expect(await io(deallocate(memory, ranges))).toBe(0);
  expect(requests).toEqual(
    ranges.flatMap(([lba, blocks]) => (blocks ? { kind: "discard", offset: 512 * lba, length: 512 * blocks } : [])),
  );
});

test("a command and its list are read once", async () => {
  const store = medium();
  const { driver, memory, sq, submit, next, bytesAt } = await boot(store.disk);
  const pages = [5, 3, 1].map((page) => DATA + page * PAGE_SIZE);
  store.holds = true;
  const id = submit(read(0, 24, driver.describe(pages, 0, [DATA])));
  for (const gpa of [sq.gpa, DATA]) memory.fillAt(gpa, 0xff, PAGE_SIZE);
  store.release();
  expect(await next()).toMatchObject({ id, status: 0 });
  deepStrictEqual(
    Buffer.concat(pages.map((gpa) => bytesAt(gpa, PAGE_SIZE))),
    Buffer.from(store.cached.subarray(0, 12288)),
  );
});

test("a disk that needs no waiting is answered, with its interrupt, inside the doorbell's write", async () => {
  const { driver, memory, cq, submit } = await boot(ramDisk(MiB));
  for (const command of [deallocate(memory, Array(256).fill([0, 8])), write(0), read(0), writeZeroes(0), flush()]) {
    submit(command);
    expect([driver.level, driver.take(cq)?.status, driver.level]).toEqual([true, 0, false]);
  }
});

test("the log of written pages has a read's data and its completion, and nothing else", async () => {
  const store = medium();
  const { driver, memory, cq, submit } = await boot(store.disk);
  store.holds = true;
  submit(read(0, 2, { prp1: DATA + 3584, prp2: DATA + 5 * PAGE_SIZE }));
  submit(write(8, 1, { prp1: DATA + 2 * PAGE_SIZE }));
  using log = memory.trackWrites();
  store.release();
  store.release();
  await driver.device.pause();
  expect(log.take()).toEqual([cq.gpa, DATA, DATA + 5 * PAGE_SIZE].map((gpa) => gpa / PAGE_SIZE));
});

test("memory without a mapping works, queues and lists included", async () => {
  const bytes = new Uint8Array(MiB);
  const memory = GuestMemory.fromBacking("callbacks", {
    size: MiB,
    read: (offset, into) => into.set(bytes.subarray(offset, offset + into.length)),
    write: (offset, from) => bytes.set(from, offset),
  });
  const store = medium();
  const { driver, io } = await boot(store.disk, { memory });
  const pages = [1, 2, 3].map((page) => DATA + page * PAGE_SIZE);
  expect(await io(read(0, 24, driver.describe(pages, 0, [DATA])))).toBe(0);
  deepStrictEqual(bytes.subarray(pages[0], pages[0] + 12288), store.cached.subarray(0, 12288));
});

test("setMemory waits for the commands that use the old memory, and a queue that is gone is fatal", async () => {
  const store = medium();
  const { driver, memory, submit, next } = await boot([store.disk, nullDisk(MiB)]);
  store.holds = true;
  submit(read(0));
  let hasMoved = false;
  const moving = driver.device.setMemory(memory.subrange(0, DATA)).then(() => (hasMoved = true));
  submit(read(0, 1, { nsid: 2 }));
  expect((await next()).status).toBe(0x04);
  await passTurns(3);
  expect(hasMoved).toBe(false);
  store.release();
  await moving;
  expect((await next()).status).toBe(0);

  await driver.device.setMemory(GuestMemory.empty());
  submit(read(0));
  expect([driver.get(0x1c), driver.errors.at(-1).code]).toEqual([0b11, "NVME_FATAL"]);
});
