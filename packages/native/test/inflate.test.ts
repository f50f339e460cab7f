import { deepStrictEqual } from "node:assert";
import { randomBytes } from "node:crypto";
import { deflateRawSync } from "node:zlib";
import { expect, test } from "vitest";
import { canInflate, inflateInto } from "../src/index.ts";

const plain = Buffer.from(randomBytes(20_000).toString("hex"));
const packed = deflateRawSync(plain);

test.each([0, 1, 1000, plain.length, plain.length + 100])("it fills no more than %i bytes of room", async (room) => {
  expect(canInflate()).toBe(true);
  const output = Buffer.alloc(room + 64, 0xee);
  const written = await inflateInto(Buffer.concat([packed, randomBytes(50)]), output.subarray(0, room));
  expect(written).toBe(Math.min(room, plain.length));
  deepStrictEqual(output.subarray(0, written), plain.subarray(0, written));
  deepStrictEqual(output.subarray(room), Buffer.alloc(64, 0xee));
});

test("input that ends early gives less, and input that is no deflate data is an error", async () => {
  expect(await inflateInto(packed.subarray(0, 5000), Buffer.alloc(plain.length))).toBeLessThan(plain.length);
  await expect(inflateInto(Buffer.alloc(10, 0xff), Buffer.alloc(100))).rejects.toThrow("not valid deflate data");
});
