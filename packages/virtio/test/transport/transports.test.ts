import { writeFileSync } from "node:fs";
import { openFile, ramDisk } from "@guestio/disk";
import { GuestMemory } from "@guestio/guestmem";
import { describe, expect, test } from "vitest";
import { scratchFile } from "../../../../test/support/scratch.ts";
import { layOutQueue, VirtioBlkDevice, VirtioFeature, VirtioMmio, VirtioPci } from "../../src/index.ts";
import { pattern, recordingDisk } from "../support/recording-disk.ts";
import {
  BytewisePciDriver,
  DRIVER_OK,
  DRIVERS,
  FEATURES_OK,
  FOUND,
  LIVE,
  MEMORY_SIZE,
  MmioDriver,
  NEEDS_RESET,
  PciDriver,
  VERSION_1,
} from "../support/register-driver.ts";
import {
  BLK_CONFIG_WCE,
  BLK_FLUSH,
  DISCARD,
  EVENT_IDX,
  eventually,
  FLUSH,
  FORMATS,
  header,
  OK,
  READ,
  range,
  turns,
  UNTOUCHED,
  WRITE,
  WRITE_ZEROES,
} from "../support/test-driver.ts";

const [QUEUE, CONFIG] = [1, 2];
const WRITEBACK = 32;
const statusOf = (driver, chain) => driver.memory.readU8(chain.writable.at(-1).gpa);
const instantDevice = (options) => new VirtioBlkDevice(ramDisk(2 ** 20), options);

/** A whole device of another type. */
const entropySource = () => ({
  deviceId: 4,
  offeredFeatures: 0n,
  queueSizes: [16],
  serveQueue: (_, queue, { interrupt }) => ({
    kick() {
      for (let chain = queue.pop(); chain; chain = queue.pop()) {
        chain.writable.fillAt(0, 4);
        queue.push(chain, chain.writable.length);
      }
      if (queue.shouldInterrupt()) interrupt();
    },
  }),
});

describe.each(DRIVERS)("over %s", (_, Driver) => {
  function withHeldRead(options) {
    const store = recordingDisk();
    const bus = new Driver(new VirtioBlkDevice(store.disk), options);
    const driver = bus.start();
    store.holds = true;
    return { store, bus, driver, chain: driver.send([header(READ, 1)], [512, 1]) };
  }

  test.each(FORMATS)("each request on a %s ring is answered, and interrupts, within its notification", (_, format) => {
    const bus = new Driver(instantDevice());
    const driver = bus.start(BLK_FLUSH | EVENT_IDX | format);
    const requests = [
      [[header(WRITE, 2), pattern(512)], [1]],
      [[header(FLUSH)], [1]],
      [[header(DISCARD), range(8, 8), range(16, 8)], [1]],
      [[header(WRITE_ZEROES), range(8, 8)], [1]],
      [[header(READ, 2)], [512, 1]],
    ];
    for (let round = 0; round < 10; round++) {
      for (const parts of requests) {
        const chain = driver.send(...parts);
        expect([driver.collect().at(-1), statusOf(driver, chain), bus.level]).toEqual([chain, OK, true]);
        expect([bus.takeCauses(), bus.level]).toEqual([QUEUE, false]);
      }
    }
    expect(driver.bytesAt(driver.answered.at(-1).writable[0].gpa, 512)).toEqual(pattern(512));
  });

  test.each([
    ["cached", BLK_FLUSH],
    ["written through", 0n],
  ])("on the sync engine, so are reads, flushes and writes that are %s", async (_, features) => {
    const path = scratchFile();
    writeFileSync(path, pattern(2 ** 16));
    await using disk = await openFile(path, { engine: "sync" });
    const driver = new Driver(new VirtioBlkDevice(disk)).start(features);
    for (const parts of [
      [[header(WRITE), 4096], [1]],
      [[header(FLUSH)], [1]],
      [[header(READ)], [4096, 1]],
    ]) {
      const chain = driver.send(...parts);
      expect([driver.collect().at(-1), statusOf(driver, chain)]).toEqual([chain, OK]);
    }
  });

  test("poll serves a full queue that was never notified", () => {
    const bus = new Driver(instantDevice());
    const driver = Object.assign(bus.start(), { kick() {} });
    const chains = Array.from({ length: 8 }, () => driver.send([header(FLUSH)], [1]));
    expect(driver.collect()).toEqual([]);
    bus.transport.poll();
    expect(driver.collect()).toEqual(chains);
  });

  test("a device of another type needs only its queue's handler", async () => {
    const bus = new Driver(entropySource());
    expect(bus.offeredFeatures()).toBe(VERSION_1);
    const driver = bus.start(0n);
    expect(await driver.request([], [3])).toEqual({ data: Uint8Array.of(4, 4), status: 4, length: 3 });
    expect(bus.takeCauses()).toBe(QUEUE);
    driver.send([], [{ gpa: 2 ** 40, length: 1 }]);
    expect([bus.get("status"), bus.errors[0].queue]).toEqual([LIVE | NEEDS_RESET, 0]);
  });

  test("features that need registers which the transport lacks are not offered", () => {
    const ringReset = 1n << 40n;
    expect(new Driver({ ...entropySource(), offeredFeatures: ringReset | 1n }).offeredFeatures()).toBe(VERSION_1 | 1n);
  });

  test.each([
    [BLK_FLUSH, "did not choose VERSION_1"],
    [VERSION_1 | VirtioFeature.BLK_RO, "0x20, which are not offered"],
  ])("the features %s are refused, and DRIVER_OK then starts nothing", (features, reason) => {
    const bus = new Driver(instantDevice());
    expect([bus.negotiate(features).get("status"), bus.errors[0].message]).toEqual([
      FOUND,
      expect.stringContaining(reason),
    ]);
    const driver = bus.driverOf(0, 0n);
    bus.set("status", FOUND | DRIVER_OK);
    driver.send([header(FLUSH)], [1]);
    expect([bus.get("status"), driver.collect()]).toEqual([FOUND | DRIVER_OK | NEEDS_RESET, []]);
  });

  test("nothing is served before DRIVER_OK, and what has been settled cannot be changed", async () => {
    const bus = new Driver(instantDevice()).negotiate(VERSION_1);
    const driver = bus.driverOf(0, 0n);
    const chain = driver.send([header(FLUSH)], [1]);
    expect(driver.collect()).toEqual([]);
    bus.set("driverSelect", 1).set("driverFeatures", 5).set("size", 2).set("deviceArea", 0x8000);
    bus.set("status", DRIVER_OK);
    expect([bus.get("status"), driver.collect()]).toEqual([FOUND | FEATURES_OK | DRIVER_OK, [chain]]);
  });

  test("queues have a power of two as their largest size, and one that does not exist has 0", () => {
    const bus = new Driver(instantDevice({ queues: 2, queueSize: 100 }));
    expect([0, 1, 2].map((index) => bus.set("queue", index).get("maxSize"))).toEqual([128, 128, 0]);
  });

  test.each([
    [{ size: 256 }, "larger than the 128"],
    [{ size: 0 }, "not 0"],
    [{ size: 12 }, "power of two"],
    [{ deviceArea: 2 ** 30 }, "not within"],
    [{ driverArea: 2 ** 63 }, "driverArea must be"],
  ])("a queue with %o makes the device need a reset, and the others go on", async (change, reason) => {
    const bus = new Driver(instantDevice({ queues: 2 })).negotiate(VERSION_1);
    const driver = bus.driverOf(0, 0n);
    bus.setQueue(1, { ...layOutQueue(2 ** 18, 16), ...change }).set("status", LIVE);
    expect([bus.get("status"), bus.takeCauses()]).toEqual([LIVE | NEEDS_RESET, CONFIG]);
    expect(bus.errors).toMatchObject([
      { code: "VIRTIO_BAD_QUEUE", queue: 1, message: expect.stringContaining(reason) },
    ]);
    expect((await driver.request([header(FLUSH)])).status).toBe(OK);
  });

  test("errors carry their queue, and a broken queue works again after a reset", async () => {
    const failures = [];
    const bus = new Driver(instantDevice({ queues: 2, onError: (error) => failures.push(error) }));
    const driver = bus.negotiate(VERSION_1).driverOf(1, 0n);
    bus.set("status", LIVE);
    driver.send([header(READ, 2 ** 40)], [513]);
    driver.send([header(FLUSH)], []);
    expect(failures).toMatchObject([{ code: "VIRTIO_REQUEST_FAILED", queue: 1 }]);
    expect(bus.errors).toMatchObject([
      { code: "VIRTIO_BAD_CHAIN", queue: 1, message: expect.stringMatching(/^queue 1 stopped: a/) },
    ]);
    expect([bus.set("status", 0).get("status"), bus.level]).toEqual([0, false]);
    expect((await bus.start().request([header(FLUSH)])).status).toBe(OK);
  });

  test("the status is 0 only once the requests in flight have ended, and they do not interrupt", async () => {
    const { store, bus, driver, chain } = withHeldRead();
    bus.set("status", 0);
    await turns();
    expect(bus.get("status")).not.toBe(0);
    store.releaseAll();
    await eventually(() => expect(bus.get("status")).toBe(0));
    expect([statusOf(driver, chain), bus.level, bus.get("ready")]).toEqual([OK, false, 0]);
  });

  test("a driver that does not wait for the reset keeps its features, and is served after the old requests", async () => {
    const { store, bus } = withHeldRead();
    store.holds = false;
    expect(bus.set("status", 0).get("status") & ~FOUND).toBe(0);
    const driver = bus.start(BLK_FLUSH, 2 ** 18);
    const chain = driver.send([header(WRITE), 512], [1]);
    await turns();
    expect(store.requests).toHaveLength(1);
    store.releaseAll();
    expect((await driver.answerTo(chain)).status).toBe(OK);
    expect(store.requests.at(-1)).toMatchObject({ kind: "write", fua: false });
  });

  test("a pause waits for requests and for the flush of a cache, and what comes meanwhile is served after it", async () => {
    const store = recordingDisk();
    const bus = new Driver(new VirtioBlkDevice(store.disk));
    const driver = bus.start(BLK_FLUSH | BLK_CONFIG_WCE);
    store.holds = true;
    const first = driver.send([header(READ)], [513]);
    bus.transport.write(bus.configBase + WRITEBACK, 1, 0);
    const paused = bus.transport.pause();
    const second = driver.send([header(READ)], [512, 1]);
    store.held.shift().release();
    await driver.answerTo(first);
    expect(() => bus.transport.save()).toThrow("await pause() before save()");
    store.releaseAll();
    await paused;
    expect([bus.level, statusOf(driver, second)]).toEqual([true, UNTOUCHED]);
    bus.transport.resume();
    expect((await driver.answerTo(second)).status).toBe(OK);
  });

  test("a guest cannot pile up flushes by switching the cache", async () => {
    const store = Object.assign(recordingDisk(), { holds: true });
    const bus = new Driver(new VirtioBlkDevice(store.disk));
    for (let index = 0; index < 5000; index++) bus.transport.write(bus.configBase + WRITEBACK, 1, index % 2);
    expect([store.held.length < 2100, bus.get("status")]).toEqual([true, NEEDS_RESET]);
  });

  test("new memory is used at once by an idle queue, and setMemory waits for a busy one", async () => {
    const { store, bus, driver } = withHeldRead();
    const larger = bus.memory.withRegion({ gpa: MEMORY_SIZE, backing: { mapping: new Uint8Array(4096) } });
    const moved = bus.transport.setMemory(larger).then(() => driver.collect().length);
    await turns();
    store.releaseAll();
    expect(await moved).toBe(1);
    const far = { gpa: MEMORY_SIZE, length: 512 };
    expect((await driver.request([header(READ)], [far, 1])).status).toBe(OK);
    void bus.transport.setMemory(bus.memory);
    expect((await driver.request([header(READ)], [far, 1])).status).not.toBe(OK);
  });

  test("the generation changes with the capacity, even before the driver is told", async () => {
    const disk = ramDisk(2 ** 20);
    const bus = new Driver(new VirtioBlkDevice(disk));
    bus.start();
    const look = () => [bus.transport.read(bus.configBase, 4), bus.get("generation")];
    expect([look(), look()]).toEqual([
      [2048, 0],
      [2048, 0],
    ]);
    await disk.resize(2 ** 21);
    expect([look(), bus.level]).toEqual([[4096, 1], false]);
    bus.transport.notifyConfigChange();
    expect([bus.level, bus.takeCauses()]).toEqual([true, CONFIG]);
  });
});

describe("MMIO", () => {
  test("identifies itself, has no shared memory, and ignores accesses of a wrong width", () => {
    const { transport } = new MmioDriver(instantDevice());
    expect([0, 4, 8, 0xb0, 0xbc].map((at) => transport.read(at, 4))).toEqual([
      0x74726976,
      2,
      2,
      2 ** 32 - 1,
      2 ** 32 - 1,
    ]);
    transport.write(0x70, 1, 1);
    expect([transport.read(0x70, 4), transport.read(0, 2), transport.read(0, 8), transport.read(0x101, 2)]).toEqual([
      0, 0, 0, 0,
    ]);
    expect(() => transport.read(-4, 4)).toThrow("cannot have 4 bytes at address -4");
  });

  test("QueueReady reads as 0 once the queue is left alone, and the next queue starts afresh", async () => {
    const store = recordingDisk();
    const bus = new MmioDriver(new VirtioBlkDevice(store.disk));
    store.holds = true;
    bus.start().send([header(READ)], [513]);
    expect(bus.set("ready", 0).get("ready")).toBe(1);
    store.releaseAll();
    await eventually(() => expect(bus.get("ready")).toBe(0));
    expect((await bus.driverOf(0, 0n).request([header(FLUSH)])).status).toBe(OK);
  });
});

describe("PCI", () => {
  function withMsix(Driver = PciDriver) {
    const messages = [];
    const bus = new Driver(instantDevice(), { sendMessage: (_, data) => messages.push(data) });
    const driver = bus.start();
    bus.program(0, 100);
    bus.program(1, 101);
    bus.set("configVector", 0).set("vector", 1);
    return { bus, driver, messages };
  }

  test("has the IDs of a modern device, and only the capabilities that it can honour", () => {
    const { transport, capabilities } = new PciDriver(entropySource());
    expect([transport.readConfig(0, 4), transport.readConfig(8, 1)]).toEqual([0x1044_1af4, 1]);
    expect(Object.keys(capabilities)).toEqual(["1", "2", "3", "5"]);
  });

  test.each([PciDriver, BytewisePciDriver])(
    "with MSI-X, each event sends its vector's message and the pin stays low",
    (Driver) => {
      const { bus, driver, messages } = withMsix(Driver);
      driver.send([header(FLUSH)], [1]);
      bus.transport.notifyConfigChange();
      expect([messages, bus.level, bus.get("vector"), bus.takeCauses()]).toEqual([[101, 100], false, 1, CONFIG]);
      expect(bus.set("vector", 2).get("vector")).toBe(0xffff);
      driver.collect();
      driver.send([header(FLUSH)], [1]);
      expect([messages.length, bus.level]).toEqual([2, false]);
    },
  );

  test("a reset unmaps the vectors, and drops a message that a mask held back", () => {
    const { bus, driver, messages } = withMsix();
    bus.program(1, 101, true);
    driver.send([header(FLUSH)], [1]);
    bus.set("status", 0).program(1, 101);
    expect([messages, bus.get("configVector"), bus.get("vector")]).toEqual([[], 0xffff, 0xffff]);
  });

  test("guest memory is left alone while the device is no bus master", () => {
    const bus = new PciDriver(instantDevice());
    const driver = bus.start();
    bus.transport.writeConfig(4, 2, 2);
    const chain = driver.send([header(FLUSH)], [1]);
    expect(driver.collect()).toEqual([]);
    bus.transport.writeConfig(4, 2, 6);
    expect(driver.collect()).toEqual([chain]);
  });

  test("the registers can be reached through configuration space, after a reset of the machine too", () => {
    const bus = new PciDriver(instantDevice({ queues: 3 }));
    bus.start();
    const [pci, window] = [bus.transport, bus.capabilities[5]];
    pci.reset();
    function aim(offset, length) {
      pci.writeConfig(window + 8, 4, offset);
      pci.writeConfig(window + 12, 4, length);
      return window + 16;
    }
    expect([pci.ranges, pci.readConfig(aim(20, 1), 1), pci.readConfig(aim(18, 2), 2)]).toEqual([[], 0, 3]);
    pci.writeConfig(aim(20, 1), 4, 0x7703);
    expect(pci.readConfig(aim(20, 4), 4)).toBe(FOUND);
  });
});

test.each([
  [{ deviceId: 64 }, {}, "deviceId must be 1 to 63, not 64"],
  [{ queueSizes: [3] }, {}, "queueSizes must be"],
  [{ offeredFeatures: 1 }, {}, "must be a bigint"],
  [{ configSize: 4 }, {}, "readConfig must be a function"],
  [{ save() {} }, {}, "restore must be a function"],
  [{}, { memory: new Uint8Array(1) }, "memory must be a GuestMemory"],
  [{}, { setInterrupt: undefined }, "setInterrupt"],
  [{}, { interrupt() {} }, 'unknown option "interrupt"'],
])("a device with %o and the options %o is refused", (change, options, message) => {
  for (const Transport of [VirtioMmio, VirtioPci]) {
    const all = { memory: GuestMemory.empty(), setInterrupt() {}, ...options };
    expect(() => new Transport({ ...entropySource(), ...change }, all)).toThrow(message);
  }
});
