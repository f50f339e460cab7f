import { expect, test } from "vitest";
import { GuestMemory, PlainAccess, SharedMemory } from "../src/index.ts";

/** A page each: shared, mapped at an odd address, unmapped, read-only, and then a hole. */
function mixedMemory() {
  const hidden = new Uint8Array(4096);
  return GuestMemory.multiRegion("mixed", 4096, [
    new SharedMemory(4096),
    { mapping: new Uint8Array(new ArrayBuffer(4099), 3) },
    {
      size: 4096,
      read: (offset, into) => into.set(hidden.subarray(offset, offset + into.length)),
      write: (offset, bytes) => hidden.set(bytes, offset),
    },
    { mapping: new Uint8Array(4096), readOnly: true },
    undefined,
  ]);
}

test.each([0, 2, 5, 4080, 4084, 4090, 4095, 4097, 8185, 8191, 8200])(
  "fields at %i are those that readAt sees",
  (gpa) => {
    const memory = mixedMemory();
    const plain = new PlainAccess(memory);
    plain.writeWords(gpa, Uint32Array.of(0x04030201, 0xf8070605, 0));
    plain.writeU16(gpa + 8, 0xfa09);
    plain.writeU8(gpa + 10, 0xfb);
    const bytes = new Uint8Array(12);
    memory.readAt(gpa, bytes);
    expect([...bytes]).toEqual([1, 2, 3, 4, 5, 6, 7, 0xf8, 9, 0xfa, 0xfb, 0]);

    const words = new Uint32Array(4);
    memory.writeU32(gpa + 12, 13);
    plain.readFourWords(gpa, words);
    expect([...words]).toEqual([0x04030201, 0xf8070605, 0xfbfa09, 13]);
    expect([plain.readU16(gpa), plain.readU32(gpa + 4)]).toEqual([0x0201, 0xf8070605]);

    plain.writeU32(gpa, 0xfe0d0c0b);
    expect([memory.readU32(gpa), memory.readU8(gpa + 4)]).toEqual([0xfe0d0c0b, 5]);
  },
);

test("an access is checked in full, and one that fails has written nothing", () => {
  const memory = mixedMemory();
  const plain = new PlainAccess(memory);
  const failure = (code) => expect.objectContaining({ code });
  expect(() => plain.writeWords(3 * 4096 - 4, Uint32Array.of(1, 2))).toThrow(failure("MEMORY_READ_ONLY"));
  expect(memory.readU32(3 * 4096 - 4)).toBe(0);
  expect(() => plain.writeU8(3 * 4096, 1)).toThrow(failure("MEMORY_READ_ONLY"));
  expect(() => plain.writeU32(3 * 4096, 1)).toThrow(failure("MEMORY_READ_ONLY"));
  expect(() => plain.readU16(4 * 4096 - 1)).toThrow(failure("MEMORY_OUT_OF_RANGE"));
});

test("what it remembers of a region lets no access past the region's edges, or its release", async () => {
  const backing = new SharedMemory(4096);
  const plain = new PlainAccess(GuestMemory.fromRanges("one page", [{ gpa: 2 ** 33, backing }]));
  plain.writeU32(2 ** 33 + 4092, 7);
  for (const offset of [-4, 4096, -(2 ** 31), 2 ** 31, -(2 ** 32), 2 ** 32]) {
    expect(() => plain.writeU32(2 ** 33 + offset, 1)).toThrow(expect.objectContaining({ code: "MEMORY_OUT_OF_RANGE" }));
  }
  expect(() => plain.readFourWords(2 ** 33 + 4084, new Uint32Array(4))).toThrow("the memory ends");
  expect([plain.readU32(2 ** 33), plain.readU32(2 ** 33 + 4092)]).toEqual([0, 7]);
  await backing.release();
  expect(() => plain.readU32(2 ** 33)).toThrow(expect.objectContaining({ code: "MEMORY_RELEASED" }));
});

test("it follows a WebAssembly memory that grows", () => {
  const source = new WebAssembly.Memory({ initial: 1 });
  const plain = new PlainAccess(GuestMemory.wrap(source));
  plain.writeU16(2, 0x1234);
  source.grow(1);
  expect(plain.readU16(2)).toBe(0x1234);
});
