import { readFileSync } from "node:fs";
import { ramDisk } from "@guestio/disk";
import { GuestMemory } from "@guestio/guestmem";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { DeviceQueue, DriverQueue, layOutQueue, VirtioBlkDevice } from "../../src/index.ts";
import { recordingDisk } from "../support/recording-disk.ts";
import { LIVE, MEMORY_SIZE, MmioDriver, PciDriver } from "../support/register-driver.ts";
import { BLK_CONFIG_WCE, BLK_FLUSH, EVENT_IDX, FLUSH, FORMATS, header, OK, WRITE } from "../support/test-driver.ts";

const WRITEBACK = 32;
/** States that a release wrote. They must open for good, so this file is added to and never changed. */
const STORED = JSON.parse(readFileSync(new URL("./states-v1.json", import.meta.url), "utf8"));
const throughJson = (state) => JSON.parse(JSON.stringify(state));
const blockDevice = (options = {}, size = 2 ** 16) => new VirtioBlkDevice(ramDisk(size), options);
const badState = (text) => expect.objectContaining({ code: "BAD_STATE", message: expect.stringContaining(text) });

function copyOf(memory) {
  const bytes = new Uint8Array(memory.size);
  memory.readAt(0, bytes);
  return GuestMemory.wrap(bytes);
}

/** Copies of `state`, each with one value somewhere in it left out or replaced by one that fits nowhere. */
function* damaged(state) {
  for (const key of Object.keys(state)) {
    const values = [undefined, -1, 0.5, 2 ** 64, "x", [[]]];
    if (typeof state[key] === "object" && state[key] !== null) values.push(...damaged(state[key]));
    for (const value of values) yield Object.assign(structuredClone(state), { [key]: value });
  }
}

describe.each([
  ["mmio", MmioDriver, () => ({})],
  ["pci", PciDriver, (messages = []) => ({ sendMessage: (_, data) => messages.push(data) })],
])("%s", (name, Driver, wires) => {
  test.each(FORMATS)("goes on elsewhere with its %s ring, its cache mode and its interrupt", async (_, format) => {
    const store = recordingDisk();
    const source = new Driver(new VirtioBlkDevice(store.disk), wires());
    const driver = source.start(BLK_FLUSH | BLK_CONFIG_WCE | EVENT_IDX | format);
    for (let count = 0; count < 11; count++) await driver.request([header(FLUSH)]);
    source.transport.write(source.configBase + WRITEBACK, 1, 0);
    await source.transport.pause();
    const waiting = driver.send([header(WRITE), 512], [1]);

    const memory = copyOf(source.memory);
    const destination = new Driver(new VirtioBlkDevice(store.disk), { ...wires(), memory });
    destination.transport.restore(throughJson(source.transport.save()));
    Object.assign(driver, { memory, queue: DriverQueue.restore(memory, throughJson(driver.queue.save())) });
    store.requests.length = 0;
    expect([destination.level, destination.get("status")]).toEqual([true, LIVE]);
    destination.transport.resume();
    expect((await driver.answerTo(waiting)).status).toBe(OK);
    expect(store.requests).toEqual([{ kind: "write", offset: 0, length: 512, fua: true }]);
  });

  test("the stored state opens, and the request that was waiting in it is answered", () => {
    const { transport, driver, pages } = STORED[name];
    const messages = [];
    const bus = new Driver(blockDevice(), wires(messages));
    bus.memory.writeAt(0, Buffer.from(pages, "base64"));
    bus.transport.restore(transport);
    const queue = DriverQueue.restore(bus.memory, driver);
    expect(queue.takeUsed()).toBeUndefined();
    bus.transport.resume();
    expect([queue.takeUsed(), queue.takeUsed()]).toEqual([{ id: driver.inFlight[0][0], length: 1 }, undefined]);
    expect([bus.level, messages]).toEqual(name === "pci" ? [false, [65]] : [true, []]);
  });

  test("damage to any field is refused, and changes nothing", async () => {
    const bus = new Driver(blockDevice(), wires());
    await bus.transport.pause();
    const before = bus.transport.save();
    for (const state of [null, "{}", ...damaged(STORED[name].transport)]) {
      expect(() => bus.transport.restore(state), JSON.stringify(state)).toThrow(badState("cannot restore"));
      expect(bus.transport.save()).toEqual(before);
    }
  });

  test.each([
    ["another disk", () => [blockDevice({}, 512)], "diskSize is 65536 in the state, but 512 here"],
    ["another serial", () => [blockDevice({ serial: "b" })], 'serial is "" in the state, but "b" here'],
    ["more queues", () => [blockDevice({ queues: 2 })], "queues must have a length of 2, not 1"],
    ["other queues", () => [blockDevice({ queueSize: 64 })], "queues[0].maxSize is 128 in the state, but 64 here"],
    ["too little memory", () => [blockDevice(), GuestMemory.empty()], "queue 0: the descriptorArea at 0x0 is not"],
  ])("a machine with %s refuses the state", (_, make, message) => {
    const [device, memory] = make();
    const { transport } = new Driver(device, { ...wires(), memory });
    expect(() => transport.restore(STORED[name].transport)).toThrow(badState(message));
  });

  test("a later version, another kind and a running transport are each refused", () => {
    const bus = new Driver(blockDevice(), wires());
    const { transport } = STORED[name];
    expect(() => bus.transport.restore({ ...transport, version: 2 })).toThrow(badState("version is 2 in the state"));
    expect(() => bus.transport.restore(transport.device)).toThrow(badState('kind is "virtio-blk" in the state'));
    bus.start();
    expect(() => bus.transport.restore(transport)).toThrow("await pause() before restore()");
  });
});

test("a block device under a transport of your own is saved once its queues have stopped", async () => {
  const [source, destination] = [blockDevice(), blockDevice()];
  source.acceptFeatures(BLK_FLUSH | BLK_CONFIG_WCE);
  await source.writeConfig(WRITEBACK, Uint8Array.of(0));
  source.startQueue(0, { memory: GuestMemory.allocate(4096), layout: layOutQueue(0, 4), interrupt() {} });
  expect(() => source.save()).toThrow("await stopQueue(0) before save()");
  await source.stopQueue(0);
  destination.restore(throughJson(source.save()));
  expect([destination.readConfig(WRITEBACK, 1)[0], destination.save().features]).toEqual([0, "0xa00"]);
});

describe("both sides of a queue", () => {
  /** What each call gives. With `migrates`, both sides move to a copy of the memory at each "save". */
  function traceOf(features, steps, migrates) {
    let memory = GuestMemory.wrap(new Uint8Array(1024));
    const layout = layOutQueue(0, 8);
    let [driver, device] = [new DriverQueue(memory, layout, features), new DeviceQueue(memory, layout, features)];
    const actions = {
      add: () => driver.add({ readable: [{ gpa: 900, length: 1 }], writable: [{ gpa: 901, length: 1 }] }),
      serve() {
        const chains = [device.pop(), device.pop()].filter(Boolean).reverse();
        for (const chain of chains) device.push(chain, 1);
        return chains.map(({ id }) => id);
      },
      take: () => driver.takeUsed(),
      kick: () => [driver.shouldKick(), device.requestKicks()],
      interrupt: () => device.shouldInterrupt(),
      suppress: () => driver.suppressInterrupts(),
      save() {
        if (!migrates) return;
        memory = copyOf(memory);
        driver = DriverQueue.restore(memory, throughJson(driver.save()));
        device = DeviceQueue.restore(memory, throughJson(device.save()));
      },
    };
    return steps.map((step) => actions[step]());
  }

  test.each(FORMATS)("of the %s format behave the same whether or not they are saved and restored", (_, format) => {
    const step = fc.constantFrom("add", "add", "serve", "take", "take", "kick", "interrupt", "suppress", "save");
    const steps = fc.array(step, { maxLength: 120, size: "max" });
    fc.assert(
      fc.property(fc.constantFrom(0n, EVENT_IDX), steps, (eventIndex, steps) => {
        expect(traceOf(format | eventIndex, steps, true)).toEqual(traceOf(format | eventIndex, steps, false));
      }),
    );
  });

  test("the device's side is not saved with a chain in its hands, and its stored state opens", () => {
    const memory = GuestMemory.allocate(MEMORY_SIZE);
    memory.writeAt(0, Buffer.from(STORED.mmio.pages, "base64"));
    const queue = DeviceQueue.restore(memory, STORED.deviceQueue);
    expect(queue.pop().id).toBe(STORED.mmio.driver.inFlight[0][0]);
    expect(() => queue.save()).toThrow("push every chain before save()");
  });

  test("refuse a damaged state", () => {
    const memory = GuestMemory.allocate(MEMORY_SIZE);
    const { driver } = STORED.pci;
    const inconsistent = [{ inFlight: [] }, { inFlight: [[driver.free[0]]] }, { used: driver.available }, { used: 99 }];
    for (const state of [...damaged(driver), ...inconsistent.map((change) => ({ ...driver, ...change }))]) {
      expect(() => DriverQueue.restore(memory, state), JSON.stringify(state)).toThrow(badState("cannot restore"));
    }
    for (const state of [...damaged(STORED.deviceQueue), { ...STORED.deviceQueue, available: 999 }]) {
      expect(() => DeviceQueue.restore(memory, state), JSON.stringify(state)).toThrow(badState("cannot restore"));
    }
  });
});
