import { deepStrictEqual } from "node:assert";
import { GuestMemory, PlainAccess } from "@guestio/guestmem";
import fc from "fast-check";
import { afterAll, describe, expect, test } from "vitest";
import { DeviceQueue, DriverQueue, layOutQueue } from "../../src/index.ts";
import { JOURNAL } from "../../src/queue/device-queue.ts";
import { Journal } from "../../src/queue/journal.ts";
import { FORMATS } from "../support/test-driver.ts";

const SIZE = 8;
const layout = layOutQueue(0, SIZE);
const JOURNAL_AT = 2048;
const KILLED = "killed";

const lives = new WeakMap();

/** Has each of the methods count as a store of the memory that it writes. */
function countStores(prototype, methods) {
  for (const method of methods) {
    const store = prototype[method];
    prototype[method] = function (...args) {
      const life = lives.get(this.memory ?? this);
      if (life && life.stores-- <= 0) throw new Error(KILLED);
      store.apply(this, args);
    };
    afterAll(() => {
      prototype[method] = store;
    });
  }
}
countStores(GuestMemory.prototype, ["writeAt", "fillAt", "writeU16", "writeU32"]);
countStores(PlainAccess.prototype, ["writeU32", "writeWords"]);

/** One memory, as the guest sees it and as a device sees it that is killed once `life.stores` run out. */
function mortalMemory() {
  const bytes = new Uint8Array(4096);
  const life = { stores: Number.POSITIVE_INFINITY };
  const forDevice = GuestMemory.wrap(bytes);
  lives.set(forDevice, life);
  return { bytes, life, forGuest: GuestMemory.wrap(bytes), forDevice };
}

const open = (memory, format, position) =>
  new DeviceQueue(memory, layout, format, { position, [JOURNAL]: new Journal(memory, JOURNAL_AT, SIZE) });

/** Its addresses say which request it is, and which part. */
const chainNumber = (number, parts) => ({
  writable: Array.from({ length: parts }, (_, part) => ({ gpa: number * 100 + part * 10, length: 1 })),
});
const gpasOf = ({ writable }) => writable.ranges.map((range) => range.gpaAt(0));

describe.each(FORMATS)("the journal of a %s queue", (_, format) => {
  const step = fc.oneof(
    { arbitrary: fc.record({ add: fc.integer({ min: 1, max: 3 }) }), weight: 3 },
    { arbitrary: fc.record({ take: fc.constant(true) }), weight: 3 },
    { arbitrary: fc.record({ answer: fc.nat() }), weight: 3 },
    { arbitrary: fc.record({ killAfter: fc.nat(12) }), weight: 2 },
  );

  test("has every request answered once, whichever store is the device's last", () => {
    let kills = 0;
    fc.assert(
      fc.property(fc.array(step, { minLength: 80, maxLength: 160 }), (steps) => {
        const { life, forGuest, forDevice } = mortalMemory();
        const driver = new DriverQueue(forGuest, layout, format);
        const waiting = new Map();
        let [device, taken, requests] = [undefined, [], 0];
        function asDevice(action) {
          try {
            // The front end does not know where a killed device was.
            device ??= open(forDevice, format, undefined);
            action();
          } catch (error) {
            if (!error.message.endsWith(KILLED)) throw error;
            [device, taken, life.stores] = [undefined, [], kills++ % 5 === 0 ? 1 : Number.POSITIVE_INFINITY];
          }
          for (let used = driver.takeUsed(); used; used = driver.takeUsed()) waiting.delete(used.id);
        }
        function take() {
          const chain = device.pop();
          if (!chain) return false;
          deepStrictEqual(gpasOf(chain), waiting.get(chain.id));
          return taken.push(chain);
        }
        for (const { add, answer, killAfter } of steps) {
          if (add) {
            const chain = chainNumber(++requests, add);
            const id = driver.add(chain);
            if (id !== undefined)
              waiting.set(
                id,
                chain.writable.map(({ gpa }) => gpa),
              );
          } else if (killAfter !== undefined) life.stores = killAfter;
          else if (answer === undefined) asDevice(take);
          else asDevice(() => taken.length > 0 && device.push(taken.splice(answer % taken.length, 1)[0], 0));
        }
        life.stores = Number.POSITIVE_INFINITY;
        asDevice(() => {
          while (take());
          for (const chain of taken) device.push(chain, 0);
        });
        deepStrictEqual([...waiting], []);
      }),
      { numRuns: 150 },
    );
    expect(kills).toBeGreaterThan(500);
  });

  test("runs all again after a crash before its first answer, on a ring that was in use before", () => {
    const { forGuest: memory } = mortalMemory();
    const driver = new DriverQueue(memory, layout, format);
    const untracked = new DeviceQueue(memory, layout, format);
    for (let count = 0; count < 11; count++) {
      driver.add(chainNumber(0, 1));
      untracked.push(untracked.pop(), 0);
      driver.takeUsed();
    }
    expect([driver.add(chainNumber(1, 1)), driver.add(chainNumber(2, 1))]).toEqual([0, 1]);
    const first = open(memory, format, untracked.position);
    while (first.pop());
    const second = open(memory, format, undefined);
    expect([second.pop(), second.pop()].flatMap(gpasOf).sort()).toEqual([100, 200]);
    expect(second.pop()).toBeUndefined();
  });

  test("gives a coded error or a working queue, whatever it holds", () => {
    const damage = fc.array(fc.tuple(fc.integer({ min: 4, max: Journal.lengthFor(SIZE) - 1 }), fc.nat(255)));
    fc.assert(
      fc.property(damage, (changes) => {
        const { bytes, forGuest: memory } = mortalMemory();
        new DriverQueue(memory, layout, format).add(chainNumber(1, 3));
        open(memory, format, undefined).pop();
        for (const [offset, value] of changes) bytes[JOURNAL_AT + offset] = value;
        try {
          const device = open(memory, format, undefined);
          for (let chain = device.pop(); chain; chain = device.pop()) device.push(chain, 0);
        } catch (error) {
          expect(error.code).toMatch(/^VIRTIO_BAD/);
        }
        expect(bytes.subarray(JOURNAL_AT + Journal.lengthFor(SIZE)).some(Boolean)).toBe(false);
      }),
      { numRuns: 300 },
    );
  });
});
