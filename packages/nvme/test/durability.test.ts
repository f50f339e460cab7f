import { deepStrictEqual, notDeepStrictEqual } from "node:assert";
import { expect, test } from "vitest";
import {
  Admin,
  ALL_NAMESPACES,
  boot,
  deallocate,
  eventually,
  flush,
  medium,
  passTurns,
  Register,
  read,
  SHUTDOWN,
  write,
  writeZeroes,
} from "./support.ts";

const CACHE = 6;
const CACHE_OFF = { opcode: Admin.setFeatures, dwords: [CACHE, 0] };
const expectDurable = (store) => deepStrictEqual(store.durable, store.cached);
const expectVolatile = (store) => notDeepStrictEqual(store.durable, store.cached);

/** Runs `start`, and fails the flush that it leads to. */
async function withFailedFlush(store, start) {
  store.holds = true;
  const result = start();
  await eventually("a flush", () => store.held[0]?.request.kind === "flush");
  store.holds = false;
  store.release(0, true);
  await passTurns(2);
  return result;
}

async function restart(guest) {
  guest.driver.set(Register.cc, 0);
  await guest.start();
}

test.each([true, false])("FUA is durable at once, where the disk's own FUA is %s", async (hasFua) => {
  const store = medium({ hasFua });
  const { io } = await boot(store.disk);
  for (const command of [write(0, 1, { fua: true }), writeZeroes(1, 1, { fua: true })]) {
    expect(await io(command)).toBe(0);
    expectDurable(store);
  }
  await io(write(2));
  expectVolatile(store);
  await io(read(2, 1, { fua: true }));
  expectDurable(store);
});

test("a flush is of one namespace, or waits for all and fails if one does", async () => {
  const [first, second] = [medium(), medium()];
  const { driver, cq, io, submit, next } = await boot([first.disk, second.disk]);
  for (const command of [write(0), write(0, 1, { nsid: 2 }), flush(2)]) await io(command);
  expectVolatile(first);
  expectDurable(second);
  second.holds = true;
  await withFailedFlush(first, () => submit(flush(ALL_NAMESPACES)));
  expect(driver.peek(cq)).toBeUndefined();
  second.release();
  expect(await next()).toMatchObject({ status: 0x280, doNotRetry: true });
});

test("turning the cache off waits for the writes in flight, and then every change is durable", async () => {
  const store = medium();
  const guest = await boot(store.disk);
  const { driver, memory, io, submit, next } = guest;
  store.holds = true;
  submit(write(0));
  driver.submit(driver.adminSq, CACHE_OFF);
  await passTurns(3);
  expect([store.held.length, driver.peek(driver.adminCq)]).toEqual([1, undefined]);
  store.holds = false;
  store.release();
  expect([(await driver.next(driver.adminCq)).status, (await next()).status]).toEqual([0, 0]);
  expectDurable(store);

  await driver.device.pause();
  driver.migrate();
  for (const make of [() => write(1), () => writeZeroes(2), () => deallocate(memory, [[3, 1]])]) {
    expect(await io(make())).toBe(0);
    expectDurable(store);
  }
  await restart(guest);
  expect(await guest.getFeature(CACHE)).toBe(1);
});

test("the cache stays on until the driver has heard of a loss from a flush", async () => {
  const store = medium();
  const { driver, io, getFeature } = await boot(store.disk);
  expect((await withFailedFlush(store, () => driver.admin(CACHE_OFF))).status).toBe(0x280);
  expect([(await driver.admin(CACHE_OFF)).status, await getFeature(CACHE)]).toEqual([0x280, 1]);
  expect([await io(flush()), (await driver.admin(CACHE_OFF)).status, await getFeature(CACHE)]).toEqual([0x280, 0, 0]);
});

const losses = {
  "a flush whose completion a reset dropped": async (guest, store) => {
    store.holds = true;
    guest.submit(flush());
    guest.driver.set(Register.cc, 0);
    await withFailedFlush(store, () => {});
    await guest.start();
  },
  "a flush whose completion the driver never took": async (guest, store) => {
    await withFailedFlush(store, () => guest.submit(flush()));
    await restart(guest);
  },
  "a shutdown": async (guest, store) => {
    await withFailedFlush(store, () => guest.driver.set(Register.cc, SHUTDOWN));
    expect(guest.driver.get(Register.status)).toBe(0b0111);
    await restart(guest);
  },
  "a read with FUA": (guest, store) => withFailedFlush(store, () => guest.io(read(0, 1, { fua: true }))),
  "the host's flush": (guest, store) =>
    withFailedFlush(store, () => expect(guest.driver.device.flush()).rejects.toMatchObject({ code: "DISK_IO" })),
};

for (const migrates of [false, true]) {
  test.each(Object.keys(losses))(
    `a loss in %s fails the next flush${migrates ? " after a restore" : ""}`,
    async (name) => {
      const [store, other] = [medium(), medium()];
      const guest = await boot([store.disk, other.disk]);
      await guest.io(write(0));
      await losses[name](guest, store);
      if (migrates) {
        await guest.driver.device.pause();
        guest.driver.migrate();
      }
      expect([await guest.io(flush(2)), await guest.io(flush()), await guest.io(flush())]).toEqual([0, 0x280, 0]);
    },
  );
}

test("a flush that was sent before the driver heard of a loss fails too", async () => {
  const store = medium();
  const { submit, next, io } = await boot(store.disk);
  await withFailedFlush(store, () => submit(flush()));
  store.holds = true;
  submit(flush());
  expect((await next()).status).toBe(0x280);
  store.holds = false;
  store.release();
  expect([(await next()).status, await io(flush())]).toEqual([0x280, 0]);
});

test.each([0x4000, 0x8000])("the shutdown %d waits for IO, flushes, and takes no more commands", async (kind) => {
  const store = medium();
  const { driver, submit, next } = await boot(store.disk);
  store.holds = true;
  submit(write(0));
  driver.set(Register.cc, driver.get(Register.cc) | kind);
  submit(write(1));
  await passTurns(3);
  expect([driver.get(Register.status), store.held.length]).toEqual([0b0101, 1]);
  store.holds = false;
  store.release();
  await eventually("the shutdown", () => driver.get(Register.status) === 0b1001);
  expectDurable(store);
  expect([(await next()).status, store.disk.counters.writes]).toEqual([0, 1]);
});

test("a shutdown flushes a controller that is disabled already", async () => {
  const store = medium();
  const { driver, io } = await boot(store.disk);
  await io(write(0));
  driver.set(Register.cc, 0x4000);
  await eventually("the shutdown", () => driver.get(Register.status) === 0b1000);
  expectDurable(store);
});

test("a reset stays ready until its IO has ended, and a driver that does not wait starts after that", async () => {
  const store = medium();
  const { driver, cq, submit } = await boot(store.disk);
  store.holds = true;
  submit(write(0));
  driver.set(Register.cc, 0);
  await passTurns(3);
  expect(driver.get(Register.status)).toBe(1);
  driver.enable();
  await passTurns(3);
  expect(driver.get(Register.status)).toBe(0);
  store.release();
  await eventually("the new session", () => driver.get(Register.status) === 1);
  expect([driver.peek(cq), driver.level]).toEqual([undefined, false]);
});

test("a driver that keeps resetting and shutting down has one flush under way", async () => {
  const store = medium();
  const { driver } = await boot(store.disk);
  store.holds = true;
  for (let round = 0; round < 100; round++) {
    for (const value of [SHUTDOWN, 0]) driver.set(Register.cc, value);
    await passTurns(1);
  }
  store.holds = false;
  store.release();
  await driver.device.pause();
  expect(store.disk.counters.flushes).toBe(1);
});
