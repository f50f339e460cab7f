import { deepStrictEqual } from "node:assert";
import { chain, pointer64le, struct, u32le } from "@guestio/layout";
import fc from "fast-check";
import { expect, test } from "vitest";
import { AddressSpace, PageFault } from "../src/index.ts";
import { GiB, littleEndian, Machine, MiB } from "./support/machine.ts";

function machineWithRoot(options = {}, rules = {}) {
  const machine = new Machine(options);
  const root = machine.frame();
  return { machine, root, space: new AddressSpace(machine.memory, root, { levels: machine.levels, ...rules }) };
}

const faultWith = (fields) => expect.objectContaining({ code: "VMI_PAGE_FAULT", ...fields });

test("with protNone, the pages that Linux hides are followed, and its swap entries are not", () => {
  const machine = new Machine();
  const root = machine.frame();
  const hidden = (gpa, size, flags) => (~BigInt(gpa) & (2n ** 52n - BigInt(size))) | flags;
  machine.setEntry(root, 0x1000n, hidden(0x5000, 4096, 0x100n));
  machine.setEntry(root, 0x2000n, hidden(0x5000, 4096, 0n));
  machine.setEntry(root, 0x20_0000n, hidden(0x60_0000, 2 ** 21, 0x180n), 2);
  const space = new AddressSpace(machine.memory, root, { protNone: true }).withRoot(root);
  expect([space.translate(0x1008), space.translate(0x21_2345)]).toEqual([0x5008, 0x61_2345]);
  expect(() => space.translate(0x2000)).toThrow(/not present/);
  expect(() => new AddressSpace(machine.memory, root).translate(0x1000)).toThrow(/not present/);
});

test("any address translates through pages of any size, with 4 or 5 levels", () => {
  const mapping = [
    fc.constantFrom(4, 5),
    fc.integer({ min: 1, max: 3 }),
    fc.bigInt(0n, 2n ** 57n),
    fc.nat(2 ** 22 - 1),
  ];
  const property = fc.property(...mapping, (levels, level, bits, frame) => {
    const { machine, root, space } = machineWithRoot({ levels });
    const address = BigInt.asUintN(64, BigInt.asIntN(levels === 4 ? 48 : 57, bits));
    const pageSize = [4096, 2 * MiB, GiB][level - 1];
    // Bit 12 of a large page's entry is no part of its address.
    machine.map(root, address, frame * pageSize + (level > 1 ? 4096 : 0), level);
    const gpa = frame * pageSize + Number(address % BigInt(pageSize));
    expect(space.walk(address)).toMatchObject({ gpa, pageSize, level });
    expect([space.translate(address), space.translate(address ^ 1n) % 2]).toEqual([gpa, 1 - (gpa % 2)]);
  });
  fc.assert(property, { numRuns: 300 });
});

test.each([1, 2, 3, 4])("a fault at level %i names the address, the root and the level", (level) => {
  const { machine, root, space } = machineWithRoot();
  machine.setEntry(root, 0x1234_5678n, 0x5002n, level);
  const message = `page fault at 0x12345678 (root 0x100000, level ${level}): the entry 0x5002 is not present`;
  expect(() => space.translate(0x1234_5678n)).toThrow(faultWith({ address: 0x1234_5678n, root, level, message }));
});

test("addresses that are not canonical, reserved bits and frames outside the memory are faults", () => {
  const { machine, root, space } = machineWithRoot();
  machine.map(root, 0n, 0);
  expect(() => space.translate(1n << 48n)).toThrow(/not canonical/);
  machine.map(root, 1n << 39n, 0, 4);
  expect(() => space.translate(1n << 39n)).toThrow(/level 4.*reserved bit/);
  machine.map(root, 0x1000n, GiB);
  expect(() => space.readAt(0xffcn, new Uint8Array(8))).toThrow(faultWith({ address: 0x1000n, level: 1 }));
  machine.setEntry(root, 0x20_0000n, BigInt(GiB) | 1n, 2);
  expect(() => space.translate(0x20_0000n)).toThrow(faultWith({ level: 1, entry: undefined }));
  for (const wrong of [-1n, 1n << 64n, 2 ** 53, 0.5, "1"])
    expect(() => space.translate(wrong)).toThrow(/must be a bigint/);
});

test("transition entries are followed only when asked, and never those of a prototype", () => {
  const mask = 1n << 40n;
  const { machine, root, space } = machineWithRoot({}, { transition: true, invalidPteMask: mask });
  machine.setEntry(root, 0n, 0x7880n | mask);
  machine.setEntry(root, 0x1000n, 0x7890n | mask);
  machine.setEntry(root, 0x2000n, 0x7c80n);
  expect([space.translate(5n), space.translate(0x1005n)]).toEqual([0x7005, 2 ** 40 + 0x7005]);
  expect(() => space.translate(0x2000n)).toThrow(PageFault);
  expect(() => new AddressSpace(machine.memory, root).translate(5n)).toThrow(PageFault);
});

test("the cache keeps a translation until it is dropped, and never a fault", () => {
  const { machine, root, space } = machineWithRoot();
  const sibling = space.withRoot(BigInt(root) | (1n << 63n) | 0xfffn);
  expect(() => space.translate(0n)).toThrow(PageFault);
  const both = () => [space.translate(0n), sibling.translate(0n)];
  machine.map(root, 0n, 0x7000);
  expect(both()).toEqual([0x7000, 0x7000]);
  machine.map(root, 0n, 0x9000);
  expect([...both(), space.walk(0n).gpa]).toEqual([0x7000, 0x7000, 0x9000]);
  space.dropCache();
  expect(both()).toEqual([0x9000, 0x9000]);
});

test("a read and a PagedRange both give the bytes of a virtual range", () => {
  const { machine, root, space } = machineWithRoot();
  const start = 0xffff_ffff_ffff_b000n;
  const stored = Buffer.from(Array.from({ length: 5 * 4096 }, (_, index) => index % 251));
  machine.write(root, start, stored);
  const property = fc.property(fc.nat(stored.length - 1), fc.nat(stored.length), (offset, most) => {
    const expected = stored.subarray(offset, offset + most);
    const [direct, paged] = [Buffer.alloc(expected.length), Buffer.alloc(expected.length)];
    space.readAt(start + BigInt(offset), direct);
    machine.memory.readRange(space.pagedRange(start + BigInt(offset), expected.length), paged);
    deepStrictEqual([direct, paged], [expected, expected]);
  });
  fc.assert(property);
  expect(() => space.pagedRange(start - 1n, 2)).toThrow(faultWith({ address: start - 1n }));
  expect(() => space.pagedRange(start, stored.length + 1)).toThrow(/not a range/);
  expect(() => space.pagedRange(0n, 2 ** 40)).toThrow(/not a range/);
});

test("layout follows a pointer chain through an address space", () => {
  const { machine, root, space } = machineWithRoot();
  machine.write(root, 0xffcn, littleEndian(0xffff_8000_0000_0ff0n));
  machine.write(root, 0xffff_8000_0000_0ffen, littleEndian(0xdead_beef));
  expect(struct("s", { far: chain(pointer64le, [14], u32le) }).read(space, 0xffcn)).toEqual({ far: 0xdead_beef });
});
