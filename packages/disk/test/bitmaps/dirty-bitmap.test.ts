import { deepStrictEqual } from "node:assert";
import fc from "fast-check";
import { expect, test } from "vitest";
import { DirtyBitmap } from "../../src/index.ts";

const GRANULE = 512;
const PAGE = 32768 * GRANULE;
const place = fc
  .tuple(fc.nat(3), fc.oneof(fc.constant(0), fc.integer({ min: -9000, max: 9000 })))
  .map(([page, shift]) => Math.max(0, page * PAGE + shift));
const step = fc.tuple(fc.constantFrom("mark", "mark", "clear", "resize", "bytes", "copy"), place, place);

function rangesOf(model, size, from = 0, to = size) {
  const ranges = [];
  for (let first = model.indexOf(1); first >= 0; ) {
    const next = model.indexOf(0, first);
    const [offset, end] = [Math.max(from, first * GRANULE), Math.min(to, size, next * GRANULE)];
    if (offset < end) ranges.push({ offset, length: end - offset });
    first = model.indexOf(1, next);
  }
  return ranges;
}

test("a bitmap agrees with a byte for each granule", () => {
  const property = fc.property(place, fc.array(step), (initial, steps) => {
    let size = initial;
    let bitmap = new DirtyBitmap(size, { granularity: GRANULE });
    const model = new Uint8Array((4 * PAGE) / GRANULE);
    for (const [kind, one, other] of steps) {
      const [from, to] = [Math.min(one, other), Math.max(one, other)];
      const end = Math.min(to, size);
      if (kind === "mark") {
        bitmap.mark(from, to - from);
        if (from < end) model.fill(1, Math.floor(from / GRANULE), Math.ceil(end / GRANULE));
      } else if (kind === "clear") {
        bitmap.clear(from, to - from);
        model.fill(0, Math.ceil(from / GRANULE), end === size ? undefined : Math.floor(end / GRANULE));
      } else if (kind === "resize") {
        size = one;
        bitmap.resize(size);
        model.fill(0, Math.ceil(size / GRANULE));
      } else if (kind === "bytes") {
        const next = new DirtyBitmap(size, { granularity: GRANULE });
        for (let start = 0; start < 15000; start += 3000) next.mergeBytes(start, bitmap.toBytes(start, 3000));
        bitmap = next;
      } else {
        const original = bitmap;
        bitmap = original.copy();
        original.mark(512, size);
      }
      deepStrictEqual([...bitmap.ranges()], rangesOf(model, size));
      deepStrictEqual([...bitmap.ranges(from, to - from)], rangesOf(model, size, from, to));
    }
  });
  fc.assert(property, { numRuns: 150 });
});

test("bits beyond the end are dropped, and do not come back when it grows", () => {
  const bitmap = new DirtyBitmap(3 * 512, { granularity: 512 });
  bitmap.mergeBytes(0, new Uint8Array(8192).fill(0xff));
  bitmap.resize(2 ** 30);
  expect([...bitmap.ranges()]).toEqual([{ offset: 0, length: 1536 }]);
});

test("merging another granularity rounds outward", () => {
  const [fine, coarse] = [512, 65536].map((granularity) => new DirtyBitmap(2 ** 20, { granularity }));
  fine.mark(70000, 1);
  coarse.merge(fine);
  expect([[...coarse.ranges()], coarse.dirtyBytes]).toEqual([[{ offset: 65536, length: 65536 }], 65536]);
});

test("a hundred bitmaps of 1 TiB take memory only where they are partly dirty", () => {
  const before = process.memoryUsage().arrayBuffers;
  const bitmaps = Array.from({ length: 100 }, () => new DirtyBitmap(2 ** 40));
  for (const bitmap of bitmaps) bitmap.mark(2 ** 20, 2 ** 39);
  expect(process.memoryUsage().arrayBuffers - before).toBeLessThan(2 ** 20);
  expect([...bitmaps[99].ranges()]).toEqual([{ offset: 2 ** 20, length: 2 ** 39 }]);
  expect([2 ** 48, 2 ** 48 + 512].map((size) => new DirtyBitmap(size).granularity)).toEqual([2 ** 16, 2 ** 17]);
});

test("bad numbers are refused by name", () => {
  for (const granularity of [256, 1000, 2 ** 32, "512"]) {
    expect(() => new DirtyBitmap(512, { granularity })).toThrow(/granularity must be a power of two/);
  }
  expect(() => new DirtyBitmap(-1)).toThrow(/size must be/);
  expect(() => new DirtyBitmap(512).mark(Number.NaN, 1)).toThrow(/offset must be/);
});
