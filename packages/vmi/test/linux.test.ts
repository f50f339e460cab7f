// What real kernels cannot be made to show. test/long/vmi-linux.test.ts compares all the rest with /proc.
import { expect, test } from "vitest";
import { Linux } from "../src/index.ts";
import { smallLinux } from "./support/linux-builder.ts";
import { damageAtRandom } from "./support/linux-damage.ts";
import { Machine, MiB } from "./support/machine.ts";

async function opened(options) {
  const guest = smallLinux({ machine: new Machine({ size: 2 * MiB }), ...options });
  const linux = await Linux.open(guest.builder.finish().machine.memory);
  /** What a walk of the editor gives now, with its notes. */
  const walked = (name, pick) => {
    linux.space.dropCache();
    const notes = [];
    const options = { onDamage: ({ message }) => notes.push(message) };
    return [[...(name === "processes" ? linux : linux.process(42))[name](options)].map(pick), ...notes];
  };
  return { ...guest, linux, walked };
}

const note = (pattern) => expect.stringMatching(pattern);
const startOf = ({ start }) => start;

test("a broken process list is followed from both ends", async () => {
  const { builder, init, editor, linux, walked } = await opened();
  builder.set("task_struct", editor.address, { "tasks.next": builder.at("task_struct", init.address, "tasks") });
  expect(walked("processes", ({ id }) => id)).toEqual([[1, 42, 43], note(/process list is damaged.*cycle/)]);
  builder.set("task_struct", init.address, { "tasks.next": 0xdead_0000_0000_0100n });
  expect(walked("processes", ({ id }) => id)).toEqual([[1, 42, 43], note(/0xdead000000000100/)]);
  expect(() => [...linux.processes()]).toThrow(expect.objectContaining({ code: "VMI_CORRUPT" }));
});

test("a maple tree loses only what lies under its damage", async () => {
  const { builder, starts, areas, leaves, top, walked } = await opened();
  const regions = () => walked("regions", startOf);
  const withoutSecondLeaf = starts.toSpliced(4, 4);
  expect(regions()).toEqual([starts]);
  for (const [link, reason] of [
    [top, /memory map of process 42 is damaged.*cycle/],
    [leaves[0], /linked twice/],
    [leaves[1] + 0x20n, /no known type/],
    [0xffff_a000_0000_000cn, /page fault/],
  ]) {
    builder.set("maple_arange_64", top - 0x1en, { slot: leaves.with(1, link) });
    expect(regions()).toEqual([withoutSecondLeaf, note(reason)]);
  }
  builder.set("maple_arange_64", top - 0x1en, { slot: leaves });
  builder.set("maple_range_64", leaves[1] - 0xcn, { pivot: [1] });
  builder.set("vm_area_struct", areas[0], { vm_end: 0 });
  builder.set("vm_area_struct", areas[11], { vm_mm: 0 });
  expect(regions()).toEqual([
    withoutSecondLeaf.slice(1, -1),
    ...[/runs from/, /out of order/, /not this process/].map(note),
  ]);
});

test("a maple tree deeper than the kernel makes them is cut off", async () => {
  const { builder, editor, top, walked } = await opened();
  let link = top;
  for (let level = 0; level < 40; level++) {
    link = builder.make("maple_arange_64", { pivot: [2n ** 64n - 1n], slot: [link] }, 256n) + 0x1cn;
  }
  builder.set("mm_struct", editor.memory, { "mm_mt.ma_root": link });
  expect(walked("regions", startOf)).toEqual([[], note(/more than 31 levels/)]);
});

test("the regions of Linux 6.0 are a list, whose cycles are seen", async () => {
  const { builder, starts, areas, walked } = await opened({ hasMapleTree: false });
  expect(walked("regions", startOf)).toEqual([starts]);
  builder.set("vm_area_struct", areas[5], { vm_next: areas[2] });
  expect(walked("regions", startOf)).toEqual([starts.slice(0, 6), note(/cycle/)]);
});

test("a region has the name that its process gave it", async () => {
  const { builder, areas, walked } = await opened();
  const anon_name = builder.allocate(Buffer.from("\0\0\0\0\0\0\0\0arena\0"));
  builder.set("vm_area_struct", areas[0], { vm_file: 0, anon_name });
  expect(walked("regions", ({ name }) => name)[0].slice(0, 2)).toEqual(["[anon:arena]", "/bin/vi"]);
});

test("a file table loses only its damaged pages, and a false size costs few notes", async () => {
  const { builder, table, slots, walked } = await opened();
  const descriptors = () => walked("handles", ({ fd }) => fd);
  const { machine, root } = builder;
  expect(descriptors()).toEqual([[0, 600, 1100]]);
  machine.map(root, slots + 4096n, machine.physical(root, slots));
  expect(descriptors()).toEqual([[0, 1100], note(/is in it twice/)]);
  builder.unmap(slots + 4096n);
  expect(descriptors()).toEqual([[0, 1100], note(/file table of process 42 is damaged: page fault/)]);
  builder.set("fdtable", table, { max_fds: 2 ** 32 - 1 });
  const [, ...notes] = descriptors();
  expect([notes.length, notes[0], notes.at(-1)]).toEqual([
    18,
    note(/4294967295 slots/),
    note(/rest of it is left out/),
  ]);
});

test("paths and arguments without an end are refused, and spoil nothing else", async () => {
  const { builder, editor, notes, linux } = await opened();
  const [{ file }] = linux.process(42).handles();
  const parent = builder.peek(builder.at("dentry", notes, "d_parent"));
  builder.set("dentry", parent, { d_parent: notes });
  expect(() => file.path).toThrow(/no end after 4096 steps/);
  builder.set("dentry", parent, { "d_name.len": 2 ** 32 - 1 });
  expect(() => file.path).toThrow(/more than 65536 bytes/);
  builder.set("mm_struct", editor.memory, { arg_start: 0 });
  expect(() => linux.process(42).commandLine).toThrow(/arguments run from 0x0/);
  expect([file.position, linux.process(42).imagePath]).toEqual([16n, "/bin/vi"]);
});

test.each([
  [0x2, "disk sleep"],
  [0x102, "disk sleep"],
  [0x402, "idle"],
  [0x8000, "disk sleep"],
  [0x2001, "sleeping"],
  [0x8, "tracing stop"],
  [0x40, "parked"],
  [0x200, "running"],
])("the state %i is %s", async (state, word) => {
  const { builder, editor, linux } = await opened();
  builder.set("task_struct", editor.address, { __state: state });
  expect(linux.process(42).state).toBe(word);
});

test.each([true, false])("random damage gives results or a VmiError (maple tree: %s)", async (hasMapleTree) => {
  const { builder } = await opened({ hasMapleTree });
  expect(await damageAtRandom(builder.machine.memory, { runs: 120, reopen: true })).toBeGreaterThan(10);
  expect(await damageAtRandom(builder.machine.memory, { runs: 120, reopen: false })).toBeGreaterThan(10);
});
