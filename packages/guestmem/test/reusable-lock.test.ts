import { expect, test } from "vitest";
import { GuestMemory, PagedRange, RequestBuffers, ReusableLock, SharedMemory } from "../src/index.ts";

const shapeOf = ({ pieces }) => pieces.map(({ hostAddress, length, bytes }) => [hostAddress, length, bytes.byteOffset]);

test("one lock gives, range after range, the pieces and the hooks' calls that a new one would", () => {
  const calls = [];
  const backing = (name) => ({
    mapping: new SharedMemory(4 * 4096),
    onLock: (...call) => calls.push([name, "lock", ...call]),
    onUnlock: (...call) => calls.push([name, "unlock", ...call]),
  });
  const memory = GuestMemory.multiRegion("m", 4 * 4096, [backing("low"), backing("high")]);
  const ranges = [
    PagedRange.contiguous(100, 5000),
    new PagedRange(0, 8192, [6, 1]),
    new PagedRange(12, 100, [5]),
    PagedRange.contiguous(3 * 4096, 8192),
    PagedRange.empty(),
  ];
  const reused = new ReusableLock();
  for (const [index, range] of ranges.entries()) {
    const buffers = new RequestBuffers(memory, range, { writable: true });
    const fresh = buffers.lock(index % 2 === 0);
    const expected = shapeOf(fresh);
    fresh.unlock();
    const expectedCalls = calls.splice(0);
    expect(reused.tryLock(buffers, index % 2 === 0)).toBe(true);
    expect(shapeOf(reused)).toEqual(expected);
    reused.unlock();
    reused.unlock();
    expect(calls.splice(0)).toEqual(expectedCalls);
  }
});

test("it holds a release back, and refuses what a new lock would", async () => {
  const backing = new SharedMemory(4096);
  const buffers = new RequestBuffers(GuestMemory.fromBacking("m", backing), PagedRange.contiguous(0, 512));
  const lock = new ReusableLock();
  expect(() => lock.tryLock(buffers, true)).toThrow("writable");
  lock.tryLock(buffers, false);
  expect(() => lock.tryLock(buffers, false)).toThrow("still locked");
  const released = backing.release().then(() => "released");
  expect(await Promise.race([released, new Promise((resolve) => setTimeout(resolve, 20, "held"))])).toBe("held");
  lock.unlock();
  await released;
  expect(() => lock.tryLock(buffers, false)).toThrow("released");
  const unmapped = GuestMemory.fromBacking("u", { size: 512, read() {} });
  expect(lock.tryLock(new RequestBuffers(unmapped, PagedRange.contiguous(0, 512)), false)).toBe(false);
});
