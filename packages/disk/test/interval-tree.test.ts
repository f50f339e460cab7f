import { deepStrictEqual, strictEqual } from "node:assert";
import fc from "fast-check";
import { expect, test } from "vitest";
import { RangeMap } from "../src/index.ts";
import { IntervalTree } from "../src/interval-tree.ts";

const range = fc
  .tuple(fc.nat(20), fc.integer({ min: 1, max: 8 }))
  .map(([start, length]) => ({ start, end: start + length }));

test("searches find what a list of the same intervals holds", () => {
  const steps = fc.array(fc.tuple(fc.oneof(range, range, fc.nat()), range, fc.nat(40)), { maxLength: 40, size: "max" });
  const property = fc.property(steps, (steps) => {
    const tree = new IntervalTree();
    const list = [];
    for (const [sequence, [change, { start, end }, before]] of steps.entries()) {
      if (typeof change !== "number") tree.add(list[list.push({ ...change, sequence }) - 1]);
      else if (list.length > 0) tree.delete(list.splice(change % list.length, 1)[0]);
      const overlapping = list.filter((item) => item.start < end && start < item.end);
      strictEqual(tree.first(start, end), overlapping.toSorted((a, b) => a.start - b.start)[0]);
      strictEqual(
        tree.newestBefore({ start, end, sequence: before }),
        overlapping.findLast((item) => item.sequence < before),
      );
    }
  });
  fc.assert(property, { seed: 1 });
});

const COUNT = 4096;

test.each([
  ["side by side, ascending", (index) => [index, index + 1]],
  ["side by side, descending", (index) => [COUNT - index, COUNT - index + 1]],
  ["all alike", () => [0, 1]],
  ["each around the one before", (index) => [COUNT - index, COUNT + index + 1]],
  ["all overlapping, from scattered starts", (index) => [(index * 1237) % COUNT, COUNT]],
])("a queue of intervals %s costs each far less than a look at all others", (_, rangeOf) => {
  let looks = 0;
  const items = Array.from({ length: COUNT }, (_, sequence) => {
    const [start, end] = rangeOf(sequence);
    return {
      get start() {
        looks++;
        return start;
      },
      end,
      sequence,
    };
  });
  const tree = new IntervalTree();
  for (const item of items) {
    tree.newestBefore(item);
    tree.add(item);
  }
  for (const item of items) {
    tree.newestBefore(item);
    tree.delete(item);
  }
  expect(tree.isEmpty).toBe(true);
  expect(looks / COUNT).toBeLessThan(COUNT / 10);
});

test("a range map holds what an array does, in as few spans as it can", () => {
  const steps = fc.array(fc.tuple(range, fc.constantFrom("a", "b", undefined), range), { maxLength: 30, size: "max" });
  const property = fc.property(steps, (steps) => {
    const map = new RangeMap();
    const model = new Array(30).fill(undefined);
    for (const [{ start, end }, value, asked] of steps) {
      if (value) map.set(start, end, value);
      else map.delete(start, end);
      model.fill(value, start, end);
      const spans = [];
      for (let at = asked.start; at < asked.end; at++) {
        if (model[at] && at > asked.start && model[at] === model[at - 1]) spans.at(-1).end++;
        else if (model[at]) spans.push({ start: at, end: at + 1, value: model[at] });
      }
      deepStrictEqual([...map.within(asked.start, asked.end)], spans);
    }
  });
  fc.assert(property, { seed: 1 });
});
