import { deepStrictEqual } from "node:assert";
import fc from "fast-check";
import { expect, test } from "vitest";
import { ramDisk, withSectorSize } from "../src/index.ts";

const change = fc.record({
  kind: fc.constantFrom("write", "writeZeroes", "discard"),
  length: fc.integer({ min: 1, max: 1500 }),
  fill: fc.nat(255),
});

test("concurrent changes of any length, side by side, all land", async () => {
  await fc.assert(
    fc.asyncProperty(fc.nat(600), fc.array(change, { maxLength: 8 }), async (first, changes) => {
      const model = Uint8Array.from({ length: 16384 }, (_, index) => index % 251);
      const blocks = ramDisk(model.length);
      await blocks.write(0, model);
      const disk = withSectorSize(blocks, 1);
      let end = first;
      await Promise.all(
        changes.map(({ kind, length, fill }) => {
          end += length;
          model.fill(kind === "write" ? fill : 0, end - length, end);
          return disk[kind](end - length, kind === "write" ? Buffer.alloc(length, fill) : length);
        }),
      );
      const bytes = new Uint8Array(model.length - first - 1);
      await disk.read(first, bytes);
      deepStrictEqual(bytes, model.slice(first, -1));
    }),
  );
});

test("a large sector that is partly stored counts as stored", async () => {
  const small = ramDisk(2 ** 19 + 512);
  await small.write(3 * 2 ** 16, new Uint8Array(512));
  expect(await withSectorSize(small, 2 ** 17).extents()).toEqual([
    { offset: 0, length: 2 ** 17, allocated: false, zero: true },
    { offset: 2 ** 17, length: 2 ** 17, allocated: true, zero: false },
    { offset: 2 ** 18, length: 2 ** 18, allocated: false, zero: true },
  ]);
});
