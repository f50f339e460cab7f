import { deepStrictEqual } from "node:assert";
import { GuestMemory } from "@guestio/guestmem";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { DeviceQueue, DriverQueue, layOutQueue } from "../../src/index.ts";
import { EVENT_IDX, FORMATS, INDIRECT_DESC, RING_PACKED } from "../support/test-driver.ts";

const [NEXT, WRITE, INDIRECT, AVAIL] = [1, 2, 4, 0x80];
const TABLE = 0x8000;
const ONE = { writable: [{ gpa: 0x9000, length: 1 }] };

function queues(size, features) {
  const memory = GuestMemory.allocate(2 ** 21);
  const layout = layOutQueue(0, size);
  const driver = new DriverQueue(memory, layout, features);
  return { memory, layout, driver, device: new DeviceQueue(memory, layout, features) };
}

const segmentsOf = (buffers) => buffers.ranges.flatMap((range) => [...range]);

/** Writes descriptors byte by byte as the specification lays them out, so that our driver has no part in it. */
function handMade(format, { size = 8, features = INDIRECT_DESC } = {}) {
  const made = queues(size, format | features);
  const { memory, layout } = made;
  function table(gpa, descriptors, extraFlags = 0) {
    for (const [index, { address = 0x9000, length = 1, flags = 0, next = index + 1 }] of descriptors.entries()) {
      const bytes = Buffer.alloc(16);
      bytes.writeBigUInt64LE(BigInt(address));
      bytes.writeUInt32LE(length, 8);
      bytes.writeUInt16LE(flags | extraFlags, format ? 14 : 12);
      if (!format) bytes.writeUInt16LE(next, 14);
      memory.writeAt(gpa + index * 16, bytes);
    }
  }
  function offer(descriptors) {
    table(layout.descriptorArea, descriptors, format ? AVAIL : 0);
    if (!format) memory.writeU16(layout.driverArea + 2, 1);
  }
  return { ...made, table, offer };
}

describe.each(FORMATS)("a %s queue", (_, format) => {
  const segment = fc.record(
    { gpa: fc.integer({ min: 0, max: 2 ** 40 }), length: fc.integer({ min: 1, max: 9000 }) },
    { noNullPrototype: true },
  );
  const step = fc.oneof(
    fc.record({
      readable: fc.array(segment, { maxLength: 2 }),
      writable: fc.array(segment, { minLength: 1, maxLength: 2 }),
      indirect: fc.boolean(),
    }),
    fc.record({ answer: fc.nat() }),
  );

  test("carries chains one way and answers back, in any order and over many laps", () => {
    const sizes = fc.constantFrom(...(format ? [4, 5, 7, 16] : [4, 16]));
    fc.assert(
      fc.property(sizes, fc.array(step, { minLength: 100, maxLength: 200 }), (size, steps) => {
        const { driver, device } = queues(size, format | INDIRECT_DESC);
        const taken = [];
        for (const { answer, readable, writable, indirect } of steps) {
          if (answer === undefined) {
            const id = driver.add({ readable, writable, indirectTable: indirect ? TABLE : undefined });
            const chain = device.pop();
            deepStrictEqual(chain?.id, id);
            if (!chain) continue;
            deepStrictEqual([segmentsOf(chain.readable), segmentsOf(chain.writable)], [readable, writable]);
            taken.push(chain);
          } else if (taken.length > 0) {
            const [chain] = taken.splice(answer % taken.length, 1);
            device.push(chain, chain.writable.length);
            deepStrictEqual(driver.takeUsed(), { id: chain.id, length: chain.writable.length });
          }
          deepStrictEqual([device.pop(), driver.takeUsed()], [undefined, undefined]);
        }
      }),
      { numRuns: 40 },
    );
  });

  test.each([0n, EVENT_IDX])(
    "kicks and interrupts when asked to, past the end of its indexes (features %s)",
    (events) => {
      const { driver, device } = queues(format ? 3 : 4, format | events);
      for (let round = 0; round < 33_000; round++) {
        device.requestKicks();
        driver.add(ONE);
        const firstKick = driver.shouldKick();
        const first = device.pop();
        device.suppressKicks();
        driver.add(ONE);
        const secondKick = driver.shouldKick();
        device.push(first, 0);
        const firstInterrupt = device.shouldInterrupt();
        driver.suppressInterrupts();
        device.push(device.pop(), 0);
        const secondInterrupt = device.shouldInterrupt();
        const wasWaiting = driver.requestInterrupts();
        while (driver.takeUsed());
        const outcome = [firstKick, secondKick, firstInterrupt, secondInterrupt, wasWaiting].join();
        if (outcome !== "true,false,true,false,true") throw new Error(`round ${round}: ${outcome}`);
      }
      expect(device.position).toBe(format ? 0x8000 : 66_000 - 65_536);
    },
  );

  test.each([0n, EVENT_IDX])("interrupts a driver that asks just as a request ends (features %s)", (events) => {
    const { driver, device } = queues(4, format | events);
    driver.suppressInterrupts();
    driver.add(ONE);
    const chain = device.pop();
    expect(driver.requestInterrupts()).toBe(false);
    device.push(chain, 0);
    expect([device.shouldInterrupt(), device.shouldInterrupt()]).toEqual([true, false]);
  });

  test("finds a chain that came while kicks were off", () => {
    const { driver, device } = queues(4, format);
    device.suppressKicks();
    driver.add(ONE);
    expect([driver.shouldKick(), device.requestKicks()]).toEqual([false, true]);
  });

  test("goes on from the position at which it stopped", () => {
    const { memory, layout, driver, device } = queues(4, format);
    for (let count = 0; count < 6; count++) {
      driver.add(ONE);
      device.push(device.pop(), 0);
      driver.takeUsed();
    }
    const id = driver.add(ONE);
    const next = new DeviceQueue(memory, layout, format, { position: device.position });
    next.push(next.pop(), 1);
    expect([driver.takeUsed(), next.pop()]).toEqual([{ id, length: 1 }, undefined]);
  });

  test("joins plain descriptors and an indirect table, whatever the pointer's write flag", () => {
    const { device, table, offer } = handMade(format);
    table(TABLE, [
      { length: 2, flags: NEXT },
      { length: 4, flags: WRITE },
    ]);
    offer([{ flags: NEXT }, { address: TABLE, length: 32, flags: INDIRECT | WRITE }]);
    const { readable, writable } = device.pop();
    expect([readable.length, readable.writable, writable.length]).toEqual([3, false, 4]);
  });

  const indirect = (length, flags = 0) => ({ address: TABLE, length, flags: INDIRECT | flags });
  test.each([
    ["an empty indirect table", [indirect(0)], "0 bytes holds no whole number"],
    ["a ragged indirect table", [indirect(24)], "24 bytes holds no whole number"],
    ["an indirect table of 65,536", [indirect(16 * 65536)], "of 65536 makes the chain longer than 8"],
    ["an indirect table one too long", [{ flags: NEXT }, indirect(16 * 8)], "longer than 8"],
    ["an indirect table outside memory", [{ ...indirect(16), address: 2 ** 40 }], "the memory ends at"],
    ["an indirect descriptor before the end", [indirect(16, NEXT), {}], "before a chain's end"],
    ["a readable descriptor after a writable one", [{ flags: WRITE | NEXT }, {}], "follows a writable one"],
    ["an address that would round", [{ address: 2n ** 53n + 1n }], "0x20000000000001 are out of range"],
    ["an address that would wrap", [{ address: 2n ** 64n - 1n, length: 2 }], "out of range"],
    ["lengths that overflow", [{ length: 2 ** 31, flags: NEXT }, { length: 2 ** 31 }], "longer than 4294967295"],
    ["a loop", Array.from({ length: 8 }, (_, index) => ({ flags: NEXT, next: (index + 1) % 8 })), "has no end"],
  ])("does not get past %s", (_, descriptors, message) => {
    const { device, offer } = handMade(format);
    const { position } = device;
    offer(descriptors);
    expect(() => device.pop()).toThrow(message);
    expect(() => device.pop()).toThrow(expect.objectContaining({ name: "VirtioError", code: "VIRTIO_BAD_CHAIN" }));
    expect(device.position).toBe(position);
  });

  test("refuses an indirect table that was not negotiated", () => {
    const { device, offer } = handMade(format, { features: 0n });
    offer([indirect(16)]);
    expect(() => device.pop()).toThrow("did not ask for");
  });

  test.each([
    [{ size: 0 }, "size must be 1 to 32768, not 0"],
    [{ size: 65536 }, "not 65536"],
    [{ descriptorArea: 8 }, "descriptorArea must be an address that is a multiple of 16"],
    [{ deviceArea: 2 ** 21 }, "deviceArea at 0x200000 is not within heap"],
  ])("cannot be laid out with %o", (change, message) => {
    const { memory, layout } = queues(4, format);
    expect(() => new DeviceQueue(memory, { ...layout, ...change }, format)).toThrow(message);
  });

  test("takes each chain back once, with no more bytes than it holds", () => {
    const { driver, device } = queues(4, format);
    driver.add(ONE);
    const chain = device.pop();
    expect(() => device.push(chain, 2)).toThrow("room for 1");
    device.push(chain, 1);
    expect(() => device.push(chain, 1)).toThrow("not in flight");
  });

  test("never changes a chain that it has given out", () => {
    const { driver, device } = queues(4, format);
    const chains = [1, 2, 3].map((length) => {
      driver.add({ writable: [{ gpa: length * 4096, length }] });
      const chain = device.pop();
      device.push(chain, 0);
      driver.takeUsed();
      return chain;
    });
    expect(chains.flatMap(({ writable }) => segmentsOf(writable))).toEqual(
      [1, 2, 3].map((length) => ({ gpa: length * 4096, length })),
    );
  });

  test("stops a driver that offers descriptors which are still in flight", () => {
    const { memory, layout, device, offer } = handMade(format, { size: 1 });
    offer([{}]);
    device.pop();
    if (format) memory.writeU16(layout.descriptorArea + 14, 0x8000);
    else memory.writeU16(layout.driverArea + 2, 2);
    expect(() => device.pop()).toThrow("more descriptors in flight than the queue's 1");
  });
});

describe("a split queue", () => {
  test("never takes an index modulo its size", () => {
    const { memory, layout, device, offer } = handMade(0n);
    offer([{ flags: NEXT, next: 8 }]);
    expect(() => device.pop()).toThrow("descriptor 8 is outside a table of 8");
    memory.writeU16(layout.driverArea + 4, 9);
    expect(() => device.pop()).toThrow("descriptor 9 is outside");
  });

  test.each([
    [[{ flags: NEXT, next: 0 }], "has no end"],
    [[{ flags: NEXT, next: 2 }], "outside a table of 2"],
    [[{ address: TABLE, length: 16, flags: INDIRECT }], "inside an indirect table"],
  ])("does not follow the indirect table %j", (descriptors, message) => {
    const { device, table, offer } = handMade(0n);
    table(TABLE, descriptors);
    offer([{ address: TABLE, length: 32, flags: INDIRECT }]);
    expect(() => device.pop()).toThrow(message);
  });

  test.each([9, 0xffff])("stops at an available index of %i, and runs no old entry", (index) => {
    const { memory, layout, device } = handMade(0n);
    memory.writeU16(layout.driverArea + 2, index);
    expect(() => device.pop()).toThrow(`the available index ${index} is more than a queue of 8 ahead of 0`);
  });

  test("takes its used index from memory, and does not go back behind it", () => {
    const { memory, layout, driver, device } = queues(4, 0n);
    driver.add(ONE);
    device.push(device.pop(), 0);
    const next = new DeviceQueue(memory, layout, 0n, { position: 0 });
    expect([next.pop(), next.position]).toEqual([undefined, 1]);
  });

  test("has a size that is a power of two", () => {
    expect(() => queues(6, 0n)).toThrow("power of two, not 6");
  });

  test("has a driver that refuses an answer to what it did not ask", () => {
    const { memory, layout, driver } = queues(4, 0n);
    memory.writeU16(layout.deviceArea + 2, 1);
    expect(() => driver.takeUsed()).toThrow("chain 0, which is not in flight");
  });
});

describe("a packed queue", () => {
  test("goes on at slot 0 with a chain that begins in its last slot", () => {
    const { driver, device } = queues(3, RING_PACKED);
    const two = { readable: [{ gpa: 0x7000, length: 7 }], ...ONE };
    driver.add(two);
    device.push(device.pop(), 0);
    driver.takeUsed();
    expect(device.position).toBe(0x8002);
    driver.add(two);
    expect(segmentsOf(device.pop().writable)).toEqual(ONE.writable);
    expect(device.position).toBe(1);
  });

  test("ends an indirect table by its length, whatever NEXT flags are left in it", () => {
    const { device, table, offer } = handMade(RING_PACKED);
    table(TABLE, [{}, { flags: WRITE | NEXT }, { flags: WRITE }]);
    offer([{ address: TABLE, length: 32, flags: INDIRECT }]);
    const { readable, writable } = device.pop();
    expect([readable.length, writable.length]).toEqual([1, 1]);
  });

  test("cannot start outside its ring", () => {
    const { memory, layout } = queues(3, RING_PACKED);
    expect(() => new DeviceQueue(memory, layout, RING_PACKED, { position: 3 })).toThrow("slot 3 is outside");
  });
});
