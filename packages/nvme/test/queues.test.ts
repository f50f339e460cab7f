import { expect, test } from "vitest";
import { Admin, boot, DATA, ENABLED, flush, halves, medium, passTurns, Register, read, write } from "./support.ts";

const createCq = (id, size, dword11 = 1, prp1 = DATA) => ({
  opcode: Admin.createCq,
  prp1,
  dwords: [halves(id, size - 1), dword11],
});
const createSq = (id, size, cq, prp1 = DATA) => ({
  ...createCq(id, size, halves(1, cq), prp1),
  opcode: Admin.createSq,
});

test.each([
  ["completion queue 0", createCq(0, 8), 0x101],
  ["a completion queue that exists", createCq(1, 8), 0x101],
  ["a completion queue too many", createCq(4, 8), 0x101],
  ["a queue of one entry", createCq(2, 1), 0x102],
  ["a queue of an entry too many", createSq(2, 1025, 1), 0x102],
  ["a queue that is not contiguous", createCq(2, 8, 0), 0x02],
  ["a vector too many", createCq(2, 8, halves(3, 4)), 0x108],
  ["a queue inside a page", createCq(2, 8, 1, DATA + 16), 0x13],
  ["a queue across the end of memory", createSq(2, 65, 1, 2 ** 24 - 4096), 0x02],
  ["a queue beyond any memory", createSq(2, 8, 1, 2n ** 63n), 0x02],
  ["a submission queue that exists", createSq(1, 8, 1), 0x101],
  ["a submission queue on the admin queue", createSq(2, 8, 0), 0x101],
  ["a submission queue on a missing one", createSq(2, 8, 2), 0x100],
  ["deleting the admin queue", { opcode: Admin.deleteSq, dwords: [0] }, 0x101],
  ["deleting a missing queue", { opcode: Admin.deleteCq, dwords: [2] }, 0x101],
  ["deleting a completion queue in use", { opcode: Admin.deleteCq, dwords: [1] }, 0x10c],
])("%s is refused", async (_, command, status) => {
  const { driver, io } = await boot(medium().disk);
  expect([(await driver.admin(command)).status, await io(read(0))]).toEqual([status, 0]);
});

test("a full completion queue holds commands back, its queues take turns, and others go on", async () => {
  const { disk } = medium();
  const { driver, sq, cq, next } = await boot(disk, { cqSize: 2 });
  const [neighbour, otherCq] = [await driver.createSq(2, 16, cq), await driver.createCq(3, 4)];
  for (const queue of [sq, neighbour]) {
    for (let count = 0; count < 4; count++) driver.add(queue, write(count));
    driver.ring(queue);
  }
  driver.submit(await driver.createSq(3, 4, otherCq), flush());
  expect([(await driver.next(otherCq)).status, disk.counters.writes]).toEqual([0, 1]);
  const order = [];
  while (order.length < 8) order.push((await next()).sq);
  expect(order).toEqual([1, 1, 2, 1, 2, 1, 2, 2]);
});

test("deleting a queue waits for its IO, though its completion queue is full, and drops what was not taken", async () => {
  const store = medium();
  const { driver, cq, submit } = await boot(store.disk, { cqSize: 3 });
  store.holds = true;
  const ids = [0, 1, 2].map((lba) => submit(write(lba)));
  const deletions = [Admin.deleteSq, Admin.deleteCq].map((opcode) =>
    driver.submit(driver.adminSq, { opcode, dwords: [1] }),
  );
  store.release();
  await passTurns(3);
  expect(driver.peek(driver.adminCq)).toBeUndefined();
  store.release();
  for (const id of deletions) expect(await driver.next(driver.adminCq)).toMatchObject({ id, status: 0 });
  expect([0, 1].map((count) => driver.peek({ ...cq, count }).id)).toEqual(ids.slice(0, 2));
  expect([store.disk.counters.writes, store.held, driver.level]).toEqual([2, [], false]);
});

test.each([
  ["a missing queue", 0x1010, 1, 0x1_00_00, 0],
  ["a tail beyond the queue", 0x1008, 16, 0x1_01_00, undefined],
  ["a head beyond the tail", 0x100c, 1, 0x1_01_00, 0],
])("a doorbell with %s is an event", async (_, offset, value, result, laterStatus) => {
  const { driver, cq, submit, log } = await boot(medium().disk);
  const id = driver.submit(driver.adminSq, { opcode: Admin.event });
  driver.set(offset, value);
  expect(await driver.next(driver.adminCq)).toMatchObject({ id, status: 0, result });
  expect([driver.errors[0].code, (await log(1, 64)).readUInt32LE(8)]).toEqual(["NVME_BAD_DOORBELL", 0xffff_ffff]);
  submit(read(0));
  expect(driver.take(cq)?.status).toBe(laterStatus);
});

test("a tail that moves back stops its queue", async () => {
  const { disk } = medium();
  const { driver, submit, next } = await boot(disk, { cqSize: 2 });
  for (const lba of [0, 1, 2]) submit(write(lba));
  driver.set(0x1008, 2);
  await next();
  expect([disk.counters.writes, driver.errors[0].message]).toEqual([1, "submission queue 1 cannot move to entry 2"]);
});

test("the pin stays high until every completion is taken, unless it is masked", async () => {
  const { driver, submit, next } = await boot(medium().disk);
  for (const lba of [0, 1]) submit(read(lba));
  const levels = [];
  for (const act of [next, () => driver.set(Register.maskSet, 1), () => driver.set(Register.maskClear, 1), next]) {
    await act();
    levels.push(driver.level);
  }
  expect(levels).toEqual([true, false, true, false]);
});

test("a batch has one message, which a mask holds until it is no longer needed", async () => {
  const store = medium();
  const { driver, submit, next } = await boot(store.disk, { usesMsix: true });
  driver.messages.length = 0;
  store.holds = true;
  for (const lba of [0, 1]) submit(read(lba));
  while (store.held.length > 0) store.release();
  await driver.device.pause();
  driver.device.resume();
  expect([driver.messages, driver.level]).toEqual([[1], false]);

  store.holds = false;
  for (const takes of [0, 4]) {
    driver.maskVector(1, true);
    submit(read(0));
    for (let count = 0; count < takes; count++) await next();
    driver.maskVector(1, false);
    expect(driver.messages).toEqual([1, 1]);
  }
});

test("a queue without interrupts has none", async () => {
  const { driver } = await boot(medium().disk);
  await driver.admin(createCq(2, 8, halves(1, 999), 2 * DATA));
  const cq = { id: 2, gpa: 2 * DATA, size: 8, count: 0 };
  driver.submit(await driver.createSq(2, 8, cq), read(0));
  expect([driver.level, driver.take(cq).status]).toEqual([false, 0]);
});

test("no command is taken while the controller is no bus master", async () => {
  const { driver, cq, submit } = await boot(medium().disk);
  driver.device.writeConfig(4, 2, 0b010);
  submit(read(0));
  expect(driver.peek(cq)).toBeUndefined();
  driver.device.writeConfig(4, 2, 0b110);
  expect(driver.peek(cq).status).toBe(0);
});

test.each([
  ["pages of 8 KiB", Register.cc, ENABLED | 0x80],
  ["an admin queue of one entry", Register.aqa, 0x7_0000],
  ["an admin queue outside memory", Register.acq + 4, 1],
])("enabling with %s is fatal until a reset", async (_, offset, value) => {
  const guest = await boot(medium().disk);
  const { driver } = guest;
  driver.set(Register.cc, 0);
  driver.set(offset, value);
  driver.set(Register.cc, driver.get(Register.cc) | ENABLED);
  expect([driver.get(Register.status), driver.errors.map(({ code }) => code)]).toEqual([0b10, ["NVME_FATAL"]]);
  driver.set(Register.cc, 0);
  await guest.start();
  expect(await guest.io(read(0))).toBe(0);
});

test("a driver's reset keeps the admin queues' registers, and the function's does not", async () => {
  const { driver } = await boot(medium().disk);
  const registers = () => [Register.aqa, Register.acq, Register.maskSet, Register.status].map((at) => driver.get(at));
  driver.set(Register.maskSet, 2 ** 31);
  expect(registers()).toEqual([0x7_0007, 4096, 2 ** 31, 1]);
  driver.set(Register.cc, 0);
  expect(registers()).toEqual([0x7_0007, 4096, 0, 0]);
  driver.device.writeConfig(driver.capability(0x10) + 8, 2, 0x8000);
  expect(driver.device.ranges).toEqual([]);
  driver.enumerate();
  expect(registers()).toEqual([0, 0, 0, 0]);
});
