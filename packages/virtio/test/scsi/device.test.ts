import { ramDisk } from "@guestio/disk";
import { u64le } from "@guestio/layout";
import { ScsiCdrom, ScsiDisk, ScsiTarget } from "@guestio/scsi";
import { describe, expect, onTestFinished, test } from "vitest";
import { scratchFile } from "../../../../test/support/scratch.ts";
import { bytesOf, hexOf, ranged, SYNCHRONIZE, selectCache, TEST_UNIT_READY } from "../../../scsi/test/support.ts";
import { connectVhostUser, serveVhostUserScsi, VirtioFeature, VirtioScsiDevice } from "../../src/index.ts";
import { ProtocolFeature } from "../../src/vhost-user/protocol.ts";
import { pattern, recordingDisk } from "../support/recording-disk.ts";
import { DRIVERS, LIVE, MmioDriver, NEEDS_RESET, VERSION_1 } from "../support/register-driver.ts";
import { eventually, FORMATS, turns, UNTOUCHED } from "../support/test-driver.ts";
import { TestVmm } from "../support/test-front-end.ts";

const { SCSI_CHANGE } = VirtioFeature;
const RESPONSE_LENGTH = 108;
const [OK, OVERRUN, BAD_TARGET, BUSY, FAILURE, SUCCEEDED, REJECTED, INCORRECT_LUN] = [0, 1, 3, 5, 9, 10, 11, 12];
const [ABORT, ABORT_SET, CLEAR_ACA, CLEAR_SET, NEXUS_RESET, UNIT_RESET, QUERY, QUERY_SET] = [0, 1, 2, 3, 4, 5, 6, 7];
const BLOCK = pattern(512, 9);

const addressOf = (lun) => (typeof lun === "string" ? bytesOf(lun) : Uint8Array.of(1, 0, 0x40, lun, 0, 0, 0, 0));

function header(cdb, { lun = 0, tag = 0n, cdbSize = 32 } = {}) {
  const bytes = Buffer.alloc(19 + cdbSize);
  bytes.set(addressOf(lun));
  bytes.writeBigUInt64LE(tag, 8);
  bytes.set(bytesOf(cdb), 19);
  return bytes;
}

const management = (subtype, lun = 0, tag = 0n) =>
  Buffer.concat([Uint8Array.of(0, 0, 0, 0, subtype, 0, 0, 0), addressOf(lun), u64le.encode(tag)]);

async function answerTo(driver, chain, responseLength = RESPONSE_LENGTH) {
  const { data, status: last, length } = await driver.answerTo(chain);
  const bytes = Buffer.concat([data, Uint8Array.of(last)]);
  const sense = bytes.subarray(12, 12 + bytes.readUInt32LE(0));
  return {
    length,
    response: bytes[11],
    status: bytes[10],
    residual: bytes.readUInt32LE(4),
    sense: sense.length > 13 ? hexOf([sense[2], sense[12], sense[13]]) : hexOf(sense),
    data: new Uint8Array(bytes.subarray(responseLength)),
  };
}

const command = (driver, cdb, { out, room, ...options } = {}) =>
  answerTo(
    driver,
    driver.send([header(cdb, options), ...(out ? [out] : [])], [RESPONSE_LENGTH, ...(room ? [room] : [])]),
  );

function newTarget(stores = [recordingDisk(), recordingDisk()]) {
  onTestFinished(() => stores.forEach((store) => void store.releaseAll()));
  return {
    stores,
    target: new ScsiTarget([...stores.map(({ disk }) => new ScsiDisk(disk)), new ScsiCdrom(ramDisk(4096))]),
  };
}

function grow(store) {
  store.geometry = { ...store.geometry, size: 2 * store.geometry.size };
  store.disk.refreshSize();
}

function boot(bus, features = 0n) {
  bus.negotiate(VERSION_1 | SCSI_CHANGE | features);
  const [control, events, requests, more] = [0, 1, 2, 3].map((index) => bus.driverOf(index, features));
  bus.set("status", LIVE);
  return { control, events, requests, more };
}

function machine(Driver = MmioDriver, features = 0n) {
  const { stores, target } = newTarget();
  const errors = [];
  const device = new VirtioScsiDevice(target, { queues: 2, onError: (error) => errors.push(error) });
  const bus = new Driver(device);
  return { stores, store: stores[0], target, errors, device, bus, ...boot(bus, features) };
}

describe.each(DRIVERS)("on %s", (_, Driver) => {
  test.each(FORMATS)(
    "commands on a %s ring reach their unit, with exact lengths and residuals",
    async (_, features) => {
      const { stores, requests, more } = machine(Driver, features);
      const written = await command(requests, ranged(0x2a, 1, 1), { lun: 1, out: pattern(600, 9) });
      expect(written).toMatchObject({ response: OK, status: 0, residual: 88, length: 108 });
      expect(stores.map(({ requests }) => requests.length)).toEqual([0, 1]);
      const read = await command(more, ranged(0x28, 1, 1), { lun: "0100 0001 00000000", room: 515 });
      expect(read).toMatchObject({
        residual: 3,
        length: 620,
        data: Uint8Array.of(...BLOCK, UNTOUCHED, UNTOUCHED, UNTOUCHED),
      });
      const inquiry = await command(requests, "12 00 00 0024 00", { lun: 2, room: 40 });
      expect([inquiry.data[0], inquiry.residual, inquiry.length]).toEqual([5, 4, 144]);
    },
  );

  test("it goes on from a saved state, with its cache mode, unit attention and untold size", async () => {
    const { stores, target, bus, requests, events } = machine(Driver);
    const [cdb, list] = selectCache(false);
    await command(requests, cdb, { out: bytesOf(list) });
    target.units[0].reset();
    grow(stores[1]);
    await bus.transport.pause();
    const state = JSON.parse(JSON.stringify(bus.transport.save()));
    const next = new Driver(new VirtioScsiDevice(newTarget(stores).target, { queues: 2 }), { memory: bus.memory });
    for (const key of Object.keys(state.device)) {
      const damaged = { ...state, device: { ...state.device, [key]: "wrong" } };
      expect(() => next.transport.restore(damaged), key).toThrow(expect.objectContaining({ code: "BAD_STATE" }));
    }
    next.transport.restore(state);
    next.transport.resume();
    requests.kick = events.kick = () => next.transport.poll();
    expect((await command(requests, TEST_UNIT_READY)).sense).toBe("062903");
    await command(requests, ranged(0x2a, 0, 1), { out: BLOCK });
    expect(stores[0].requests.at(-1).fua).toBe(true);
    expect((await events.request([], [16])).data[7]).toBe(1);
  });
});

test("where the driver cuts a request into descriptors means nothing, and every written page is marked", async () => {
  const { bus, requests, store } = machine();
  const whole = Buffer.concat([header(ranged(0x2a, 2, 1)), BLOCK]);
  await answerTo(
    requests,
    requests.send([whole.subarray(0, 22), whole.subarray(22, 60), whole.subarray(60)], [5, 103]),
  );
  expect(store.bytes.subarray(1024, 1536)).toEqual(BLOCK);
  const log = bus.memory.trackWrites();
  const pages = [20, 22].map((page) => ({ gpa: page * 4096, length: 310 }));
  expect((await answerTo(requests, requests.send([header(ranged(0x28, 2, 1))], pages))).data).toEqual(BLOCK);
  expect([...log.take()]).toEqual(expect.arrayContaining([20, 22]));
});

test("a bad command gets its response, and the queue goes on", async () => {
  const { requests, store, errors } = machine();
  const read = ranged(0x28, 0, 2);
  expect(await command(requests, read, { room: 1023 })).toMatchObject({
    response: OVERRUN,
    residual: 1023,
    length: 108,
  });
  expect((await command(requests, read, { out: pattern(1024) })).response).toBe(OVERRUN);
  for (const lun of ["0101 4000 00000000", "0000 0000 00000000"]) {
    expect((await command(requests, read, { lun, room: 1024 })).response).toBe(BAD_TARGET);
  }
  for (const lun of [3, "0100 4100 00000000", "0100 8000 00000000", "0100 4000 00010000", "c101 0000 00000000"]) {
    expect(await command(requests, read, { lun, room: 1024 })).toMatchObject({
      status: 2,
      sense: "052500",
      residual: 1024,
    });
  }
  expect(
    (await command(requests, "a0 00 00 000000 00000004 00 00", { lun: "c101 0000 00000000", room: 4 })).data[3],
  ).toBe(24);
  expect(errors).toEqual([]);
  expect((await command(requests, read, { out: BLOCK, room: 1024 })).response).toBe(FAILURE);
  expect((await answerTo(requests, requests.send([header(read).subarray(1)], [108]))).response).toBe(FAILURE);
  expect((await answerTo(requests, requests.send([header(read)], [107]))).response).toBe(FAILURE);
  expect((await answerTo(requests, requests.send([{ gpa: 2 ** 40, length: 51 }], [108]))).response).toBe(FAILURE);
  expect(store.requests).toEqual([]);

  store.holds = true;
  const failing = command(requests, read, { room: 1024 });
  store.held[0].fail(new Error("a bad sector"));
  expect(await failing).toMatchObject({ response: OK, status: 2, sense: "031100", residual: 1024, length: 108 });
  expect(errors.map(({ code, queue }) => `${code} ${queue}`)).toEqual(Array(5).fill("VIRTIO_REQUEST_FAILED 2"));
  expect(errors[4].cause.code).toBe("DISK_IO");
});

test("a request with no room for a response stops its own queue alone", async () => {
  const { bus, requests, more } = machine();
  requests.send([header(TEST_UNIT_READY)], [11]);
  expect([bus.get("status") & NEEDS_RESET, bus.errors[0].queue]).toEqual([NEEDS_RESET, 2]);
  expect((await command(more, TEST_UNIT_READY)).status).toBe(0);
});

test("the driver sets the sizes of CDB and sense, until a reset, which is a unit attention", async () => {
  const { bus, requests } = machine();
  const config = () => Array.from({ length: 9 }, (_, word) => bus.transport.read(0x100 + 4 * word, 4));
  const initial = [2, 126, 0xffff, 128, 16, 96, 32, 0, 255];
  expect(config()).toEqual(initial);
  for (const [word, value] of [
    [0, 7],
    [5, 3],
    [6, 6],
  ])
    bus.transport.write(0x100 + 4 * word, 4, value);
  expect(config()).toEqual(Object.assign([...initial], { 5: 3, 6: 6 }));
  const send = (cdb) => answerTo(requests, requests.send([header(cdb, { cdbSize: 6 })], [15, 512]), 15);
  expect(await send(ranged(0x08, 0, 1))).toMatchObject({ length: 527, data: pattern(512) });
  expect(await send("28 00 00000000")).toMatchObject({ status: 2, sense: "700005", length: 15 });

  bus.set("status", 0).set("status", 0);
  expect(config()).toEqual(initial);
  const again = boot(bus).requests;
  expect([(await command(again, TEST_UNIT_READY)).sense, (await command(again, TEST_UNIT_READY)).sense]).toEqual([
    "062900",
    "",
  ]);
});

describe("task management", () => {
  const TAG = 2n ** 63n + 5n;

  function withHeldWrites() {
    const made = machine();
    for (const store of made.stores) store.holds = true;
    const write = (driver, lun, tag) =>
      driver.send([header(ranged(0x2a, 0, 1), { lun, tag }), BLOCK], [RESPONSE_LENGTH]);
    write(made.requests, 0, TAG);
    write(made.more, 0, 5n);
    write(made.more, 1, TAG);
    const [tagged, sameUnit, otherUnit] = made.stores.flatMap(({ held }) => held);
    return { ...made, held: { tagged, sameUnit, otherUnit } };
  }

  test.each([
    [ABORT, ["tagged"], ["", ""]],
    [ABORT_SET, ["tagged", "sameUnit"], ["", ""]],
    [CLEAR_SET, ["sameUnit", "tagged"], ["", ""]],
    [UNIT_RESET, ["tagged", "sameUnit"], ["062903", ""]],
    [NEXUS_RESET, ["tagged", "sameUnit", "otherUnit"], ["062907", "062907"]],
  ])("function %i ends after the commands %j, and waits for no others", async (subtype, names, attentions) => {
    const { control, requests, more, held } = withHeldWrites();
    const chain = control.send([management(subtype, 0, TAG)], [1]);
    for (const name of names) {
      await turns(5);
      expect(control.collect()).toEqual([]);
      held[name].release();
    }
    expect((await control.answerTo(chain)).status).toBe(OK);
    expect(requests.collect().length + more.collect().length).toBe(names.length);
    for (const lun of [0, 1]) expect((await command(requests, TEST_UNIT_READY, { lun })).sense).toBe(attentions[lun]);
  });

  test("it finds a command that is still in its ring", async () => {
    const { control, requests, store } = machine();
    store.holds = true;
    requests.kick = () => {};
    requests.send([header(ranged(0x2a, 0, 1), { tag: TAG }), BLOCK], [RESPONSE_LENGTH]);
    control.send([management(ABORT, 0, TAG)], [1]);
    await turns(5);
    expect([control.collect().length, store.held.length]).toEqual([0, 1]);
  });

  test("it answers queries, and refuses what it cannot do", async () => {
    const { control } = withHeldWrites();
    const cases = [
      [management(QUERY, 0, TAG), SUCCEEDED],
      [management(QUERY, 1, 5n), OK],
      [management(QUERY_SET, 1), SUCCEEDED],
      [management(QUERY_SET, 2), OK],
      [management(ABORT, 0, 6n), OK],
      [management(CLEAR_ACA), REJECTED],
      [management(99), REJECTED],
      [management(UNIT_RESET, 3), INCORRECT_LUN],
      [management(NEXUS_RESET, "0107 4000 00000000"), BAD_TARGET],
      [management(ABORT).subarray(0, 23), FAILURE],
      [Uint8Array.of(9, 0, 0, 0), FAILURE],
    ];
    for (const [request, response] of cases)
      expect((await control.request([request])).status, hexOf(request)).toBe(response);
    const notifications = await control.request([bytesOf("01000000 0100400200000000 10000000")], [5]);
    expect(notifications).toEqual({ status: OK, length: 5, data: new Uint8Array(4) });
  });

  test("one that came during a pause finds the commands that came with it", async () => {
    const { bus, control, requests, stores } = machine();
    await bus.transport.pause();
    stores[0].holds = true;
    requests.send([header(ranged(0x2a, 0, 1), { tag: TAG }), BLOCK], [RESPONSE_LENGTH]);
    const query = control.send([management(QUERY, 0, TAG)], [1]);
    bus.transport.resume();
    expect((await control.answerTo(query)).status).toBe(SUCCEEDED);
  });

  test("it is busy while a request queue waits to move to new memory, as that may hold the command", async () => {
    const { bus, control, requests, more, store } = machine();
    store.holds = true;
    more.send([header(ranged(0x2a, 0, 1)), BLOCK], [RESPONSE_LENGTH]);
    const moving = bus.transport.setMemory(bus.memory);
    const waiting = more.send([header(ranged(0x2a, 1, 1), { tag: TAG }), BLOCK], [RESPONSE_LENGTH]);
    expect((await command(requests, TEST_UNIT_READY)).status).toBe(0);
    expect((await control.request([management(ABORT, 0, TAG)])).status).toBe(BUSY);
    store.releaseAll();
    await moving;
    expect((await answerTo(more, waiting)).status).toBe(0);
  });

  test("it is busy until a request queue runs, as that may hold the command", async () => {
    const bus = new MmioDriver(new VirtioScsiDevice(newTarget().target));
    expect((await bus.start(0n).request([management(ABORT)])).status).toBe(BUSY);
  });
});

test("a new size is an event, which waits for a buffer, and no buffer holds up a pause", async () => {
  const { device, stores, events, requests, bus } = machine();
  for (const store of stores) grow(store);
  expect(device.notifyResize()).toBe(true);
  for (const lun of [0, 1]) {
    const { data, length } = await events.request([], [17]);
    expect([hexOf(data), length]).toEqual([`030000000100000${lun}000000002a090000`, 16]);
  }
  events.send([], [16]);
  device.notifyResize();
  expect(events.collect()).toHaveLength(2);
  expect((await command(requests, TEST_UNIT_READY)).sense).toBe("062a09");
  await bus.transport.pause();
  expect(device.notifyResize()).toBe(false);
});

test("wrong options are refused", () => {
  const { target } = newTarget();
  expect(() => new VirtioScsiDevice(ramDisk(512))).toThrow("expected a ScsiTarget");
  expect(() => new VirtioScsiDevice(target, { queues: 255 })).toThrow(
    "virtio-scsi: the number of queues must be 1 to 254",
  );
  expect(() => new VirtioScsiDevice(target, { serial: "a" })).toThrow('unknown option "serial"');
});

describe("over vhost-user", () => {
  async function serve(stores, socket = scratchFile("socket")) {
    const made = newTarget(stores);
    const server = await serveVhostUserScsi(made.target, socket);
    onTestFinished(() => server.close());
    return { ...made, server, socket };
  }

  async function attach(vmm, socket, positions = []) {
    await vmm.connect(socket);
    await vmm.shareInFlightArea();
    const drivers = [];
    for (const index of [0, 1, 2]) drivers.push(await vmm.startRing(index, { position: positions[index] }));
    return drivers;
  }

  async function stopAll(vmm) {
    const positions = [];
    for (const index of [0, 1, 2]) positions.push(await vmm.stopRing(index));
    return positions;
  }

  test("the next server keeps a cache off, tells of a new size, and raises no unit attention", async () => {
    const first = await serve();
    const vmm = new TestVmm(SCSI_CHANGE);
    const [, events, requests] = await attach(vmm, first.socket);
    expect(u64le.decode(await vmm.frontEnd.request("GET_PROTOCOL_FEATURES")) & ProtocolFeature.CONFIG).toBe(0n);
    const [cdb, list] = selectCache(false);
    await command(requests, cdb, { out: bytesOf(list) });
    const event = events.send([], [16]);
    const positions = await stopAll(vmm);
    await first.server.close();

    grow(first.stores[0]);
    await serve(first.stores, first.socket);
    await attach(vmm, first.socket, positions);
    expect((await events.answerTo(event)).data[0]).toBe(3);
    expect((await command(requests, SYNCHRONIZE)).status).toBe(0);
    await command(requests, ranged(0x2a, 0, 1), { out: BLOCK });
    expect(first.stores[0].requests.at(-1).fua).toBe(true);
  });

  test("a client of block devices is refused, as is a channel for news, and the server goes on", async () => {
    const { socket, server } = await serve();
    await expect(connectVhostUser(socket)).rejects.toMatchObject({ code: "DISK_OPEN_FAILED" });
    await eventually(() => expect(server.clients).toBe(0));
    const vmm = await new TestVmm(0n).connect(socket);
    await expect(vmm.frontEnd.request("SET_BACKEND_REQ_FD", new Uint8Array(), [vmm.eventFd()])).rejects.toThrow();
    expect((await command(await vmm.startRing(2), TEST_UNIT_READY)).status).toBe(0);
  });

  test("a new front end's guest has its writes made durable until it flushes", async () => {
    const { target, stores, socket } = await serve();
    target.units[0].writeCache = "on";
    const vmm = await new TestVmm(0n).connect(socket);
    // QEMU resets the device that a guest is about to migrate to.
    await vmm.frontEnd.request("RESET_DEVICE");
    const requests = await vmm.startRing(2);
    for (const [cdb, out] of [[ranged(0x2a, 0, 1), BLOCK], [SYNCHRONIZE], [ranged(0x2a, 0, 1), BLOCK]]) {
      expect((await command(requests, cdb, { out })).status).toBe(0);
    }
    await eventually(() => expect(stores[0].requests.map(({ fua }) => fua)).toEqual([true, undefined, false]));
  });
});
