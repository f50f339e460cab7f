import { describe, expect, test } from "vitest";
import { GuestMemory, PAGE_SIZE, PagedRange, RequestBuffers, SharedMemory } from "../src/index.ts";
import { callbacksOver, startWorker, thrownBy } from "./support.ts";

const page = (number) => number * PAGE_SIZE;

// The guest-memory fuzz target checks each kind of access against a model, on any layout.
describe("a log", () => {
  test("gives each page once, ascending, and only to the logs that were open", () => {
    const memory = GuestMemory.allocate(page(16));
    memory.writeU8(page(1), 1);
    using first = memory.trackWrites();
    memory.writeU32(page(9) - 2, 1);
    using second = memory.trackWrites();
    memory.fillAt(page(3), 1, 2);
    memory.writeU8(page(3), 2);
    expect([first.take(), second.take(), first.take()]).toEqual([[3, 8, 9], [3], []]);
  });

  test("marks a lock's pages when it ends, even if the lock is older than the log", () => {
    const memory = GuestMemory.allocate(page(16));
    const [writing, reading] = [memory.lockPages([7, 2], { forWrite: true }), memory.lockPages([4])];
    using log = memory.trackWrites();
    reading.unlock();
    expect(log.take()).toEqual([]);
    writing.unlock();
    expect(log.take()).toEqual([2, 7]);
  });

  test("sees the same bytes under any address, and through any array over them", () => {
    const heap = new WebAssembly.Memory({ initial: 1 });
    using log = GuestMemory.wrap(heap, { offset: 100, length: page(8) }).trackWrites();
    RequestBuffers.of(new Uint8Array(heap.buffer, page(2) + 99, 1), { writable: true }).fillAt(0, 1);
    heap.grow(1);
    GuestMemory.wrap(heap).writeU8(page(5) + 100, 1);
    GuestMemory.wrap(heap).writeU8(page(8) + 100, 1);
    expect(log.take()).toEqual([1, 5]);

    const backing = new SharedMemory(page(2));
    const mirrored = GuestMemory.multiRegion("ram", 2 ** 40, Array(20).fill(backing));
    using aliases = mirrored.trackWrites();
    mirrored.writeU8(page(1), 1);
    expect(aliases.take()).toEqual(Array.from({ length: 20 }, (_, index) => index * 2 ** 28 + 1));
  });

  test("covers memory beyond one buffer, and an unmapped backing of any size", () => {
    const huge = { size: 2 ** 52, read() {}, write() {} };
    const memory = GuestMemory.allocate(5 * 2 ** 30).withRegion({ gpa: 2 ** 52, backing: huge });
    using log = memory.trackWrites();
    for (const gpa of [2 ** 53 - 2, 2 ** 32 - 1, 5 * 2 ** 30 - 2]) memory.writeU16(gpa, 1);
    expect(log.take()).toEqual([2 ** 20 - 1, 2 ** 20, 5 * 2 ** 18 - 1, 2 ** 41 - 1]);
  });

  test("has the pages of a backing that failed midway, and those that it is told of", () => {
    const write = () => {
      throw new Error("half done");
    };
    const memory = GuestMemory.fromBacking("ram", { ...callbacksOver(new Uint8Array(page(4))), write });
    using log = memory.trackWrites();
    expect(thrownBy(() => memory.writeU8(page(1), 1)).code).toBe("MEMORY_BACKING_FAILED");
    memory.markWritten(page(3), 1);
    expect(log.take()).toEqual([1, 3]);
  });

  test("is one of at most eight, and leaves nothing to the next", () => {
    const memory = GuestMemory.allocate(page(2));
    const logs = Array.from({ length: 8 }, () => memory.trackWrites());
    expect(() => memory.trackWrites()).toThrow("heap: the backing at 0x0 already has 8 open logs");
    memory.writeU8(0, 1);
    logs[3].close();
    const next = memory.trackWrites();
    logs[3].close();
    memory.writeU8(page(1), 1);
    expect([next.take(), logs[7].take()]).toEqual([[1], [0, 1]]);
    expect(() => logs[3].take()).toThrow("WriteLog: it is closed");
  });

  test("lets a copy catch up with a worker that had the memory first and never stops to listen", async () => {
    const memory = GuestMemory.allocate(page(64));
    await startWorker("countInPages", memory, 20_000).reply;
    using log = memory.trackWrites();
    const copy = new Uint32Array(64);
    memory.writeU32(0, 1);
    for (let isLast = false; !isLast; ) {
      isLast = memory.readU32(0) === 0;
      for (const number of log.take()) copy[number] = memory.readU32(page(number));
    }
    expect([...copy.subarray(1)]).toEqual(Array(63).fill(20_000));
  });
});

describe("a callback", () => {
  test("gets the addresses of its own view, until it is stopped", () => {
    const memory = GuestMemory.allocate(page(4));
    const calls = [];
    const stop = memory.subrange(100, 50).onWrite((...call) => calls.push(call));
    memory.fillAt(90, 1, 20);
    memory.writeU8(150, 1);
    stop();
    memory.writeU8(100, 1);
    expect(calls).toEqual([[0, 10]]);
  });

  test("that throws fails the access, but neither hides it from others nor keeps a lock", async () => {
    const backing = new SharedMemory(page(4));
    const memory = GuestMemory.fromBacking("ram", backing);
    const calls = [];
    memory.onWrite(() => {
      throw new Error("no JIT");
    });
    memory.onWrite((gpa) => calls.push(gpa));
    const locked = memory.lockRange(new PagedRange(0, page(2), [3, 1]), { forWrite: true });
    expect(() => locked.unlock()).toThrow("ram: the onWrite callback failed at 0x3000: no JIT");
    expect(calls).toEqual([page(3), page(1)]);
    await backing.release();
  });
});

describe("regions", () => {
  test("are listed one for each backing, however large", () => {
    const rom = { mapping: new Uint8Array(100), readOnly: true };
    const memory = GuestMemory.allocate(5 * 2 ** 30).withRegion({ gpa: 5 * 2 ** 30, backing: rom });
    const second = { gpa: 5 * 2 ** 30, length: 100, readOnly: true };
    expect(memory.regions).toEqual([{ gpa: 0, length: 5 * 2 ** 30, readOnly: false }, second]);
    expect(memory.withoutRegion(0).regions).toEqual([second]);
    expect(() => memory.withoutRegion(2 ** 31)).toThrow("heap: no region starts at 0x80000000");
    expect(() => memory.withRegion({ gpa: 4096, backing: rom })).toThrow("two backings overlap at 0x1000");
  });

  test("that are plugged in are seen by the logs and callbacks that were open", () => {
    const memory = GuestMemory.fromRanges("ram", [{ gpa: page(8), backing: new SharedMemory(page(1)) }]);
    using log = memory.trackWrites();
    const calls = [];
    memory.onWrite((gpa) => calls.push(gpa));
    const plugged = [2, 20].reduce((m, at) => m.withRegion({ gpa: page(at), backing: new SharedMemory(1) }), memory);
    for (const number of [20, 8, 2]) plugged.writeU8(page(number), 1);
    expect([log.take(), calls, memory.isReadable(page(2))]).toEqual([[2, 8, 20], [20, 8, 2].map(page), false]);
  });

  test("that are plugged in again and again are watched once", () => {
    const region = { gpa: page(4), backing: new SharedMemory(page(1)) };
    let memory = GuestMemory.allocate(page(1)).withRegion(region);
    using log = memory.trackWrites();
    const calls = [];
    memory.onWrite((gpa) => calls.push(gpa));
    for (let round = 0; round < 20; round++) memory = memory.withoutRegion(page(4)).withRegion(region);
    memory.writeU8(page(4), 1);
    expect([log.take(), calls]).toEqual([[4], [page(4)]]);
  });

  test("can be plugged in and out by a worker that has only the handle", async () => {
    const memory = GuestMemory.multiRegion("ram", 2 ** 32, [new SharedMemory(1), new SharedMemory(1)]);
    using log = memory.trackWrites();
    const changed = GuestMemory.fromHandle(await startWorker("replug", memory, 2 ** 32, 2 ** 40).reply);
    changed.writeU8(0, 7);
    expect(changed.regions.map(({ gpa }) => gpa)).toEqual([0, 2 ** 40]);
    expect([changed.readU8(2 ** 40), memory.readU8(0), log.take()]).toEqual([9, 7, [0]]);
  });
});
