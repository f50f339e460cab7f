import { readFileSync } from "node:fs";
import { ramDisk } from "@guestio/disk";
import { GuestMemory } from "@guestio/guestmem";
import fc from "fast-check";
import { expect, test } from "vitest";
import { NvmeController } from "../src/index.ts";
import { Admin, boot, medium, passTurns, read, write } from "./support.ts";

const memory = GuestMemory.allocate(2 ** 20);
const disk = ramDisk(2 ** 16);
const options = { memory, serial: "test", queues: 3, setInterrupt() {}, sendMessage() {} };

test.each([
  [[], {}, "it takes 1 to 256 disks, not 0"],
  [new Array(257).fill(disk), {}, "it takes 1 to 256 disks, not 257"],
  ["disk.img", {}, "expected a Disk, not disk.img"],
  [ramDisk(2 ** 16, { sectorSize: 8192 }), {}, "has sectors of 8192 bytes"],
  [disk, { serial: undefined }, "the serial must be 1 to 20 printable ASCII characters"],
  [disk, { serial: "x".repeat(21) }, "the serial must be"],
  [disk, { serial: "padded " }, "the serial must be"],
  [disk, { serial: "line\n" }, "the serial must be"],
  [disk, { queues: 257 }, "the number of queues must be 1 to 256, not 257"],
  [disk, { queue: 1 }, 'did you mean "queues"'],
  [disk, { memory: new Uint8Array(1) }, "memory must be a GuestMemory"],
  [disk, { onError: true }, "onError must be a function"],
  [disk, { setInterrupt: undefined, sendMessage: undefined }, "it needs setInterrupt, sendMessage or both"],
])("a wrong argument is refused: %#", (disks, changes, message) => {
  expect(() => new NvmeController(disks, { ...options, ...changes })).toThrow(
    expect.objectContaining({ code: "INVALID_ARGUMENT", message: expect.stringContaining(message) }),
  );
});

test("the last of 256 queues serves the last of 256 namespaces", async () => {
  const { driver } = await boot(new Array(256).fill(disk), { base: 2 ** 20, queues: 256, usesMsix: true });
  const cq = await driver.createCq(256, 4);
  driver.submit(await driver.createSq(256, 4, cq), read(0, 1, { nsid: 256 }));
  expect([driver.messages.at(-1), driver.take(cq).status]).toEqual([256, 0]);
});

/** It has an event request, an error, a completion that is not taken and a command that is held back. */
async function busyGuest(store = medium()) {
  const guest = await boot(store.disk, { cqSize: 2 });
  guest.driver.submit(guest.driver.adminSq, { opcode: Admin.event });
  await guest.io(read(9999));
  store.holds = true;
  const ids = [guest.submit(write(0)), guest.submit(write(1))];
  const pausing = guest.driver.device.pause();
  await passTurns(3);
  expect(() => guest.driver.device.save()).toThrow("await pause() before save()");
  expect(() => guest.driver.device.restore({})).toThrow("await pause() before restore()");
  store.holds = false;
  store.release();
  await pausing;
  return { ...guest, ids, store, state: guest.driver.device.save() };
}

async function expectToGoOn({ driver, next, ids, store }) {
  expect(driver.level).toBe(true);
  for (const id of ids) expect(await next()).toMatchObject({ id, status: 0 });
  expect([store.disk.counters.writes, driver.level]).toEqual([2, false]);
}

test("a save waits for the IO in flight, and each command runs once", async () => {
  const guest = await busyGuest();
  guest.driver.migrate();
  await expectToGoOn(guest);
});

test("a state of version 1 is still read", async () => {
  const guest = await busyGuest();
  const { driver } = guest;
  driver.device = driver.newController();
  driver.device.restore(JSON.parse(readFileSync(new URL("state-v1.json", import.meta.url), "utf8")));
  driver.device.resume();
  await expectToGoOn(guest);
});

test.each([
  [disk, { serial: "other" }, 'serial is "test" in the state, but "other" here'],
  [disk, { queues: 4 }, "queues is 3 in the state, but 4 here"],
  [disk, { sendMessage: undefined }, "cannot restore"],
  [[disk, disk], {}, "namespaces must have a length of 2, not 1"],
  [ramDisk(512), {}, "namespaces[0].diskSize is 65536 in the state, but 512 here"],
  [ramDisk(2 ** 16, { sectorSize: 4096 }), {}, "blockSize is 512 in the state, but 4096 here"],
])("a state does not fit another controller: %#", async (disks, changes, message) => {
  const { state } = await busyGuest();
  expect(() => new NvmeController(disks, { ...options, ...changes }).restore(state)).toThrow(
    expect.objectContaining({ code: "BAD_STATE", message: expect.stringContaining(message) }),
  );
});

const pathsIn = (value, path = []) =>
  typeof value === "object" && value !== null
    ? Object.entries(value).flatMap(([key, inner]) => [[...path, key], ...pathsIn(inner, [...path, key])])
    : [];

test("a damaged state is refused and changes nothing, or gives a controller that runs", async () => {
  const { state } = await busyGuest();
  const values = fc.constantFrom(undefined, null, -1, 0, 1, 2, 5000, 2 ** 53 - 1, 0.5, true, "x", [], {}, [7]);
  const property = fc.asyncProperty(fc.constantFrom(...pathsIn(state)), values, async (path, value) => {
    const damaged = structuredClone(state);
    path.slice(0, -1).reduce((inner, key) => inner[key], damaged)[path.at(-1)] = value;
    const controller = new NvmeController(disk, options);
    await controller.pause();
    const before = controller.save();
    try {
      controller.restore(damaged);
    } catch (error) {
      expect([error.code, controller.save()]).toEqual(["BAD_STATE", before]);
    }
    controller.resume();
    await controller.pause();
  });
  await fc.assert(property, { numRuns: 600 });
});
