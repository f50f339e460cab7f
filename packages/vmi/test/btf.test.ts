import { expect, test } from "vitest";
import { Profile } from "../src/index.ts";
import { BtfTable } from "../src/linux/tables/btf.ts";
import { encodeBtf, KINDS } from "./support/linux-tables.ts";

const INT = { name: "int", kind: KINDS.int, value: 4, extra: [32] };
const profileOf = (btf) => new Profile(new BtfTable("test", btf, () => undefined));
const struct = (name, members, more = {}) => ({ name, kind: KINDS.struct, value: 64, members, ...more });
const bits = (length, offset) => length * 2 ** 24 + offset;

test("fields are found through typedefs, arrays and anonymous members, with their bits", () => {
  const members = [
    ["", 4, 64],
    ["named", 5, 128],
    ["grid", 7, 192],
    ["flag", 3, bits(3, 37)],
    ["packed", 1, bits(8, 28)],
  ];
  const profile = profileOf(
    encodeBtf([
      INT,
      { kind: KINDS.const, value: 1 },
      { name: "pid_t", kind: KINDS.typedef, value: 2 },
      { kind: KINDS.union, value: 8, members: [["inner", 3, 32]] },
      { name: "pair_t", kind: KINDS.typedef, value: 4 },
      { kind: KINDS.array, extra: [3, 1, 2] },
      { kind: KINDS.array, extra: [6, 1, 3] },
      struct("outer", members, { flag: true }),
      { name: "nothing_t", kind: KINDS.typedef, value: 0 },
    ]),
  );
  expect(["inner", "named.inner", "grid", "flag", "packed"].map((path) => profile.field("outer", path))).toMatchObject([
    { offset: 12, size: 4, bits: undefined },
    { offset: 20, size: 4 },
    { offset: 24, size: 24 },
    { offset: 4, size: 4, bits: { position: 5, length: 3 } },
    { offset: 3, size: 2, bits: { position: 4, length: 8 } },
  ]);
  expect(profile.field("pair_t", "inner").offset).toBe(4);
  for (const [name, path] of [
    ["outer", "grid.inner"],
    ["outer", ""],
    ["pid_t", "inner"],
    ["nothing_t", "inner"],
  ]) {
    expect(() => profile.field(name, path)).toThrow(expect.objectContaining({ code: "VMI_NOT_IN_PROFILE" }));
  }
});

const holder = struct("outer", [["field", 2, 0]]);
const twice = (id) => [0, 1].map(() => ["", id, 0]);
const doubling = Array.from({ length: 30 }, (_, index) =>
  struct(index ? "" : "outer", index < 29 ? twice(index + 2) : []),
);

test.each([
  [Buffer.alloc(3), /no header/],
  [encodeBtf([holder, INT]).subarray(0, 40), /ends beyond/],
  [encodeBtf([holder, { ...INT, extra: [] }]), /type 2 is cut short/],
  [encodeBtf([holder, { kind: 25 }]), /unknown kind 25/],
  [encodeBtf([holder]), /no type 2/],
  [encodeBtf([holder, { kind: KINDS.const, value: 2 }]), /alias without an end/],
  [encodeBtf([holder, { kind: KINDS.array, extra: [2, 1, 1] }]), /dimensions/],
  [encodeBtf([holder, { kind: KINDS.array, extra: [3, 1, 2 ** 31] }, INT]), /more than 16777216 bytes/],
  [encodeBtf([struct("outer", [["field", 2, 2 ** 31]]), INT]), /ends beyond 16777216/],
  [encodeBtf([struct("outer", [["field", 2, bits(33, 0)]], { flag: true }), INT]), /33 bits/],
  [encodeBtf([struct("outer", [["", 1, 0]])]), /has no end/],
  [encodeBtf(doubling), /has no end/],
])("bad BTF %# is refused", (btf, reason) => {
  const refusal = { code: "VMI_BAD_PROFILE", message: expect.stringMatching(reason) };
  expect(() => profileOf(btf).field("outer", "field")).toThrow(expect.objectContaining(refusal));
});
