import fc from "fast-check";
import { expect, test } from "vitest";
import { Profile, VmiError, Windows, WindowsFile } from "../src/index.ts";
import { littleEndian } from "./support/machine.ts";
import { newStyle } from "./support/tables.ts";
import { WindowsBuilder } from "./support/windows-builder.ts";

const table = newStyle();
const open = (builder) => Windows.open(builder.finish().machine.memory, new Profile(table));

/** What a walk gives, and the messages of what it leaves out. */
function walked(start, pick) {
  const notes = [];
  const items = [...start({ onDamage: (error) => notes.push(error.message) })];
  return { items: items.map(pick), notes };
}

/** Five processes after System, each on a page of its own. */
function fiveProcesses() {
  const builder = new WindowsBuilder(table, 10);
  const processes = [8, 12, 16, 20, 24].map((id) => {
    builder.nextPage();
    return builder.process({ id, name: `p${id}`, commandLine: "run", imagePath: "C:\\p.exe" });
  });
  const links = processes.map(({ address }) => address + builder.offset("_EPROCESS", "ActiveProcessLinks"));
  const all = [builder.system, ...processes].map(({ address }) => address);
  return { builder, processes, links, all };
}

test.each([
  ["a cycle", ({ builder, links }) => builder.poke(links[2], links[0]), /cycle/],
  ["a link to itself", ({ builder, links }) => builder.poke(links[2], links[2]), /cycle/],
  ["a null link", ({ builder, links }) => builder.poke(links[2], 0), /is 0x0, which is not/],
  ["a missing page", ({ builder, links }) => builder.pageOut(links[2]), /page fault at 0xffffc00f/],
])("past %s, the rest of a list is reached from its other end", async (_, spoil, message) => {
  const guest = fiveProcesses();
  spoil(guest);
  const windows = await open(guest.builder);
  const { items, notes } = walked(
    (options) => windows.processes(options),
    ({ address }) => address,
  );
  expect(items).toEqual(guest.all);
  expect(notes[0]).toMatch(message);
  expect(windows.process(24, { onDamage() {} }).name).toBe("p24");
});

test("without onDamage, a walk gives all that it can and then throws", async () => {
  const { builder, links } = fiveProcesses();
  builder.poke(links[1], 0);
  const windows = await open(builder);
  const ids = [];
  expect(() => {
    for (const { id } of windows.processes()) ids.push(id);
  }).toThrow(expect.objectContaining({ code: "VMI_CORRUPT" }));
  expect(ids).toEqual([4, 8, 12, 16, 20, 24]);
});

test("a list without end is cut at its limit", async () => {
  const builder = new WindowsBuilder(table, 10);
  const count = 2 ** 18 + 10;
  const chain = builder.allocate(8 * count);
  const links = BigUint64Array.from({ length: count }, (_, index) => chain + BigInt(8 * index + 8));
  builder.write(chain, Buffer.from(links.buffer));
  builder.poke(builder.system.address + builder.offset("_EPROCESS", "ThreadListHead"), chain);
  const system = (await open(builder)).process(4);
  const { items, notes } = walked(
    (options) => system.threads(options),
    () => 0,
  );
  expect([items.length, notes]).toEqual([2 ** 18, [expect.stringMatching(/process 4 .* no end after 262144/)]]);
});

test("a missing page spoils only the fields that need it", async () => {
  const builder = new WindowsBuilder(table, 10);
  builder.nextPage(48n + 160n);
  const split = builder.process({ id: 8, name: "split", commandLine: "a long command", imagePath: "C:\\p.exe" });
  builder.nextPage();
  const whole = builder.process({ id: 12, name: "whole", commandLine: "a long command", imagePath: "C:\\p.exe" });
  builder.pageOut(split.address + 160n);
  builder.pageOut(whole.commandLineAt + 8n, whole.root);
  const [, first, second] = (await open(builder)).processes();
  expect([first.id, first.nativePeb.commandLine, second.peb.imagePath]).toEqual([8, "a long command", "C:\\p.exe"]);
  expect(() => first.name).toThrow(expect.objectContaining({ address: split.address + 160n, root: builder.root }));
  expect(() => second.peb.commandLine).toThrow(expect.objectContaining({ code: "VMI_PAGE_FAULT", root: whole.root }));
});

test("a damaged tree loses only what hangs from the damage", async () => {
  const builder = new WindowsBuilder(table, 10);
  const starts = [1n, 2n, 3n, 4n, 5n, 6n, 7n].map((index) => index << 16n);
  const nodes = builder.regions(
    builder.system,
    starts.map((start) => ({ start, end: start + 4096n, committed: true })),
  );
  builder.link(nodes[0], { left: nodes[3] });
  builder.link(nodes[5], { left: 0xffff_d000_0000_0000n, right: nodes[6] });
  builder.set("_MMVAD_SHORT", nodes[2], { EndingVpn: 1 });
  const system = (await open(builder)).process(4);
  const { items, notes } = walked(
    (options) => system.regions(options),
    ({ start }) => start >> 16n,
  );
  expect(items).toEqual([1n, 2n, 4n, 6n, 7n]);
  expect(notes).toEqual(
    [/cycle/, /runs from 0x30000 to 0x2000/, /page fault/].map((text) => expect.stringMatching(text)),
  );
  expect(() => system.regionAt(0n)).toThrow(/cycle/);
  expect([0n, 5n << 16n, 7n << 16n].map((at) => system.isValidAddress(at))).toEqual([undefined, undefined, true]);
});

test("a handle table loses only its damaged leaves, and lists no leaf twice", async () => {
  const builder = new WindowsBuilder(table, 10);
  const event = builder.object("Event", 24);
  const {
    top,
    leaves,
    table: header,
  } = builder.handles(
    builder.system,
    [4, 0x404, 0x804].map((value) => [value, event]),
  );
  builder.pageOut(leaves[1]);
  const alias = 0xffff_d000_0000_0000n;
  builder.machine.map(builder.root, alias, builder.machine.physical(builder.root, leaves[0]));
  builder.write(top + 24n, Buffer.concat([alias, top, 0x1000n].map((link) => littleEndian(link))));
  builder.poke(top + 48n, leaves[0] + 16n);
  const system = (await open(builder)).process(4);
  const handles = () =>
    walked(
      (options) => system.handles(options),
      ({ value }) => value,
    );
  // Nothing beyond the table's own limit is looked at.
  expect(handles()).toEqual({ items: [4, 0x804], notes: [expect.stringMatching(/page fault/)] });
  expect(system.objectOf(0xc04)).toBeUndefined();
  builder.set("_HANDLE_TABLE", header, { NextHandleNeedingPool: 2 ** 32 - 1 });
  const notes = [/page fault/, /twice/, /twice/, /is 0x1000/, /not the start of a page/].map((text) =>
    expect.stringMatching(text),
  );
  expect(handles()).toEqual({ items: [4, 0x804], notes });
  expect(() => system.objectOf(0x404)).toThrow(/page fault/);
  builder.set("_HANDLE_TABLE", header, { TableCode: top + 3n });
  expect(handles()).toEqual({ items: [], notes: [expect.stringMatching(/four levels/)] });
});

test("after dropCache, a process's space sees pages that have moved", async () => {
  const { builder, processes } = fiveProcesses();
  const windows = await open(builder);
  const process = windows.process(8);
  expect(process.peb.commandLine).toBe("run");
  const { root, commandLineAt } = processes[0];
  builder.machine.map(root, commandLineAt, builder.machine.frame());
  builder.write(commandLineAt, Buffer.from("new", "utf16le"), root);
  expect(process.peb.commandLine).toBe("run");
  windows.space.dropCache();
  expect(process.peb.commandLine).toBe("new");
});

function readEverything(windows) {
  const tolerate = (read) => {
    try {
      read();
    } catch (thrown) {
      if (!(thrown instanceof VmiError)) throw thrown;
    }
  };
  const options = { onDamage() {} };
  for (const process of windows.processes(options)) {
    for (const key of ["id", "name", "sessionId", "userRoot", "header", "vadHint"]) tolerate(() => process[key]);
    tolerate(() => [process.createTime?.toISOString(), process.peb?.commandLine]);
    for (const thread of process.threads(options)) tolerate(() => [thread.id, thread.state, thread.type]);
    for (const region of process.regions(options)) {
      process.isValidAddress(region.start);
      tolerate(() => region.file?.name);
    }
    for (const { value, object } of process.handles(options)) {
      tolerate(() => [object.name, object.as(WindowsFile)?.deviceName, process.objectOf(value)]);
    }
  }
}

test("whatever words are overwritten, every walk ends and every failure is a VmiError", async () => {
  const builder = new WindowsBuilder(table, 10, { size: 2 ** 21 });
  const process = builder.process({
    id: 8,
    name: "p",
    session: 1,
    commandLine: "a",
    wow64: { commandLine: "b", imagePath: "c" },
  });
  const thread = builder.thread(process, { id: 12 });
  builder.regions(
    process,
    [1n, 2n, 3n].map((page) => ({ start: page << 16n, end: page << 17n, kind: "mapped", file: "f" })),
  );
  builder.handles(process, [
    [4, thread],
    [0x404, builder.file("g")],
  ]);
  const words = [...builder.finish().machine.pages.values()]
    .flatMap((page) => Array.from({ length: 512 }, (_, index) => page.subarray(8 * index, 8 * index + 8)))
    .map((bytes) => ({ bytes, value: bytes.readBigUInt64LE() }))
    .filter(({ value }) => value !== 0n);
  const word = fc.nat(words.length - 1);
  const value = fc.oneof(
    word.map((index) => words[index].value),
    fc.constantFrom(0n, 2n ** 64n - 8n, 2n ** 63n),
    fc.bigInt(0n, 2n ** 64n - 1n),
  );
  let opened = 0;
  const property = fc.asyncProperty(fc.array(fc.tuple(word, value), { maxLength: 8 }), async (changes) => {
    for (const { bytes, value } of words) bytes.writeBigUInt64LE(value);
    for (const [index, value] of changes) words[index].bytes.writeBigUInt64LE(value);
    const windows = await Windows.open(builder.machine.memory, new Profile(table)).catch((thrown) => {
      expect(thrown).toBeInstanceOf(VmiError);
    });
    if (windows === undefined) return;
    opened++;
    readEverything(windows);
  });
  await fc.assert(property, { numRuns: 400 });
  expect(opened).toBeGreaterThan(200);
});
