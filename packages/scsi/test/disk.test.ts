import { deepStrictEqual } from "node:assert";
import { Disk, DiskError, ramDisk } from "@guestio/disk";
import { GuestMemory, PagedRange, RequestBuffers } from "@guestio/guestmem";
import { describe, expect, test } from "vitest";
import { ScsiDisk, ScsiTarget } from "../src/index.ts";
import {
  bytesOf,
  driverOf,
  field,
  hexOf,
  outcomeOf,
  pattern,
  ranged,
  SYNCHRONIZE,
  selectCache,
  TEST_UNIT_READY,
  testDisk,
  unmapping,
} from "./support.ts";

const READS = [0x08, 0x28, 0xa8, 0x88];
const WRITES = [0x0a, 0x2a, 0xaa, 0x8a, 0x2e, 0xae, 0x8e];
const VERIFIES = [0x2f, 0xaf, 0x8f];
const BLOCK = pattern(512, 7);
const CACHING_PAGE = "1a 08 08 00 ff 00";

describe.each([512, 4096])("with blocks of %i bytes", (sectorSize) => {
  test("reads and writes of each length move their own blocks, and leave the rest of a buffer", async () => {
    const { send, receive, bytes } = testDisk({ sectorSize });
    const model = bytes.slice();
    for (const [index, code] of WRITES.entries()) {
      const data = pattern(2 * sectorSize + 100, code);
      expect(await send(ranged(code, 3 * index, 2), data)).toBe("good");
      model.set(data.subarray(0, 2 * sectorSize), 3 * index * sectorSize);
    }
    deepStrictEqual(bytes, model);
    for (const code of READS) {
      const { data } = await receive(ranged(code, 2, 5), 6 * sectorSize + 1);
      deepStrictEqual(data, Buffer.from(model.subarray(2 * sectorSize, 7 * sectorSize)));
    }
  });

  test("a short buffer is an overrun, and a range beyond the end is refused, before the disk is asked", async () => {
    const { send, receive, requests, disk } = testDisk({ sectorSize });
    const blocks = disk.size / sectorSize;
    for (const code of READS) expect((await receive(ranged(code, 0, 2), 2 * sectorSize - 1)).outcome).toBe("overrun");
    for (const code of WRITES) {
      expect(await send(ranged(code, 0, 2), pattern(2 * sectorSize - 1))).toBe("overrun");
      expect((await receive(ranged(code, 0, 1))).outcome).toBe("overrun");
    }
    for (const code of [...READS, ...WRITES, ...VERIFIES, 0x35, 0x91, 0x34, 0x90, 0x41, 0x93]) {
      expect(await send(ranged(code, blocks - 1, 2), pattern(2 * sectorSize))).toBe("5/21/00");
    }
    for (const lba of [2n ** 32n, 2n ** 53n + 1n, 2n ** 55n, 2n ** 64n - 1n]) {
      expect(await send(ranged(0x8a, lba, 1), pattern(sectorSize))).toBe("5/21/00");
    }
    expect(await send(ranged(0x28, blocks, 0))).toBe("good");
    expect(await send(ranged(0x2a, blocks + 1, 0))).toBe("5/21/00");
    expect(requests).toEqual([]);
  });
});

test("a count of zero is 256 blocks in a CDB of six bytes, whose address has no FUA bit", async () => {
  const { unit, send, receive, requests } = testDisk({ size: 2 ** 30 });
  unit.writeCache = "on";
  expect((await receive(ranged(0x08, 0, 0), 256 * 512)).transferred).toBe(256 * 512);
  expect(await send(ranged(0x0a, 0x08_0000, 1), BLOCK)).toBe("good");
  expect(requests[1]).toEqual({ kind: "write", offset: 2 ** 28, length: 512, fua: false });
});

test("a disk of more than 2 ** 32 blocks is described and reached through the long commands", async () => {
  const { send, ask, requests } = testDisk({ size: 2 ** 45, physicalSectorSize: 4096 });
  expect(hexOf(await ask("25 00 00000000 0000 00 00"))).toBe("ffffffff00000200");
  expect(hexOf(await ask("9e 10 0000000000000000 00000010 00 00"))).toBe("0000000fffffffff000002000003c000");
  expect(hexOf((await ask("1a 00 08 00 ff 00")).subarray(3, 12))).toBe("08ffffffff00000200");
  expect(hexOf((await ask("5a 10 08 00 000000 00ff 00")).subarray(4, 24))).toBe(
    `01000010${field(2 ** 36, 8)}${field(512, 8)}`,
  );
  expect(await send(ranged(0x8a, 2 ** 36 - 1, 1), BLOCK)).toBe("good");
  expect(requests[0].offset).toBe(2 ** 45 - 512);
  expect(await send(ranged(0x8f, 0, 2 ** 19 + 1))).toBe("5/24/00");
});

test("a guest's pages reach the disk as they are, and those that are written are marked", async () => {
  const memory = GuestMemory.allocate(2 ** 16);
  const disk = ramDisk(2 ** 16);
  const unit = new ScsiDisk(disk);
  const log = memory.trackWrites();
  const ranges = [PagedRange.contiguous(5 * 4096, 512), PagedRange.contiguous(2 * 4096, 8192)];
  const dataIn = new RequestBuffers(memory, ranges, { writable: true });
  await unit.execute(bytesOf(ranged(0x28, 0, 2)), { dataIn });
  expect([...log.take()]).toEqual([2, 5]);
  await unit.execute(bytesOf("12 00 00 00ff 00"), { dataIn });
  expect([...log.take()]).toEqual([5]);
  expect(disk.counters.bytesBounced).toBe(0);

  const outside = new RequestBuffers(memory, PagedRange.contiguous(2 ** 20, 512), { writable: true });
  for (const cdb of [ranged(0x28, 0, 1), "12 00 00 00ff 00"]) {
    const result = await unit.execute(bytesOf(cdb), { dataIn: outside });
    expect([outcomeOf(result), result.error.code]).toEqual(["5/0e/03", "DISK_BAD_BUFFERS"]);
  }
});

test("VERIFY reads the blocks, and tells the first byte that differs", async () => {
  const { unit, send, bytes, take } = testDisk({ size: 2 ** 20 });
  for (const code of VERIFIES) expect(await send(ranged(code, 0, 4))).toBe("good");
  expect(take()).toEqual(["read", "read", "read"]);
  const expected = bytes.slice(512);
  expect(await send(ranged(0x2f, 1, 2047, 0x02), expected)).toBe("good");
  expected[700_001] ^= 1;
  const { sense } = await unit.execute(bytesOf(ranged(0x2f, 1, 2047, 0x02)), { dataOut: expected });
  expect(hexOf(sense)).toBe(`f0000e${field(700_001, 4)}0a000000001d0000000000`);

  expect(await send(ranged(0x41, 10, 1500), BLOCK)).toBe("good");
  expect(await send(ranged(0x2f, 10, 1500, 0x06), BLOCK)).toBe("good");
  expect(await send(ranged(0x2f, 10, 1501, 0x06), BLOCK)).toBe("e/1d/00");
  expect(await send(ranged(0x2f, 9, 2, 0x06), BLOCK)).toBe("e/1d/00");
  expect(await send(ranged(0x2f, 0, 1, 0x04), BLOCK)).toBe("5/24/00");
});

test("WRITE AND VERIFY finds a write that was lost", async () => {
  const disk = new Disk({
    geometry: { size: 4096, sectorSize: 512, readOnly: false },
    submit: ({ kind, buffers }) => (kind === "read" ? buffers.fillAt(0, 0) : undefined),
    close() {},
  });
  expect(await driverOf(new ScsiDisk(disk)).send(ranged(0x2e, 0, 1, 0x02), BLOCK)).toBe("e/1d/00");
});

test("WRITE SAME unmaps nothing but zeroes, and only when it may", async () => {
  const { unit, send, bytes, requests } = testDisk();
  unit.writeCache = "on";
  const zeroes = new Uint8Array(512);
  expect(await send(ranged(0x93, 1, 2, 0x08), zeroes)).toBe("good");
  expect(await send(ranged(0x41, 3, 1), zeroes)).toBe("good");
  expect(await send(ranged(0x93, 4, 1, 0x09))).toBe("good");
  expect(requests.map(({ kind, keepAllocated }) => `${kind} ${keepAllocated}`)).toEqual(
    [false, true, false].map((keeps) => `writeZeroes ${keeps}`),
  );
  expect(await send(ranged(0x93, 5, 2, 0x08), BLOCK)).toBe("good");
  const model = pattern(bytes.length).fill(0, 512, 2560);
  for (const at of [2560, 3072]) model.set(BLOCK, at);

  expect(await send(ranged(0x93, 0, 0), BLOCK)).toBe("5/24/00");
  for (const flags of [0x10, 0x04, 0x02, 0x20]) expect(await send(ranged(0x93, 0, 1, flags), BLOCK)).toBe("5/24/00");
  expect(await send(ranged(0x93, 0, 2), pattern(1024))).toBe("5/0e/03");
  expect(await send(ranged(0x93, 0, 2), pattern(511))).toBe("5/0e/03");
  deepStrictEqual(bytes, model);
});

test("UNMAP checks every range before it acts on any", async () => {
  const { unit, send, requests } = testDisk({ size: 2 ** 32 });
  unit.writeCache = "on";
  expect(await send(...unmapping([0, 1], [2 ** 23, 1]))).toBe("5/21/00");
  expect(await send(...unmapping([0, 2 ** 20], [0, 1]))).toBe("5/26/00");
  expect(await send(...unmapping(...Array(257).fill([0, 1])))).toBe("5/26/00");
  expect(await send("42 00 00000000 00 0007 00", "00000000000000")).toBe("5/1a/00");
  expect(await send("42 00 00000000 00 0008 00", "0016001000000000")).toBe("5/1a/00");
  expect(await send("42 00 00000000 00 0000 00")).toBe("good");
  expect(requests).toEqual([]);
  expect(await send(...unmapping([8, 2], [5, 0], [1, 1]))).toBe("good");
  expect(requests.map(({ offset, length }) => [offset, length])).toEqual([
    [4096, 1024],
    [512, 512],
  ]);
});

test("what Linux sends for a file system needs no event loop on a disk that needs none", () => {
  const statuses = [];
  const command = new ScsiTarget([new ScsiDisk(ramDisk(2 ** 16))]).newCommand(() => statuses.push(command.status));
  const block = RequestBuffers.of(new Uint8Array(512), { writable: true });
  const [unmap, list] = unmapping(...Array(256).fill([0, 8]));
  for (const cdb of [SYNCHRONIZE, ranged(0x2a, 0, 1), ranged(0x28, 0, 1), ranged(0x41, 0, 8)]) {
    command.start(0, bytesOf(cdb), block, block);
  }
  command.start(0, bytesOf(unmap), undefined, RequestBuffers.of(bytesOf(list)));
  expect(statuses).toEqual([0, 0, 0, 0, 0]);
});

test("a disk without discard is fully provisioned", async () => {
  const { send, ask } = testDisk({ supports: [] });
  expect(await send(...unmapping([0, 1]))).toBe("5/20/00");
  expect(await send(ranged(0x93, 0, 1, 0x08), new Uint8Array(512))).toBe("5/24/00");
  expect(hexOf(await ask("12 01 b2 00ff 00"))).toBe("00b2000400000000");
  expect(hexOf((await ask("9e 12 0000000000000002 000000ff 00 00")).subarray(8))).toBe(
    `${field(2, 8)}000001fe00000000`,
  );
});

test("GET LBA STATUS calls a block deallocated only if all of it is a hole of zeroes", async () => {
  const kinds = { data: [true, false], hole: [false, true], backed: [false, false] };
  const layout = [
    ["data", 512],
    ["hole", 1100],
    ["data", 10],
    ["hole", 1450],
    ["backed", 512],
    ["hole", 512],
  ];
  const disk = new Disk({
    geometry: { size: 4096, sectorSize: 1, readOnly: false },
    supports: ["discard", "extents"],
    submit({ offset, runs }) {
      let end = 0;
      for (const [kind, length] of layout) {
        end += length;
        if (end > offset)
          runs.push({ length: Math.min(length, end - offset), allocated: kinds[kind][0], zero: kinds[kind][1] });
      }
    },
    close() {},
  });
  const { ask, send } = driverOf(new ScsiDisk(disk));
  async function statusFrom(lba, room) {
    const data = await ask(`9e 12 ${field(lba, 8)} ${field(room, 4)} 00 00`);
    expect(data.readUInt32BE(0)).toBe(data.length - 4);
    const starts = Array.from({ length: (data.length - 8) / 16 }, (_, index) => 8 + 16 * index);
    return starts.map((at) => `${data.readBigUInt64BE(at)}+${data.readUInt32BE(at + 8)}:${data[at + 12]}`).join(" ");
  }
  expect(await statusFrom(0, 1000)).toBe("0+1:0 1+2:1 3+1:0 4+2:1 6+1:0 7+1:1");
  expect(await statusFrom(2, 24)).toBe("2+1:1");
  expect(await send(`9e 12 ${field(8, 8)} 000000ff 00 00`)).toBe("5/21/00");
});

test("a read-only disk says so, refuses every change and still flushes", async () => {
  const { send, ask, requests } = testDisk({ readOnly: true });
  expect((await ask(CACHING_PAGE))[2]).toBe(0x90);
  for (const code of [...WRITES, 0x41, 0x93]) expect(await send(ranged(code, 0, 1), BLOCK)).toBe("7/27/00");
  expect(await send(...unmapping([0, 1]))).toBe("7/27/00");
  expect(await send(SYNCHRONIZE)).toBe("good");
  expect(requests).toEqual([]);
});

test.each([
  ["DISK_IO", "3/11/00", "3/0c/00", "4/44/00"],
  ["DISK_NO_SPACE", "7/27/07", "7/27/07", "7/27/07"],
  ["DISK_OUT_OF_RANGE", "5/21/00", "5/21/00", "4/44/00"],
  ["DISK_MISALIGNED", "5/24/00", "5/24/00", "4/44/00"],
  ["DISK_READ_ONLY", "7/27/00", "7/27/00", "4/44/00"],
  ["DISK_BAD_BUFFERS", "5/0e/03", "5/0e/03", "4/44/00"],
  ["DISK_UNSUPPORTED", "5/20/00", "5/20/00", "4/44/00"],
  ["DISK_CORRUPT", "3/31/00", "3/31/00", "4/44/00"],
  ["DISK_CLOSED", "2/04/03", "2/04/03", "4/44/00"],
  ["DISK_LOCKED", "2/04/03", "2/04/03", "4/44/00"],
  ["DISK_OPEN_FAILED", "2/04/03", "2/04/03", "4/44/00"],
])(
  "%s is %s for a read, %s for a write and %s for a flush, and the unit carries on",
  async (code, read, write, flush) => {
    const store = testDisk();
    store.before = () => Promise.reject(new DiskError(code, "it failed"));
    expect(await store.receive(ranged(0x28, 0, 1))).toMatchObject({ outcome: read, transferred: 0, error: { code } });
    expect(await store.send(ranged(0x2f, 0, 1))).toBe(read);
    for (const each of [0x2a, 0x2e, 0x41]) expect(await store.send(ranged(each, 0, 1), BLOCK)).toBe(write);
    expect(await store.send(...unmapping([0, 1]))).toBe(write);
    expect(await store.send(SYNCHRONIZE)).toBe(flush);
    store.before = () => {};
    expect([await store.send(ranged(0x2a, 0, 1), BLOCK), await store.send(SYNCHRONIZE)]).toEqual(["good", "good"]);
  },
);

describe("the write cache", () => {
  async function changeInEveryWay({ send, take }) {
    take();
    await send(ranged(0x2a, 0, 1), BLOCK);
    await send(ranged(0x93, 0, 1, 0x01));
    await send(ranged(0x41, 0, 1), BLOCK);
    await send(...unmapping([0, 1]));
    return take().join(" ");
  }
  const [CACHED, DURABLE] = ["write writeZeroes write discard", "write+fua writeZeroes+fua write flush discard flush"];
  const failFlushes = (store, fails) => {
    store.before = ({ kind }) => (fails && kind === "flush" ? Promise.reject(new Error("lost")) : undefined);
  };

  test.each([
    ["a flush", SYNCHRONIZE, CACHED],
    ["reading the caching page", CACHING_PAGE, CACHED],
    ["reading the header alone", "1a 08 08 00 04 00", DURABLE],
    ["reading what can change", "1a 08 48 00 ff 00", DURABLE],
  ])("holds nothing until the initiator knows of it: %s", async (_, cdb, afterwards) => {
    const store = testDisk();
    expect(await changeInEveryWay(store)).toBe(DURABLE);
    await store.ask(cdb);
    expect(await changeInEveryWay(store)).toBe(afterwards);
  });

  test("is flushed when it is turned off, and stays off through a flush and a reset", async () => {
    const store = testDisk();
    const { unit, send, ask, take } = store;
    expect((await ask(CACHING_PAGE))[6]).toBe(4);
    expect(await send(...selectCache(false))).toBe("good");
    expect(take()).toEqual(["flush"]);
    await send(SYNCHRONIZE);
    unit.reset();
    await send(TEST_UNIT_READY);
    expect((await ask(CACHING_PAGE))[6]).toBe(0);
    expect(await changeInEveryWay(store)).toBe(DURABLE);
    await send(...selectCache(true));
    expect(await changeInEveryWay(store)).toBe(CACHED);
  });

  test("is bypassed by FUA, on reads too", async () => {
    const { unit, send, receive, take } = testDisk();
    unit.writeCache = "on";
    await send(ranged(0x2a, 0, 1, 0x08), BLOCK);
    expect((await receive(ranged(0x28, 0, 1, 0x08))).data).toEqual(Buffer.from(BLOCK));
    expect(take()).toEqual(["write+fua", "flush", "read"]);
  });

  test("does not keep a write that was in flight when it was turned off", async () => {
    const store = testDisk();
    store.unit.writeCache = "on";
    let release;
    store.before = ({ kind }) =>
      kind === "write" &&
      new Promise((resolve) => {
        release = resolve;
      });
    const writing = store.send(ranged(0x2a, 0, 1), BLOCK);
    await store.send(...selectCache(false));
    release();
    expect(await writing).toBe("good");
    expect(store.take()).toEqual(["write", "flush", "flush"]);
  });

  test.each([
    ["turning it off", ...selectCache(false)],
    ["a verify", ranged(0x2f, 0, 1), undefined],
    ["a stop", "1b 00 0000 00 00", undefined],
  ])("tells the next flush of a loss found by %s, across a restore too", async (_, cdb, data) => {
    const [store, next] = [testDisk(), testDisk()];
    store.unit.writeCache = "on";
    failFlushes(store, true);
    expect(await store.send(cdb, data)).toBe("4/44/00");
    failFlushes(store, false);
    next.unit.restore(JSON.parse(JSON.stringify(store.unit.save())));
    for (const { send } of [store, next]) {
      expect([await send(SYNCHRONIZE), await send(SYNCHRONIZE)]).toEqual(["4/44/00", "good"]);
    }
  });

  test("tells of a loss again if the flush that found it had been aborted", async () => {
    const store = testDisk();
    failFlushes(store, true);
    await new Promise((ended) => {
      const command = new ScsiTarget([store.unit]).newCommand(ended);
      command.start(0, bytesOf(SYNCHRONIZE), undefined, undefined);
      command.abort();
    });
    failFlushes(store, false);
    expect([await store.send(SYNCHRONIZE), await store.send(SYNCHRONIZE)]).toEqual(["4/44/00", "good"]);
  });
});

test("a new size is a unit attention, once, and an empty disk is not ready until it has one", async () => {
  const store = testDisk({ size: 0 });
  expect(await store.send("25 00 00000000 0000 00 00")).toBe("2/3a/00");
  store.geometry = { ...store.geometry, size: 4096 };
  store.disk.refreshSize();
  expect(await store.send(ranged(0x2a, 0, 1), BLOCK)).toBe("6/2a/09");
  expect(store.requests).toEqual([]);
  expect(hexOf(await store.ask("25 00 00000000 0000 00 00"))).toBe("0000000700000200");
});
