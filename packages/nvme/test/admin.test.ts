import { Disk, ramDisk } from "@guestio/disk";
import { expect, test, vi } from "vitest";
import { Admin, ALL_NAMESPACES, boot, DATA, halves, medium, Register, read, write, writeZeroes } from "./support.ts";

const MiB = 2 ** 20;
const [TEMPERATURE, EVENTS] = [4, 0xb];
const NAMESPACE_CHANGED = 0x04_00_02;
const identify = (cns, nsid = 0) => ({ opcode: Admin.identify, nsid, prp1: DATA, dwords: [cns] });
const command = (opcode, dwords, nsid = 0) => ({ opcode, nsid, prp1: DATA, dwords });
const awaitEvent = (driver) => driver.submit(driver.adminSq, { opcode: Admin.event });

test("Identify describes each namespace as its disk is", async () => {
  const geometry = { size: 2 ** 45, sectorSize: 4096, physicalSectorSize: 65536, readOnly: true };
  const { query } = await boot([ramDisk(MiB), new Disk({ geometry, submit() {}, close() {} })]);
  const fields = async (nsid) => {
    const data = await query(identify(0, nsid));
    return { blocks: data.readBigUInt64LE(0), dlfeat: data[33], npwg: data[64], nsattr: data[99], lbads: data[130] };
  };
  expect(await fields(1)).toMatchObject({ blocks: 2048n, dlfeat: 9, nsattr: 0, lbads: 9 });
  expect(await fields(2)).toEqual({ blocks: 2n ** 33n, dlfeat: 0, npwg: 15, nsattr: 1, lbads: 12 });
  const listAfter = async (nsid) => [...new Uint32Array(Uint8Array.from(await query(identify(2, nsid), 12)).buffer)];
  expect([await listAfter(0), await listAfter(1), await listAfter(9)]).toEqual([
    [1, 2, 0],
    [2, 0, 0],
    [0, 0, 0],
  ]);
});

test("a namespace's UUID never changes, as guests name disks by it", async () => {
  const { query } = await boot([ramDisk(MiB), ramDisk(MiB)]);
  const [first, second] = [await query(identify(3, 1), 24), await query(identify(3, 2), 24)];
  expect(first.toString("hex")).toBe("03100000f5091c367924847d8cddddd593c416af00000000");
  expect(second).not.toEqual(first);
});

test.each([
  ["an unknown opcode", { opcode: 0x80 }, 0x01],
  ["an unknown structure", identify(6), 0x02],
  ["Identify of a missing namespace", identify(0, 2), 0x0b],
  ["Identify of all namespaces", identify(0, ALL_NAMESPACES), 0x0b],
  ["a list after the last ID", identify(2, 0xffff_fffe), 0x0b],
  ["Identify into a hole", { ...identify(1), prp1: 2 ** 40 }, 0x04],
  ["an unknown log", command(Admin.getLog, [0x70]), 0x109],
  ["a log from inside a dword", command(Admin.getLog, [2, 0, 2]), 0x02],
  ["a log from beyond its end", command(Admin.getLog, [2, 0, 516]), 0x02],
  ["16 GiB of a log", command(Admin.getLog, [halves(2, 0xffff), 0xffff]), 0x02],
  ["the health of a missing namespace", command(Admin.getLog, [2], 2), 0x0b],
  ["an unknown feature", command(Admin.getFeatures, [0x0c]), 0x02],
  ["an unknown kind of value", command(Admin.getFeatures, [0x406]), 0x02],
  ["saving a feature", command(Admin.setFeatures, [2 ** 31 + 6, 0]), 0x10d],
  ["the cache of one namespace", command(Admin.setFeatures, [6, 0], 1), 0x10f],
  ["a second power state", command(Admin.setFeatures, [2, 1]), 0x02],
  ["a second sensor", command(Admin.setFeatures, [4, halves(300, 1)]), 0x02],
  ["errors for deallocated blocks", command(Admin.setFeatures, [5, 0x1_0000], 1), 0x02],
  ["a vector too many", command(Admin.getFeatures, [9, 4]), 0x02],
  ["the number of queues, once there are some", command(Admin.setFeatures, [7, 0]), 0x0c],
  ["an abort on a missing queue", command(Admin.abort, [2]), 0x02],
])("%s is refused", async (_, fields, status) => {
  const { driver, getFeature } = await boot(medium().disk);
  expect([(await driver.admin(fields)).status, await getFeature(6)]).toEqual([status, 1]);
});

test.each([
  ["arbitration", 1, 0, 0, 7, 0xff01_0203],
  ["the workload hint", 2, 0, 0, 0, 0x20],
  ["the upper temperature", 4, 0, 0, 343, 350],
  ["the lower temperature", 4, 2 ** 20, 0, 0, 250],
  ["a namespace's time for recovery", 5, 0, 2, 0, 70],
  ["coalescing", 8, 0, 0, 0, 0x0a05],
  ["a vector's coalescing", 9, 2, 0, 2, 0x1_0002],
  ["atomicity", 0xa, 0, 0, 0, 1],
  ["the events", 0xb, 0, 0, 0, 0x11f],
])("%s keeps its value through a restore, and until a reset", async (_, id, selector, nsid, initial, value) => {
  const guest = await boot([medium().disk, medium().disk]);
  const { driver, setFeature, getFeature } = guest;
  expect((await setFeature(id, (value | selector) >>> 0, nsid)).status).toBe(0);
  await driver.device.pause();
  driver.migrate();
  const values = [];
  for (const select of [0, 1, 2, 3]) values.push(await getFeature(id + 256 * select, selector, nsid));
  expect(values).toEqual([value, initial, initial, nsid ? 6 : 4]);
  driver.set(Register.cc, 0);
  await guest.start();
  expect(await getFeature(id, selector, nsid)).toBe(initial);
});

test("a driver is given every queue, and IO queues need the sizes of their entries", async () => {
  const { driver, setFeature } = await boot(medium().disk, { queues: 5 });
  driver.set(Register.cc, 0);
  driver.enable();
  expect([(await setFeature(7, 0)).result, (await setFeature(7, 0xffff)).status]).toEqual([0x4_0004, 0x02]);
  driver.set(Register.cc, 1);
  expect((await driver.admin(command(Admin.createCq, [halves(1, 7), 1]))).status).toBe(0x102);
});

test("SMART counts what succeeded, by namespace and through resets", async () => {
  const guest = await boot([ramDisk(MiB), ramDisk(MiB, { sectorSize: 4096 })]);
  const { driver, io, log } = guest;
  for (let count = 0; count < 126; count++) await io(write(0, 1, { nsid: 2 }));
  for (const each of [read(0), read(0), write(0), read(2048), writeZeroes(0, 2048)]) await io(each);
  driver.device.reset();
  await guest.start();
  const counters = async (nsid) => {
    const page = await log(2, 512, { nsid });
    return [32, 48, 64, 80, 112, 144, 160, 176].map((at) => page.readUInt32LE(at));
  };
  expect(await counters(1)).toEqual([1, 1, 2, 1, 2, 1, 0, 1]);
  expect(await counters(2)).toEqual([0, 2, 0, 126, 2, 1, 0, 1]);
  expect(await counters(ALL_NAMESPACES)).toEqual([1, 2, 2, 127, 2, 1, 0, 1]);
});

test("SMART's clocks run while there is power, and while there is IO", async () => {
  const store = medium();
  const { driver, log, submit, next } = await boot(store.disk);
  const realNow = performance.now.bind(performance);
  let skippedMinutes = 0;
  using _ = vi.spyOn(performance, "now").mockImplementation(() => realNow() + skippedMinutes * 60_000);
  store.holds = true;
  submit(read(0));
  skippedMinutes += 70;
  store.release();
  await next();
  skippedMinutes += 60;
  await driver.device.pause();
  skippedMinutes += 600;
  driver.migrate();
  const page = await log(2, 512);
  expect([page.readUInt32LE(96), page.readUInt32LE(128)]).toEqual([70, 2]);
});

test("the error log has the newest 64, and a log is read from any dword and padded with zeroes", async () => {
  const { memory, io, log } = await boot(medium().disk);
  for (let count = 0; count < 70; count++) await io(read(1000 + count));
  memory.fillAt(DATA, 0xff, 4096);
  const last = await log(1, 128, { offset: 63 * 64 });
  expect([last.readUInt32LE(0), last.readUInt32LE(16), last.subarray(64)]).toEqual([7, 1006, Buffer.alloc(64)]);
});

test("a resize is one event until its log is read", async () => {
  const disks = [ramDisk(MiB), ramDisk(MiB), ramDisk(MiB)];
  const { driver, log, setFeature, io } = await boot(disks);
  async function resize(index, size) {
    await disks[index].resize(size);
    driver.device.notifyResize();
  }
  const changed = async (options) => [...(await log(4, 12, options))].filter((_, at) => at % 4 === 0);
  const ids = [awaitEvent(driver), awaitEvent(driver)];
  await resize(2, 2 * MiB);
  expect(driver.peek(driver.adminCq)).toBeUndefined();
  await setFeature(EVENTS, 0x100);
  expect(driver.take(driver.adminCq)).toMatchObject({ id: ids[0], result: NAMESPACE_CHANGED });
  await resize(0, MiB / 2);
  expect([await io(read(4095, 1, { nsid: 3 })), await io(read(1024))]).toEqual([0, 0x80]);
  expect([await changed({ retains: true }), await changed(), await changed()]).toEqual([
    [1, 3, 0],
    [1, 3, 0],
    [0, 0, 0],
  ]);
  driver.device.notifyResize();
  await driver.device.pause();
  await resize(1, 2 * MiB);
  expect(driver.peek(driver.adminCq)).toBeUndefined();
  driver.migrate();
  expect([driver.level, driver.take(driver.adminCq)]).toMatchObject([true, { id: ids[1], result: NAMESPACE_CHANGED }]);
});

test("a threshold below the temperature is a warning and an event", async () => {
  const { driver, log, setFeature } = await boot(medium().disk);
  await setFeature(EVENTS, 2);
  await setFeature(TEMPERATURE, 303);
  awaitEvent(driver);
  expect([driver.take(driver.adminCq).result, (await log(2, 4))[0]]).toEqual([0x02_01_01, 2]);
});

test("four requests wait for events without filling the admin queue, and an event waits for room", async () => {
  const { driver } = await boot(medium().disk);
  driver.set(Register.cc, 0);
  driver.enable(2);
  const [first] = [0, 1, 2, 3, 4].map(() => awaitEvent(driver));
  driver.set(0x1010, 0);
  expect([driver.take(driver.adminCq), driver.take(driver.adminCq)]).toMatchObject([
    { status: 0x105 },
    { id: first, result: 0x1_00_00 },
  ]);
});

test("an abort ends a wait for an event, and leaves a disk's request alone", async () => {
  const store = medium();
  const { driver, submit, next } = await boot(store.disk);
  const id = awaitEvent(driver);
  expect(await driver.admin(command(Admin.abort, [halves(0, id)]))).toMatchObject({ id, status: 0x07 });
  expect(driver.take(driver.adminCq)).toMatchObject({ status: 0, result: 0 });
  store.holds = true;
  expect(await driver.admin(command(Admin.abort, [halves(1, submit(read(0)))]))).toMatchObject({
    status: 0,
    result: 1,
  });
  store.release();
  expect((await next()).status).toBe(0);
});
