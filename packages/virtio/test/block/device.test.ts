import { deepStrictEqual } from "node:assert";
import { Disk } from "@guestio/disk";
import { GuestMemory, SharedMemory } from "@guestio/guestmem";
import { closeDescriptor, createEventFd, signalEventFd } from "@guestio/native";
import fc from "fast-check";
import { describe, expect, onTestFinished, test } from "vitest";
import { watchEventFd } from "../../src/event-fd.ts";
import { layOutQueue, VirtioBlkDevice, VirtioFeature } from "../../src/index.ts";
import { pattern, recordingDisk } from "../support/recording-disk.ts";
import {
  BLK_CONFIG_WCE,
  BLK_FLUSH,
  DISCARD,
  eventually,
  FLUSH,
  FORMATS,
  GET_ID,
  header,
  INDIRECT_DESC,
  IO_ERROR,
  OK,
  READ,
  range,
  TestDriver,
  turns,
  UNSUPPORTED,
  UNTOUCHED,
  WRITE,
  WRITE_ZEROES,
} from "../support/test-driver.ts";

const WRITEBACK = 32;
const SECTORS = 128;

function attach({
  features = BLK_FLUSH | INDIRECT_DESC,
  disk: diskOptions,
  memory = GuestMemory.allocate(2 ** 20),
  size = 128,
  ...options
} = {}) {
  const store = recordingDisk(diskOptions);
  const seen = { errors: [], interrupts: 0 };
  const device = new VirtioBlkDevice(store.disk, { ...options, onError: ({ message }) => seen.errors.push(message) });
  device.acceptFeatures(features);
  function driverOf(index) {
    const layout = layOutQueue(index * 2 ** 19, size);
    const driver = new TestDriver({ memory, layout, features, kick: () => device.kick(index) });
    device.startQueue(index, { memory, layout, interrupt: () => seen.interrupts++ });
    return driver;
  }
  return { store, seen, device, memory, driver: driverOf(0), driverOf };
}

/** Cuts at the places given, which may repeat. */
function cut(length, places) {
  const edges = [0, ...places.map((place) => place % (length + 1)).sort((a, b) => a - b), length];
  return edges.slice(1).map((end, index) => [edges[index], end]);
}

describe.each(FORMATS)("over a %s queue", (_, format) => {
  test("reads and writes work however header, data and status are cut into descriptors", async () => {
    const places = fc.array(fc.oneof(fc.nat(20), fc.nat()), { maxLength: 6 });
    const step = fc.record({
      write: fc.boolean(),
      sector: fc.nat(100),
      sectors: fc.nat(9),
      indirect: fc.boolean(),
      readable: places,
      writable: places,
    });
    await fc.assert(
      fc.asyncProperty(fc.array(step, { minLength: 12 }), async (steps) => {
        const { store, driver, seen } = attach({ features: format | BLK_FLUSH | INDIRECT_DESC, size: 16 });
        const model = store.bytes.slice();
        for (const [seed, { write, sector, sectors, indirect, ...cuts }] of steps.entries()) {
          const [offset, length] = [sector * 512, sectors * 512];
          const sent = Buffer.concat([header(write ? WRITE : READ, sector), pattern(write ? length : 0, seed)]);
          const readable = cut(sent.length, cuts.readable).map(([start, end]) => sent.subarray(start, end));
          const writable = cut(write ? 1 : length + 1, cuts.writable).map(([start, end]) => end - start);
          const chain = driver.send(readable, writable, { indirect });
          if (write) model.set(sent.subarray(16), offset);
          const data = model.slice(offset, write ? offset : offset + length);
          deepStrictEqual(await driver.answerTo(chain), { status: OK, length: data.length + 1, data });
          for (const { gpa, length } of chain.writable) deepStrictEqual(driver.memory.readU8(gpa + length), 0);
        }
        deepStrictEqual([store.bytes, seen.errors], [model, []]);
      }),
      { numRuns: 25 },
    );
  });

  test("answers come as the disk finishes, and a stop waits for the last", async () => {
    const { store, driver, device, seen } = attach({ features: format });
    store.holds = true;
    const chains = [0, 1].map((sector) => driver.send([header(READ, sector)], [513]));
    await eventually(() => expect(store.held).toHaveLength(2));
    store.held.pop().release();
    await driver.answerTo(chains[1]);
    let position;
    const stopped = device.stopQueue(0).then((value) => (position = value));
    driver.send([header(FLUSH)], [1]);
    await turns();
    expect([position, driver.collect()]).toEqual([undefined, [chains[1]]]);
    store.releaseAll();
    await stopped;
    expect([position, driver.collect().length, seen.interrupts]).toEqual([format ? 0x8004 : 2, 2, 2]);

    device.startQueue(0, { memory: driver.memory, layout: driver.layout, interrupt() {}, position });
    await eventually(() => expect(driver.collect()).toHaveLength(3));
  });
});

test("a chain becomes one request to the disk, across regions too", async () => {
  const memory = GuestMemory.multiRegion("two", 2 ** 16, [new SharedMemory(2 ** 16), new SharedMemory(2 ** 16)]);
  const { store, driver } = attach({ memory });
  const { status, data } = await driver.request([header(READ, 1)], [{ gpa: 2 ** 16 - 100, length: 1001 }, 23, 1]);
  expect([status, data]).toEqual([OK, store.bytes.slice(512, 1536)]);
  expect(store.requests).toEqual([{ kind: "read", offset: 512, length: 1024 }]);
});

test.each([
  ["a sector that wraps", [header(WRITE, 2n ** 64n - 1n), 1024], [1], "sector 18446744073709551615"],
  ["a sector whose offset wraps to 0", [header(READ, 2n ** 55n)], [513], "sector 36028797018963968"],
  ["a read across the end", [header(READ, SECTORS - 1)], [1025], "do not fit"],
  ["data that is no whole sector", [header(WRITE), 513], [1], "513 bytes are no whole number"],
  ["a short header", [new Uint8Array(15)], [1], "15 readable bytes"],
  ["a read into readable memory", [header(READ), 512], [1], "may not write"],
  ["a write from writable memory", [header(WRITE)], [512, 1], "may not read"],
  ["a header outside memory", [{ gpa: 2 ** 40, length: 16 }], [1], "0x10000000000"],
  ["data outside memory", [header(WRITE), 512, { gpa: 2 ** 20 - 1, length: 512 }], [1], "0x100000"],
  ["a discard without ranges", [header(DISCARD)], [1], "not 0 bytes"],
  ["too many ranges", [header(DISCARD), Buffer.concat(Array(33).fill(range(0, 1)))], [1], "1 to 32 ranges"],
  ["a good range before a bad one", [header(DISCARD), range(0, 1), range(SECTORS, 1)], [1], "do not fit"],
  ["a range that is too long", [header(WRITE_ZEROES), range(0, 2 ** 32 - 1)], [1], "at most 524288 sectors"],
])("%s fails with one reason, and changes nothing", async (_, readable, writable, reason) => {
  const { store, driver, seen } = attach();
  const { status, length, data } = await driver.request(readable, writable);
  expect([status, length, data.every((byte) => byte === UNTOUCHED)]).toEqual([IO_ERROR, 1, true]);
  deepStrictEqual(store.bytes, pattern(SECTORS * 512));
  expect(seen.errors).toEqual([expect.stringContaining(reason)]);
  expect((await driver.request([header(FLUSH)])).status).toBe(OK);
});

test.each([
  ["an unknown type", [header(99)]],
  ["a discard that asks to unmap", [header(DISCARD), range(0, 1, 1)]],
  ["an unknown flag", [header(WRITE_ZEROES), range(0, 1, 2)]],
])("%s is unsupported", async (_, readable) => {
  const { store, driver } = attach();
  expect([(await driver.request(readable)).status, store.requests]).toEqual([UNSUPPORTED, []]);
});

test.each([
  ["no status byte", [], "no writable byte"],
  ["a status byte outside memory", [{ gpa: 2 ** 40, length: 1 }], "0x10000000000"],
])("a request with %s stops its queue and no other, until a reset", async (_, writable, reason) => {
  const { device, driver, driverOf, seen } = attach({ queues: 2 });
  driver.send([header(FLUSH)], writable);
  await eventually(() => expect(seen.errors).toHaveLength(1));
  driver.send([header(FLUSH)], [1]);
  device.kick(0);
  expect((await driverOf(1).request([header(FLUSH)])).status).toBe(OK);
  expect([driver.collect(), seen.errors]).toEqual([[], [expect.stringMatching(`^queue 0 stopped: .*${reason}`)]]);
  await device.reset();
  expect((await driverOf(0).request([header(FLUSH)])).status).toBe(OK);
});

test("a reset that nobody waits for takes effect at once, and leaves alone what comes after it", async () => {
  const { store, device, driverOf } = attach({ features: 0n });
  void device.reset();
  device.acceptFeatures(BLK_FLUSH | BLK_CONFIG_WCE);
  const driver = driverOf(0);
  await turns();
  await driver.request([header(WRITE), 512]);
  expect(store.requests).toMatchObject([{ kind: "write", fua: false }]);

  store.holds = true;
  driver.send([header(READ)], [513]);
  await eventually(() => expect(store.held).toHaveLength(1));
  const reset = device.reset();
  device.acceptFeatures(BLK_CONFIG_WCE);
  expect(() => device.startQueue(0, {})).toThrow("queue 0 has not been stopped");
  store.releaseAll();
  await reset;
  expect(device.save()).toMatchObject({ features: "0x800", writeback: false });
});

test("the error for a queue that cannot start carries its index", () => {
  const { device, memory } = attach({ queues: 2 });
  const start = () => device.startQueue(1, { memory, layout: layOutQueue(2 ** 30, 4), interrupt() {} });
  expect(start).toThrow(expect.objectContaining({ code: "VIRTIO_BAD_QUEUE", queue: 1 }));
});

test("a disk's failure is an IO error", async () => {
  const { store, driver, seen } = attach();
  store.holds = true;
  const answer = driver.request([header(FLUSH)]);
  await eventually(() => store.held[0].fail(new Error("the cable is loose")));
  expect([(await answer).status, seen.errors]).toEqual([IO_ERROR, [expect.stringContaining("the cable is loose")]]);
});

test("discard and write-zeroes reach the disk in bytes", async () => {
  const { store, driver } = attach();
  await driver.request([header(DISCARD), range(1, 2), range(8, 1)]);
  await driver.request([Buffer.concat([header(WRITE_ZEROES), range(4, 1)])]);
  await driver.request([header(WRITE_ZEROES), range(5, 1, 1)]);
  expect(store.requests).toEqual([
    { kind: "discard", offset: 512, length: 1024 },
    { kind: "discard", offset: 4096, length: 512 },
    { kind: "writeZeroes", offset: 2048, length: 512, fua: false, keepAllocated: true },
    { kind: "writeZeroes", offset: 2560, length: 512, fua: false, keepAllocated: false },
  ]);
});

test.each([
  ["abc", 20, "abc".padEnd(20, "\0")],
  ["twenty-characters-ok", 32, "twenty-characters-ok"],
  ["abcdef", 4, "abcd"],
])("the serial %s is given in %i bytes", async (serial, room, expected) => {
  const { status, length, data } = await attach({ serial }).driver.request([header(GET_ID)], [room + 1]);
  expect([status, Buffer.from(data).toString("latin1", 0, length - 1)]).toEqual([OK, expected]);
});

test("a read-only disk flushes and names itself, and refuses changes whatever the driver accepted", async () => {
  const { store, device, driver } = attach({ disk: { readOnly: true } });
  const { BLK_RO, BLK_DISCARD, BLK_WRITE_ZEROES } = VirtioFeature;
  expect(device.offeredFeatures & (BLK_RO | BLK_DISCARD | BLK_WRITE_ZEROES)).toBe(BLK_RO);
  expect(await driver.request([header(FLUSH)])).toMatchObject({ status: OK, length: 1 });
  expect(await driver.request([header(GET_ID)], [20, 1])).toMatchObject({ status: OK, length: 21 });
  for (const change of [
    [header(WRITE), 512],
    [header(DISCARD), range(0, 1)],
    [header(WRITE_ZEROES), range(0, 1)],
  ]) {
    expect((await driver.request(change)).status).toBe(IO_ERROR);
  }
  expect(store.requests).toEqual([]);
});

test("discard is offered only if the disk does it", () => {
  const offers = (disk) => attach({ disk }).device.offeredFeatures & VirtioFeature.BLK_DISCARD;
  expect([offers({}), offers({ supports: [] })]).toEqual([VirtioFeature.BLK_DISCARD, 0n]);
});

describe("the write cache", () => {
  test.each([
    ["no flush", 0n, true],
    ["a switch but no flush", BLK_CONFIG_WCE, true],
    ["flush", BLK_FLUSH, false],
  ])("with %s negotiated", async (_, features, fua) => {
    const { store, driver } = attach({ features });
    await driver.request([header(WRITE), 512]);
    await driver.request([header(WRITE_ZEROES), range(0, 1)]);
    expect(store.requests.map((request) => request.fua)).toEqual([fua, fua]);
  });

  test("is flushed when the driver turns it off, as is a write then in flight, and a reset turns it on", async () => {
    const { store, device, driver } = attach({ features: BLK_FLUSH | BLK_CONFIG_WCE });
    store.holds = true;
    const inFlight = driver.request([header(WRITE), 512]);
    store.holds = false;
    await device.writeConfig(WRITEBACK, Uint8Array.of(0));
    store.releaseAll();
    await inFlight;
    await driver.request([header(WRITE), 512]);
    expect(store.requests.map(({ kind, fua }) => (fua ? "fua" : kind))).toEqual(["write", "flush", "flush", "fua"]);
    await driver.request([header(DISCARD), range(1, 2)]);
    expect(store.requests.slice(4).map(({ kind }) => kind)).toEqual(["discard", "flush"]);
    expect(device.readConfig(WRITEBACK, 1)[0]).toBe(0);
    await device.reset();
    expect(device.readConfig(WRITEBACK, 1)[0]).toBe(1);
  });
});

test("the configuration has the disk's geometry and its size of the moment, and cannot be overwritten", async () => {
  const { store, device } = attach({ disk: { sectorSize: 1024, physicalSectorSize: 4096 }, queues: 3, queueSize: 64 });
  await device.writeConfig(0, new Uint8Array(32));
  const config = Buffer.from(device.readConfig(0, 96));
  const [segments, blockSize] = [12, 20].map((offset) => config.readUInt32LE(offset));
  expect([config.readBigUInt64LE(0), segments, blockSize, config[24], config[WRITEBACK], config[34]]).toEqual([
    128n,
    62,
    1024,
    2,
    1,
    3,
  ]);
  store.geometry = { ...store.geometry, size: 2 ** 42 };
  store.disk.refreshSize();
  expect(Buffer.from(device.readConfig(0, 8)).readBigUInt64LE()).toBe(2n ** 33n);
  expect(() => device.readConfig(250, 8)).toThrow("must be 0 to 6, not 8");
});

test("a request with every segment on offer fits its queue", async () => {
  const { store, device, driver } = attach();
  const segments = Buffer.from(device.readConfig(12, 4)).readUInt32LE();
  for (const indirect of [false, true]) {
    const { data } = await driver.request([header(READ)], [...Array(segments).fill(512), 1], { indirect });
    deepStrictEqual(data, store.bytes.slice(0, 126 * 512));
  }
});

test("memory can be plugged in while a request is in flight", async () => {
  const low = new SharedMemory(2 ** 16);
  const { store, device, driver } = attach({ memory: GuestMemory.fromBacking("small", low) });
  store.holds = true;
  const before = driver.send([header(READ)], [513]);
  store.holds = false;
  driver.memory = GuestMemory.multiRegion("large", 2 ** 32, [low, new SharedMemory(4096)]);
  let isOldMemoryFree = false;
  const moved = device.setMemory(driver.memory).then(() => (isOldMemoryFree = true));
  expect((await driver.request([header(READ)], [{ gpa: 2 ** 32, length: 513 }])).data).toEqual(pattern(512));
  expect(isOldMemoryFree).toBe(false);
  store.releaseAll();
  await moved;
  expect(driver.collect()).toContain(before);
});

test("kicks and interrupts can be eventfds", async () => {
  const [kick, interrupt] = [createEventFd(), createEventFd()];
  const [memory, layout] = [GuestMemory.allocate(2 ** 16), layOutQueue(0, 4)];
  const device = new VirtioBlkDevice(recordingDisk().disk);
  const driver = new TestDriver({ memory, layout, features: 0n, kick: () => signalEventFd(kick) });
  device.startQueue(0, { memory, layout, kick, interrupt });
  await turns();
  driver.send([header(FLUSH)], [1]);
  await new Promise((resolve, reject) => {
    const watch = watchEventFd(interrupt, resolve, reject);
    onTestFinished(async () => {
      watch.close();
      await device.reset();
      for (const fd of [kick, interrupt]) closeDescriptor(fd);
    });
  });
  expect(driver.collect()).toHaveLength(1);
});

test("a driver that sends from its interrupt handler does not starve timers", async () => {
  const [memory, layout] = [GuestMemory.allocate(2 ** 16), layOutQueue(0, 4)];
  const device = new VirtioBlkDevice(recordingDisk().disk);
  const driver = new TestDriver({ memory, layout, features: 0n, kick: () => device.kick(0) });
  const parts = [[driver.place(header(GET_ID))], [driver.place(21)]];
  const interrupt = () => driver.collect() && driver.send(...parts);
  device.startQueue(0, { memory, layout, interrupt });
  interrupt();
  await eventually(() => expect(driver.answered.length).toBeGreaterThan(100));
  await device.reset();
});

describe("over a disk that answers at once", () => {
  /** `onRequest` is called inside each of the disk's requests. */
  function attachInstant(onRequest, entry = "start") {
    const serve = (request, completion) => {
      onRequest(request);
      completion?.resolve();
    };
    const geometry = { size: 2 ** 20, sectorSize: 512, readOnly: false };
    const device = new VirtioBlkDevice(new Disk({ geometry, [entry]: serve, close() {} }), { queues: 2 });
    device.acceptFeatures(BLK_FLUSH);
    const memory = GuestMemory.allocate(2 ** 21);
    const seen = { interrupts: 0 };
    const drivers = [0, 1].map((index) => {
      const layout = layOutQueue(index * 2 ** 20, 256);
      const driver = new TestDriver({ memory, layout, features: 0n, kick() {} });
      device.startQueue(index, { memory, layout, interrupt: () => seen.interrupts++ });
      return driver;
    });
    onTestFinished(() => device.reset());
    return { device, drivers, seen };
  }

  test("a poll answers every request and interrupts, time after time, without the event loop", () => {
    const { device, drivers, seen } = attachInstant(() => {});
    for (let round = 1; round <= 3; round++) {
      for (let count = 0; count < 20; count++) drivers[0].send([header(READ)], [513]);
      device.poll(0);
      expect([drivers[0].collect().length, seen.interrupts]).toEqual([20 * round, round]);
    }
  });

  test("a kick has its requests answered before it returns, and one interrupt follows", async () => {
    const { device, drivers, seen } = attachInstant(() => {});
    const chains = [0, 1, 2].map((sector) => drivers[0].send([header(READ, sector)], [513]));
    device.kick(0);
    expect([drivers[0].collect(), seen.interrupts]).toEqual([chains, 0]);
    await turns();
    expect(seen.interrupts).toBe(1);
  });

  test("a backend that keeps its requests sees none of them change", async () => {
    const kept = [];
    const { device, drivers } = attachInstant((request) => kept.push(request), "submit");
    const expected = [];
    for (const sectors of [1, 2, 3]) {
      const chain = drivers[0].send([header(READ, sectors)], [sectors * 512, 1]);
      device.kick(0);
      await drivers[0].answerTo(chain);
      expected.push([sectors * 512, chain.writable[0]]);
    }
    expect(kept.map(({ offset, buffers }) => [offset, ...buffers.ranges[0]])).toEqual(expected);
  });

  test("a queue that never empties starves neither timers nor another queue", async () => {
    const { device, drivers } = attachInstant(({ kind }) => kind === "read" && refill());
    const parts = [[drivers[0].place(header(READ))], [drivers[0].place(513)]];
    function refill() {
      drivers[0].collect();
      drivers[0].send(...parts);
      device.kick(0);
    }
    refill();
    await eventually(() => expect(drivers[0].answered.length).toBeGreaterThan(1000));
    const chain = drivers[1].send([header(WRITE), 512], [1]);
    device.kick(1);
    expect((await drivers[1].answerTo(chain)).status).toBe(OK);
  });

  test.each([
    ["16 requests", 512, 16],
    ["1 MiB", 2 ** 19, 2],
  ])("busy queues take turns of %s", async (_, length, batch) => {
    const kinds = [];
    const { device, drivers } = attachInstant(({ kind }) => kinds.push(kind));
    const data = { gpa: 2 ** 19, length };
    for (let count = 0; count < 3 * batch; count++) {
      drivers[0].send([header(READ)], [data, 1]);
      drivers[1].send([header(WRITE), data], [1]);
    }
    device.kick(0);
    device.kick(1);
    await eventually(() => expect(kinds).toHaveLength(6 * batch));
    expect(kinds).toEqual(kinds.map((_, index) => (Math.floor(index / batch) % 2 ? "write" : "read")));
  });
});

test.each([
  [{ serial: "x".repeat(21) }, "at most 20 printable ASCII"],
  [{ serial: "é" }, "printable ASCII"],
  [{ queues: 0 }, "queues must be 1 to 256, not 0"],
  [{ queueSize: 2048 }, "size must be 4 to 1024"],
  [{ serail: "x" }, 'did you mean "serial"'],
])("the options %o are refused", (options, message) => {
  expect(() => new VirtioBlkDevice(recordingDisk().disk, options)).toThrow(message);
});
