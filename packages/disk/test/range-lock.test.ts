import fc from "fast-check";
import { expect, onTestFinished, test, vi } from "vitest";
import { RangeLock } from "../src/index.ts";
import { IntervalTree } from "../src/interval-tree.ts";

const claim = fc.record({
  offset: fc.nat(8),
  length: fc.integer({ min: 1, max: 4 }),
  mode: fc.constantFrom("shared", "exclusive"),
  ticks: fc.nat(9),
  fails: fc.boolean(),
});
const conflict = (a, b) =>
  [a.mode, b.mode].includes("exclusive") && a.offset < b.offset + b.length && b.offset < a.offset + a.length;

test("a task starts once the earlier ones that conflict with it are over, and at once if there are none", async () => {
  await fc.assert(
    fc.asyncProperty(fc.array(claim, { maxLength: 12 }), async (claims) => {
      const lock = new RangeLock();
      const states = claims.map(() => "waiting");
      const blockers = (index) =>
        claims.filter((other, at) => at < index && states[at] !== "over" && conflict(other, claims[index]));
      const early = [];
      const tasks = claims.map(({ offset, length, mode, ticks, fails }, index) => {
        const task = lock.run(offset, length, mode, async () => {
          early.push(...blockers(index));
          states[index] = "running";
          for (let tick = 0; tick <= ticks; tick++) await null;
          states[index] = "over";
          if (fails) throw new Error();
        });
        expect(states[index]).toBe(blockers(index).length > 0 ? "waiting" : "running");
        return task;
      });
      await Promise.allSettled(tasks);
      expect(early).toEqual([]);
      expect(states).toEqual(claims.map(() => "over"));
    }),
  );
});

const ignored = { resolve() {}, reject() {} };

test("tryAcquire refuses only what would wait, and releases the range before its completion hears", async () => {
  const lock = new RangeLock();
  const heard = [];
  const isFree = () => {
    const held = lock.tryAcquire(0, 512, "exclusive", ignored);
    held?.resolve();
    return held !== undefined;
  };
  const completion = { resolve: () => heard.push(isFree()), reject: (error) => heard.push(error, isFree()) };
  const first = lock.tryAcquire(0, 512, "shared", completion);
  const second = lock.tryAcquire(256, 512, "shared", completion);
  first.resolve();
  second.reject("lost");
  expect(heard).toEqual([false, "lost", true]);

  const held = lock.tryAcquire(0, 512, "shared", ignored);
  const waiting = lock.run(0, 1024, "exclusive", () => "ran");
  expect(lock.tryAcquire(512, 512, "shared", ignored)).toBeUndefined();
  expect(lock.tryAcquire(1024, 512, "exclusive", ignored)).toBeDefined();
  held.resolve();
  expect(await waiting).toBe("ran");
  expect(() => held.resolve()).toThrow("released twice");
});

test.each([
  [[-1, 1, "shared"], "1 bytes at offset -1"],
  [[0, Number.NaN, "shared"], "NaN bytes at offset 0"],
  [[Number.MAX_SAFE_INTEGER, 2, "shared"], "not a range"],
  [[0, 1, "write"], 'not "write"'],
])("%j is refused", async ([offset, length, mode], message) => {
  const lock = new RangeLock();
  expect(() => lock.tryAcquire(offset, length, mode, ignored)).toThrow(message);
  await expect(lock.run(offset, length, mode, () => {})).rejects.toThrow(message);
  expect(() => lock.tryAcquire(0, 1, "shared", undefined)).toThrow("needs a completion");
});

test.each([
  ["on ranges of their own", (index) => [index, 1, "exclusive"]],
  ["on one range", () => [0, 1, "exclusive"]],
  ["that share and exclude by turns", (index) => [0, 1, index % 100 === 0 ? "exclusive" : "shared"]],
  ["narrow and wide by turns", (index) => (index % 2 ? [index, 1, "exclusive"] : [0, 2000, "shared"])],
])("tasks %s that are queued at once take a few searches each", async (_, claimOf) => {
  const searches = vi.spyOn(IntervalTree.prototype, "newestBefore");
  onTestFinished(() => searches.mockRestore());
  const lock = new RangeLock();
  await Promise.all(Array.from({ length: 2000 }, (_, index) => lock.run(...claimOf(index), async () => {})));
  expect(searches.mock.calls.length).toBeLessThan(6 * 2000);
});
