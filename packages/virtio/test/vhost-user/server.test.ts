import { closeSync, existsSync, openSync, readdirSync, readFileSync, readSync, statSync, writeSync } from "node:fs";
import { createConnection } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { SharedMemory } from "@guestio/guestmem";
import { acceptFrom, closeDescriptor, connectTo, listenAt, sendTo, signalEventFd } from "@guestio/native";
import { describe, expect, onTestFinished, test } from "vitest";
import { scratchFile } from "../../../../test/support/scratch.ts";
import { serveVhostUser } from "../../src/index.ts";
import { Channel } from "../../src/vhost-user/channel.ts";
import {
  configHeader,
  inFlightDescription,
  messageHeader,
  NEED_REPLY,
  Request,
} from "../../src/vhost-user/protocol.ts";
import { pattern } from "../support/recording-disk.ts";
import {
  BLK_CONFIG_WCE,
  BLK_FLUSH,
  eventually,
  FLUSH,
  FORMATS,
  header,
  IO_ERROR,
  OK,
  READ,
  turns,
  WRITE,
} from "../support/test-driver.ts";
import { HIGH, REGION_SIZE, startServer, TestVmm } from "../support/test-front-end.ts";

const WRITEBACK = 32;
const flush = async (driver) => (await driver.request([header(FLUSH)])).status;
const openDescriptors = () => readdirSync("/proc/self/fd").length;
const mappingsOf = (name) => readFileSync("/proc/self/maps", "utf8").split(`memfd:${name} `).length - 1;

function takeSignals(fd) {
  try {
    return readSync(fd, Buffer.alloc(8)) > 0;
  } catch {
    return false;
  }
}

function socketPair() {
  const path = scratchFile("pair");
  const listener = listenAt(path);
  const pair = [connectTo(path), acceptFrom(listener)];
  closeDescriptor(listener);
  return pair;
}

async function running(features, options) {
  const served = await startServer(options);
  const vmm = await new TestVmm(features).connect(served.socket);
  return { ...served, vmm, driver: await vmm.startRing() };
}

/** Sends reads of sectors 0, 1 ... and waits until the disk holds them. */
async function holdReads({ store, driver }, count = 1) {
  store.holds = true;
  const chains = Array.from({ length: count }, (_, sector) => driver.send([header(READ, sector)], [512, 1]));
  await eventually(() => expect(store.held).toHaveLength(count));
  store.holds = false;
  return chains;
}

/** From here on the server does not hear of the first ring: it has stopped polling, and gets no kicks. */
async function withholdKicks(vmm) {
  await sleep(5);
  await turns();
  vmm.rings[0].kick = undefined;
}

/** Whether a promise is still pending after the server has had time to settle it. */
const isPending = async (promise) => (await Promise.race([promise, turns(50).then(() => isPending)])) === isPending;

describe.each(FORMATS)("with %s rings", (_, format) => {
  const features = format | BLK_FLUSH;
  const positionAfter = (descriptors, chains) => (format ? (0x8000 + descriptors) * 0x10001 : chains);

  test("two queues move data on both sides of 4 GiB, and interrupt", async () => {
    const { store, vmm, driver, log } = await running(features);
    const second = await vmm.startRing(1);
    takeSignals(vmm.rings[1].call);
    expect((await driver.request([header(WRITE, 2), pattern(512, 9)])).status).toBe(OK);
    expect(takeSignals(vmm.rings[1].call)).toBe(false);
    const { data } = await second.request([header(READ, 2)], [{ gpa: 2 ** 16, length: 100 }, 413]);
    expect([data, store.bytes.slice(1024, 1536)]).toEqual([pattern(512, 9), pattern(512, 9)]);
    expect([takeSignals(vmm.rings[1].call), log]).toEqual([true, []]);
  });

  test("a stop waits for the disk and gives the true position each time, and the ring resumes", async () => {
    const setup = await running(features);
    const { store, vmm, driver } = setup;
    await holdReads(setup, 2);
    const stopped = vmm.stopRing();
    expect(await isPending(stopped)).toBe(true);
    const late = driver.send([header(FLUSH)], [1]);
    store.releaseAll();
    const position = positionAfter(6, 2);
    expect([await stopped, await vmm.stopRing(), driver.collect().length]).toEqual([position, position, 2]);
    await vmm.startRing(0, { position, enable: false });
    expect([(await driver.answerTo(late)).status, store.requests.length]).toEqual([OK, 3]);
  });

  test.each(["GET_VRING_BASE", "RESET_DEVICE"])("after %s a guest that reboots starts a clean ring", async (how) => {
    const { socket, store } = await startServer();
    const vmm = await new TestVmm(features).connect(socket);
    await vmm.shareInFlightArea();
    await flush(await vmm.startRing());
    await vmm.setState(how, 0, 0);
    await vmm.setFeatures();
    vmm.newDriver();
    const driver = await vmm.startRing(0, { position: positionAfter(0, 0) });
    expect([await flush(driver), store.requests.length]).toEqual([OK, 2]);
  });

  // The area is asked for with a size of 16. QEMU 10 lets a guest make its ring larger.
  test.each([16, 256, 1024])("another server resumes just what a dead one had in flight, of %i", async (size) => {
    const [dead, next] = [await startServer(), await startServer()];
    const vmm = await new TestVmm(features).connect(dead.socket);
    await vmm.shareInFlightArea();
    vmm.newDriver(0, size);
    const driver = await vmm.startRing();
    for (let count = 0; count < 7; count++) await flush(driver);
    const chains = await holdReads({ ...dead, driver }, 4);
    for (const sector of [3, 1]) {
      dead.store.held[sector].release();
      await driver.answerTo(chains[sector]);
    }
    await withholdKicks(vmm);
    chains.push(driver.send([header(READ, 4)], [513]));

    await vmm.connect(next.socket);
    await vmm.shareInFlightArea();
    // This is all that QEMU knows: where a packed ring once started, and a split ring's used index.
    await vmm.startRing(0, { position: format ? 0x80008000 : 9 });
    for (const [sector, chain] of chains.entries())
      expect((await driver.answerTo(chain)).data).toEqual(pattern(512, sector * 512));
    expect(next.store.requests.map(({ offset }) => offset / 512).sort()).toEqual([0, 2, 4]);
    expect(next.log).toEqual(["queue 0 resumes requests in flight: 2"]);
  });

  test("a ring that no journal fits is served, with a warning", async () => {
    const { socket, log } = await startServer();
    const vmm = await new TestVmm(features).connect(socket);
    await vmm.shareInFlightArea();
    vmm.newDriver(0, 2048);
    expect([await flush(await vmm.startRing()), log]).toEqual([OK, [expect.stringContaining("cannot survive a kill")]]);
  });

  test("crosvm's ring of 32768 has 1024 requests in flight, and the rest wait without a poll", async () => {
    const { socket, store, log } = await startServer();
    const vmm = await new TestVmm(features).connect(socket);
    const driver = vmm.newDriver(0, 32768);
    await vmm.startRing();
    store.holds = true;
    const chains = Array.from({ length: 1100 }, () => driver.send([header(READ)], [513]));
    await eventually(() => expect(store.held).toHaveLength(1024));
    await eventually(() => expect(process.getActiveResourcesInfo()).not.toContain("Immediate"));
    expect(store.held).toHaveLength(1024);
    store.holds = false;
    store.releaseAll();
    await eventually(() => expect(driver.collect()).toHaveLength(chains.length));

    driver.send([header(READ)], Array(1024).fill(1));
    await eventually(() => expect(log).toEqual([expect.stringContaining("1025 buffers is longer than 1024")]));
  });

  test("closing drains, removes the socket and leaves the ring's position to the next server", async () => {
    const first = await startServer();
    const vmm = await new TestVmm(features).connect(first.socket);
    await vmm.shareInFlightArea();
    const driver = await vmm.startRing();
    await holdReads({ ...first, driver });
    const closed = first.server.close();
    expect([await isPending(closed), existsSync(first.socket)]).toEqual([true, false]);
    first.store.releaseAll();
    await closed;
    expect(driver.collect()).toHaveLength(1);

    const next = await startServer();
    await vmm.connect(next.socket);
    await vmm.shareInFlightArea();
    expect([await flush(await vmm.startRing()), next.store.requests.length]).toEqual([OK, 1]);
  });
});

describe("memory", () => {
  test("a table may have the 32 regions that Cloud Hypervisor can send", async () => {
    const { socket } = await startServer();
    const vmm = new TestVmm();
    for (let gpa = 2 * HIGH; vmm.regions.length < 32; gpa += HIGH)
      vmm.regions.push({ gpa, backing: SharedMemory.memfd(4096) });
    const driver = await (await vmm.connect(socket)).startRing();
    const { gpa, backing } = vmm.regions.at(-1);
    expect((await driver.request([header(READ)], [{ gpa, length: 512 }, 1])).status).toBe(OK);
    expect(backing.pieces[0].bytes.slice(0, 512)).toEqual(pattern(512, 0));
  });

  test("a new table takes effect at once, and old mappings stay until their requests end", async () => {
    const setup = await running();
    const { store, vmm, driver } = setup;
    const mapped = mappingsOf(`test-region-${HIGH}`);
    const [held] = await holdReads(setup);
    vmm.base = 2n ** 45n;
    await vmm.sendTable();
    await vmm.sendAddresses();
    expect([await flush(driver), mappingsOf(`test-region-${HIGH}`)]).toEqual([OK, mapped + 1]);
    store.releaseAll();
    expect((await driver.answerTo(held)).data).toEqual(pattern(512));
    await eventually(() => expect(mappingsOf(`test-region-${HIGH}`)).toBe(mapped));
  });

  test("ring addresses are translated afresh", async () => {
    const { vmm, driver } = await running();
    await flush(driver);
    await withholdKicks(vmm);
    vmm.regions.push({ gpa: 0, backing: SharedMemory.memfd(REGION_SIZE) });
    const [old, , moved] = vmm.regions.map(({ backing }) => backing.pieces[0].bytes);
    // The old memory shows the ring as it was, and the new one has the next request.
    const before = old.slice();
    driver.send([header(FLUSH)], [1]);
    moved.set(old);
    old.set(before);
    await vmm.sendTable(vmm.regions.slice(1));
    await eventually(() => expect([old, moved].map((bytes) => bytes[driver.layout.deviceArea + 2])).toEqual([1, 2]));
  });

  test("regions come and go with requests in flight, even the one that holds the ring", async () => {
    const setup = await running();
    const { store, vmm, driver, log } = setup;
    const plugged = { gpa: 2 ** 36, backing: SharedMemory.memfd(4096) };
    const intoPlugged = () => driver.request([header(READ)], [{ gpa: plugged.gpa, length: 512 }, 1]);
    const [held] = await holdReads(setup);
    await vmm.changeRegion("ADD_MEM_REG", plugged);
    expect([(await intoPlugged()).status, plugged.backing.pieces[0].bytes.slice(0, 512)]).toEqual([OK, pattern(512)]);
    for (const region of [plugged, ...vmm.regions]) await vmm.changeRegion("REM_MEM_REG", region);
    const waiting = intoPlugged();
    store.releaseAll();
    expect([(await driver.answerTo(held)).data, await isPending(waiting)]).toEqual([pattern(512), true]);
    for (const region of vmm.regions.toReversed()) await vmm.changeRegion("ADD_MEM_REG", region);
    expect([(await waiting).status, log]).toEqual([IO_ERROR, [expect.stringContaining("0x1000000000")]]);
    await plugged.backing.release();
  });

  test("tables that slow requests hold cannot pile up", async () => {
    const setup = await running();
    await holdReads(setup);
    for (let count = 0; count < 8; count++) await setup.vmm.sendTable();
    const ninth = setup.vmm.sendTable();
    expect(await isPending(ninth)).toBe(true);
    setup.store.releaseAll();
    await ninth;
  });

  test.each([
    ["longer than its file", { size: 2n ** 30n }, "do not fit in a file"],
    ["huge", { size: 2n ** 63n }, "bytes of memory are more than"],
    ["empty", { size: 0n }, "is empty"],
    ["beyond 2^53", { gpa: 2n ** 60n }, "0x1000000000000000 is out of range"],
    ["over another", { gpa: 0n }, "overlap"],
  ])("a region that is %s is refused, and the old table stays", async (_, change, reason) => {
    const { vmm, driver, log } = await running();
    const [low, high] = vmm.regions.map((region) => vmm.describe(region));
    const mapped = mappingsOf("test-region-0");
    await expect(vmm.frontEnd.setMemory([low, { ...high, ...change }])).rejects.toThrow("refused SET_MEM_TABLE");
    expect([await flush(driver), log]).toEqual([OK, [expect.stringContaining(reason)]]);
    await eventually(() => expect(mappingsOf("test-region-0")).toBe(mapped));
  });
});

describe("a ring", () => {
  test("runs only once enabled, and stays so through new features, a new kick and empty wake-ups", async () => {
    const { socket, store } = await startServer();
    const vmm = await new TestVmm().connect(socket);
    const driver = await vmm.startRing(0, { enable: false });
    const early = flush(driver);
    expect(await isPending(early)).toBe(true);
    await vmm.setState("SET_VRING_ENABLE", 0, 1);
    expect(await early).toBe(OK);
    await vmm.setFeatures();
    vmm.rings[0].kick = vmm.eventFd();
    await vmm.setNumber("SET_VRING_KICK", 0, [vmm.rings[0].kick]);
    writeSync(vmm.rings[0].kick, new BigUint64Array([1000n]));
    await turns();
    signalEventFd(vmm.rings[0].kick);
    takeSignals(vmm.rings[0].kick);
    await turns();
    expect([await flush(driver), store.requests.length]).toEqual([OK, 2]);
  });

  test("is enabled unasked for a front end without protocol features", async () => {
    const vmm = await new TestVmm().connect((await startServer()).socket, { hasProtocol: false });
    expect(await flush(await vmm.startRing())).toBe(OK);
  });

  test("that the guest breaks stops with one reason, tells the front end, and can start again", async () => {
    const { vmm, driver, log } = await running();
    vmm.memory.writeU16(driver.layout.driverArea + 2, 999);
    for (let count = 0; count < 3; count++) {
      driver.kick();
      await vmm.setFeatures();
    }
    expect(log).toEqual([expect.stringMatching(/^queue 0 stopped: .*available index 999/)]);
    expect([takeSignals(vmm.rings[0].error), await vmm.stopRing()]).toEqual([true, 0]);
    vmm.newDriver();
    expect(await flush(await vmm.startRing())).toBe(OK);
  });

  test("stops if its kick descriptor ends, and refuses one that cannot be watched", async () => {
    const { vmm, log } = await running();
    const file = openSync(scratchFile(), "w");
    await expect(vmm.setNumber("SET_VRING_KICK", 0, [file])).rejects.toThrow("refused");
    closeSync(file);
    const [near, far] = socketPair();
    await vmm.setNumber("SET_VRING_KICK", 0, [far]);
    for (const fd of [near, far]) closeDescriptor(fd);
    await eventually(() => expect(log[1]).toBe("queue 0 stopped: its kick descriptor has ended"));
  });

  test("cannot fill the log with failed requests", async () => {
    const { driver, log } = await running();
    for (let count = 0; count < 30; count++) await driver.request([header(99)]);
    expect([log.length, log[9]]).toEqual([10, expect.stringContaining("more of these are left out")]);
  });
});

describe("the cache mode", () => {
  async function isFua(vmm, store) {
    await (await vmm.startRing()).request([header(WRITE), 512]);
    return store.requests.at(-1).fua;
  }

  test.each([
    ["on", undefined, false],
    ["off", 0, true],
  ])("stays %s through a reboot and a restart of the server", async (_, choice, fua) => {
    const [first, next] = [await startServer(), await startServer()];
    const vmm = await new TestVmm(BLK_FLUSH | BLK_CONFIG_WCE).connect(first.socket);
    expect(await vmm.frontEnd.readConfig(WRITEBACK, 1)).toEqual(Uint8Array.of(1));
    await vmm.shareInFlightArea();
    if (choice !== undefined) await vmm.writeConfig(WRITEBACK, choice);
    await vmm.frontEnd.request("RESET_DEVICE");
    vmm.area = undefined;
    await vmm.setFeatures();
    await vmm.shareInFlightArea();
    expect(await isFua(vmm, first.store)).toBe(fua);
    await first.server.close();

    await vmm.connect(next.socket);
    await vmm.shareInFlightArea();
    expect(await isFua(vmm, next.store)).toBe(fua);
  });

  test("is off for a front end that comes back without saying what it was", async () => {
    const { socket, store } = await startServer();
    expect(await isFua(await new TestVmm(BLK_FLUSH | BLK_CONFIG_WCE).connect(socket), store)).toBe(true);
  });
});

describe("a new size", () => {
  async function configChannel(vmm) {
    const [near, far] = socketPair();
    await vmm.frontEnd.request("SET_BACKEND_REQ_FD", undefined, [far]);
    closeDescriptor(far);
    const channel = new Channel(near);
    onTestFinished(() => channel.close());
    return channel;
  }
  function grow(store) {
    store.geometry = { ...store.geometry, size: 2 ** 20 };
    store.disk.refreshSize();
  }

  test("is announced", async () => {
    const { store, server, vmm } = await running();
    const channel = await configChannel(vmm);
    grow(store);
    expect(server.notifyResize()).toBe(true);
    expect((await channel.receive()).request).toBe(2);
    expect(Buffer.from(await vmm.frontEnd.readConfig(0, 8)).readBigUInt64LE()).toBe(2048n);
  });

  test("reaches no guest without a front end, its channel or a running queue", async () => {
    const { socket, server } = await startServer();
    expect(server.notifyResize()).toBe(false);
    const vmm = await new TestVmm().connect(socket);
    await vmm.startRing();
    expect(server.notifyResize()).toBe(false);
    await configChannel(vmm);
    await vmm.stopRing();
    expect(server.notifyResize()).toBe(false);
  });

  test("is announced by a server that starts with it", async () => {
    const [first, next] = [await startServer(), await startServer()];
    const vmm = await new TestVmm().connect(first.socket);
    await vmm.shareInFlightArea();
    grow(next.store);
    const channel = await configChannel(await vmm.connect(next.socket));
    await vmm.shareInFlightArea();
    await vmm.startRing();
    expect((await channel.receive()).request).toBe(2);
  });
});

describe("connections", () => {
  test("the socket is its owner's alone, and a path that is taken is refused", async () => {
    const { store, socket } = await startServer();
    expect(statSync(socket).mode & 0o777).toBe(0o600);
    await expect(serveVhostUser(store.disk, socket)).rejects.toMatchObject({ code: "EADDRINUSE" });
  });

  test("a second front end is turned away, and harms nothing", async () => {
    const { socket, driver, log } = await running();
    await expect(new TestVmm().connect(socket)).rejects.toThrow(/hung up|EPIPE/);
    expect([await flush(driver), log]).toEqual([OK, [expect.stringContaining("another front end has the disk")]]);
  });

  test("a front end that comes back waits for its old requests, and nothing leaks", async () => {
    const setup = await running();
    const { store, socket, vmm, driver } = setup;
    const before = [openDescriptors() - vmm.descriptors.length, mappingsOf("test-region-0")];
    const [held] = await holdReads(setup);
    vmm.frontEnd.channel.close();
    const back = vmm.connect(socket);
    expect(await isPending(back)).toBe(true);
    store.releaseAll();
    await back;
    expect(driver.collect()).toEqual([held]);
    expect(await flush(await vmm.startRing(0, { position: 1 }))).toBe(OK);
    expect([openDescriptors() - vmm.descriptors.length, mappingsOf("test-region-0")]).toEqual(before);
  });

  test("front ends that give up while the disk hangs keep no place and no descriptor", async () => {
    const setup = await running();
    const { store, socket, vmm, log } = setup;
    await holdReads(setup);
    const counts = [];
    for (let count = 0; count < 40; count++) {
      vmm.frontEnd.channel.close();
      vmm.dial(socket);
      await turns(5);
      counts.push(openDescriptors());
    }
    vmm.frontEnd.channel.close();
    const back = vmm.connect(socket);
    expect([await isPending(back), counts.at(-1), log]).toEqual([true, counts[1], []]);
    store.releaseAll();
    await back;
  });

  const raw = (request, payload = [], { flags = 1, size = payload.length } = {}) =>
    Buffer.concat([messageHeader.encode({ request, flags, size }), Uint8Array.from(payload)]);
  const state = (index, value) => new Uint8Array(Uint32Array.of(index, value).buffer);

  test.each([
    [raw(1, [], { flags: 2 }), "version 2"],
    [raw(1, [], { size: 2 ** 32 - 1 }), "longer than 4096"],
    [raw(999), "request 999: it is not supported"],
    [raw(Request.SET_FEATURES, [1, 2]), "SET_FEATURES: its 2 bytes are fewer than the 8"],
    [raw(Request.SET_PROTOCOL_FEATURES, state(4, 0)), "0x4 were not offered"],
    [raw(Request.SET_VRING_NUM, state(0, 0)), "size must be 1 to 32768, not 0"],
    [raw(Request.GET_VRING_BASE, state(64, 0)), "no queue 64"],
    [raw(Request.SET_VRING_KICK, state(0, 0)), "came with 0 descriptors"],
    [raw(Request.SET_VRING_KICK, state(0x100, 0)), "without a kick descriptor"],
    [raw(Request.SET_MEM_TABLE, state(2 ** 31, 0)), "holds 32 regions"],
    [raw(Request.REM_MEM_REG, new Uint8Array(40)), "no region has"],
    [raw(Request.GET_INFLIGHT_FD, new Uint8Array(24).fill(255)), "1 to 64 queues, not 65535"],
  ])("message %# drops its sender with a reason, and the next is served", async (bytes, reason) => {
    const { socket, log } = await startServer();
    await new Promise((resolve) =>
      createConnection(socket)
        .on("close", resolve)
        .on("error", () => {})
        .resume()
        .write(bytes),
    );
    expect(log).toEqual([expect.stringContaining(reason)]);
    expect(await flush(await (await new TestVmm().connect(socket)).startRing())).toBe(OK);
  });

  test("a message may come byte by byte, and descriptors that nobody wants are closed", async () => {
    const { socket } = await startServer();
    const fd = connectTo(socket);
    const [channel, unwanted] = [new Channel(fd), new TestVmm().eventFd()];
    await turns();
    const before = openDescriptors();
    for (const [index, byte] of raw(Request.SET_OWNER, [], { flags: 1 | NEED_REPLY }).entries()) {
      sendTo(fd, Uint8Array.of(byte), index < 8 ? [unwanted] : []);
      await turns(2);
    }
    expect([(await channel.receive()).payload, openDescriptors()]).toEqual([new Uint8Array(8), before]);
    channel.close();
  });

  test("configuration is also at 0x100, where Cloud Hypervisor before v51 asks for it", async () => {
    const { frontEnd } = (await running()).vmm;
    const question = configHeader.encode({ offset: 0x100, size: 60, flags: 1 }, new Uint8Array(72));
    const answer = await frontEnd.request("GET_CONFIG", question);
    expect([answer.slice(0, 12), answer.slice(12)]).toEqual([question.slice(0, 12), await frontEnd.readConfig(0, 60)]);
  });

  test("configuration beyond the end fails alone", async () => {
    const { vmm, driver } = await running();
    await expect(vmm.frontEnd.readConfig(250, 8)).rejects.toThrow("no 8 bytes of configuration");
    expect(await flush(driver)).toBe(OK);
  });

  test("an in-flight area of another back end is refused", async () => {
    const { socket, log } = await startServer();
    const vmm = await new TestVmm().connect(socket);
    vmm.memory.writeU16(8, 1);
    const area = inFlightDescription.encode({ size: 4096n, fileOffset: 0n, queues: 1, queueSize: 16 });
    await expect(vmm.frontEnd.request("SET_INFLIGHT_FD", area, [vmm.regions[0].backing.fd])).rejects.toThrow("refused");
    expect(log).toEqual([expect.stringContaining("written by another back end")]);
  });

  test("an idle server has nothing scheduled", async () => {
    const immediates = () => process.getActiveResourcesInfo().filter((kind) => kind === "Immediate");
    await flush((await running()).driver);
    await eventually(() => expect(immediates()).toEqual([]));
  });
});
