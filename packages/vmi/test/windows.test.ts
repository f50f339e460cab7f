import { describe, expect, test } from "vitest";
import { showMissingSamples } from "../../../test/support/peers.ts";
import { Profile, Windows, WindowsFile, WindowsObject, WindowsProcess, WindowsThread } from "../src/index.ts";
import { TABLES } from "./support/tables.ts";
import { INVALID_PTE_MASK, KERNEL_BASE, WindowsBuilder } from "./support/windows-builder.ts";

const NOTEPAD = {
  id: 1234,
  parentId: 600,
  name: "notepad-with-a-long-name.exe",
  session: 2,
  imagePath: "C:\\Windows\\notepad.exe",
  commandLine: 'notepad.exe "C:\\Größe 文書 😀.txt"',
  created: new Date("2024-02-29T12:34:56.789Z"),
};

showMissingSamples("windows");

describe.each(TABLES)("$name", ({ version, load, path }) => {
  const table = load();
  const loading = path ? Profile.load(path) : new Profile(table);

  /** Gives a builder with one process besides System, and a function that reads that process back. */
  function guest(changes = {}) {
    const builder = new WindowsBuilder(table, version);
    const built = builder.process({ ...NOTEPAD, ...changes });
    const open = async () => Windows.open(builder.finish().machine.memory, await loading);
    return { builder, built, open, read: async () => (await open()).process(NOTEPAD.id) };
  }

  test("the kernel and its root are found", async () => {
    const { builder, open } = guest();
    const windows = await open();
    expect([windows.kernelBase, windows.space.root]).toEqual([KERNEL_BASE, builder.root]);
    expect([...windows.processes()].map(({ id }) => id)).toEqual([4, 1234]);
    expect(windows.process(8)).toBeUndefined();
  });

  test("a process has what was laid out", async () => {
    const { built, read } = guest();
    const process = await read();
    expect(process).toMatchObject({
      address: built.address,
      parentId: 600,
      name: "notepad-with-a",
      isWow64: false,
      architecture: "x64",
      sessionId: 2,
      kernelRoot: built.root,
      userRoot: built.root,
      imageBase: 0x1_4000_0000n,
      createTime: NOTEPAD.created,
      exitTime: undefined,
      peb: { address: built.peb, architecture: "x64", commandLine: NOTEPAD.commandLine, imagePath: NOTEPAD.imagePath },
      nativePeb: { address: built.peb },
      header: { address: built.address - 48n, typeIndex: 7, pointerCount: 3n, handleCount: 2n },
    });
  });

  test("a process gives its session and its handle table as objects", async () => {
    const { builder, built, open } = guest();
    const event = builder.object("Event", 24);
    const { table: address } = builder.handles(
      built,
      [4, 0x408].map((value) => [value, event, 3]),
    );
    const [system, { session, handleTable }] = (await open()).processes();
    expect([system.session, system.handleTable]).toEqual([undefined, undefined]);
    expect(session).toMatchObject({
      id: 2,
      address: builder.peek(built.address + builder.offset("_EPROCESS", "Session")),
    });
    expect(handleTable).toMatchObject({ address, levels: 2, limit: 0x800 });
    expect([...handleTable.handles()].map(({ value }) => value)).toEqual([4, 0x408]);
    expect(handleTable.find(0x40bn)).toMatchObject({
      value: 0x408,
      access: 3,
      object: { address: event, type: "Event" },
    });
    expect([8, 0x800, -4].map((value) => handleTable.find(value))).toEqual([undefined, undefined, undefined]);
  });

  test("System has no PEB, session, regions or handles", async () => {
    const system = (await guest().open()).process(4);
    const { peb, nativePeb, sessionId, vadRoot, vadHint, imageBase } = system;
    expect([peb, nativePeb, sessionId, vadRoot, vadHint, imageBase, system.objectOf(4)]).toEqual(
      Array(7).fill(undefined),
    );
    expect([...system.regions(), ...system.handles(), ...system.threads()]).toEqual([]);
  });

  test("under WoW64 the PEB is the 32-bit one", async () => {
    const wow64 = { imagePath: "C:\\Windows\\SysWOW64\\notepad.exe", commandLine: "notepad.exe thirty-two" };
    expect(await guest({ wow64 }).read()).toMatchObject({
      isWow64: true,
      architecture: "x86",
      peb: { address: 0xfffd_e000n, architecture: "x86", ...wow64 },
      nativePeb: { architecture: "x64", commandLine: NOTEPAD.commandLine },
    });
  });

  test.runIf(table.user_types._KPROCESS.fields.UserDirectoryTableBase)("only KPTI gives a user root", async () => {
    expect((await guest({ userRoot: 0x7654_3001 }).read()).userRoot).toBe(0x7654_3000);
    const { built, read } = guest({ userRoot: 1 });
    expect((await read()).userRoot).toBe(built.root);
  });

  test("a process converts to a general object and back, but not to another type", async () => {
    const process = await guest().read();
    const object = process.toObject();
    expect([object.constructor, object.type, object.address]).toEqual([WindowsObject, "Process", process.address]);
    expect(object.as(WindowsProcess).id).toBe(1234);
    expect([object.as(WindowsThread), object.as(WindowsFile)]).toEqual([undefined, undefined]);
  });

  test("pages and tables in transition are read", async () => {
    const { builder, built, read } = guest();
    builder.trim(built.commandLineAt + 8n, built.root);
    builder.trim(built.commandLineAt, built.root, { level: 2 });
    expect((await read()).peb.commandLine).toBe(NOTEPAD.commandLine);
  });

  test("threads are listed in order", async () => {
    const { builder, built, read } = guest();
    const address = builder.thread(built, { id: 2000, state: 2, teb: 0x7ff_fffd_c000n, start: 0x1_4000_1000n });
    builder.thread(built, { id: 1996 });
    expect([...(await read()).threads()]).toMatchObject([
      { address, id: 2000, processId: 1234, state: "Running", teb: 0x7ff_fffd_c000n, startAddress: 0x1_4000_1000n },
      { id: 1996, state: "Waiting", teb: undefined, type: "Thread" },
    ]);
  });

  test("regions are listed in order, and found by each end", async () => {
    const { builder, built, read } = guest();
    const regions = [
      { start: 0x1_0000n, end: 0x1_1000n, kind: "private" },
      { start: 0x2_0000n, end: 0x3_0000n, kind: "mapped", protection: 1 },
      { start: 0x1_4000_0000n, end: 0x1_4003_8000n, kind: "image", protection: 7, file: "\\Windows\\notepad.exe" },
      { start: 0xfff_ffff_0000n, end: 0x1000_0001_0000n, kind: "private", protection: 0x14 },
      { start: 0x7ffd_1234_0000n, end: 0x7ffd_1235_0000n, kind: "mapped", file: "\\data.bin", protection: 0x18 },
    ];
    const nodes = builder.regions(built, regions);
    const process = await read();
    const listed = [...process.regions()];
    expect(listed).toMatchObject(
      regions.map(({ start, end, kind }, index) => ({ start, end, kind, address: nodes[index] })),
    );
    expect(listed.map(({ protection, file }) => [protection, file?.name])).toEqual([
      ["READWRITE", undefined],
      ["READONLY", undefined],
      ["EXECUTE_WRITECOPY", "\\Windows\\notepad.exe"],
      ["READWRITE|GUARD", undefined],
      ["NOACCESS", "\\data.bin"],
    ]);
    expect([process.vadRoot.address, process.vadHint.address]).toEqual([nodes[2], nodes[0]]);
    for (const [index, { start, end }] of regions.entries()) {
      const found = [start - 1n, start, end - 1n, end].map((address) => process.regionAt(address)?.address);
      expect(found).toEqual([undefined, nodes[index], nodes[index], undefined]);
    }
  });

  test("an address is valid if a fault on it would succeed", async () => {
    const { builder, built, read } = guest();
    const region = (start, rest) => ({ start, end: start + 0x1_0000n, ...rest });
    builder.regions(built, [
      region(0x10_0000n, { committed: true }),
      region(0x11_0000n),
      region(0x12_0000n, { committed: true, protection: 0x18 }),
      region(0x13_0000n, { kind: "image", protection: 7, file: "\\a.dll" }),
      region(0x14_0000n, { kind: "mapped", prototypes: [4n << 5n, 0n, 0x5863n] }),
      region(0x15_0000n, { kind: "mapped", file: "\\b.txt" }),
      region(0x4000_0000n, { committed: true }),
      region(0x8000_0000n, { committed: true }),
      region(0xc000_0000n, { committed: true }),
    ]);
    const { machine } = builder;
    const software = (address, protection, rest = 0n, level = 1) =>
      machine.setEntry(built.root, address, (protection << 5n) | rest | INVALID_PTE_MASK, level);
    software(0x10_1000n, 0x10n);
    software(0x10_2000n, 0x14n);
    software(0x10_3000n, 0n);
    software(0x11_1000n, 4n);
    builder.pageOut(0x11_2000n, built.root);
    for (const address of [0x11_3000n, 0x11_4000n]) machine.physical(built.root, address);
    builder.trim(0x11_3000n, built.root);
    builder.trim(0x11_4000n, built.root, { protection: 0x18n });
    software(0x13_1000n, 0n, 0xb000_1234_5678_0400n);
    software(0x13_2000n, 0x18n, 0xffff_ffff_0000_0400n);
    software(0x8000_0000n, 4n, 0x77n << 32n, 2);
    machine.setEntry(built.root, 0xc000_0000n, 0xff_0000_0067n, 2);
    const cases = {
      present: [built.peb, true],
      "committed and never touched": [0x10_0000n, true],
      "committed, with only the mask in its entry": [0x10_3000n, true],
      "committed, with no page table yet": [0x4000_0000n, true],
      decommitted: [0x10_1000n, false],
      "a guard page": [0x10_2000n, undefined],
      reserved: [0x11_0000n, false],
      "committed after it was reserved": [0x11_1000n, true],
      "in the page file": [0x11_2000n, true],
      "in transition": [0x11_3000n, true],
      "in transition, with no access": [0x11_4000n, false],
      "committed with no access": [0x12_0000n, false],
      "of an image": [0x13_0000n, true],
      "of an image, by its prototype": [0x13_1000n, true],
      "of an image, with no access": [0x13_2000n, false],
      "committed in a section": [0x14_0000n, true],
      "reserved in a section": [0x14_1000n, false],
      "present in a section": [0x14_2000n, true],
      "past a section's first prototypes": [0x14_3000n, undefined],
      "of a mapped file": [0x15_0000n, true],
      "under a table in the page file": [0x8000_0000n, undefined],
      "under a table that the image lacks": [0xc000_0000n, undefined],
      "in no region": [0x16_0000n, false],
      "in no region, under a table in the page file": [0x8010_0000n, false],
      null: [0n, false],
      "not canonical": [0x8000_0000_0000n, false],
      "of the kernel": [KERNEL_BASE, true],
      "unused by the kernel": [0xffff_9000_0000_0000n, false],
    };
    const process = await read();
    for (const [name, [address, valid]] of Object.entries(cases))
      expect(process.isValidAddress(address), name).toBe(valid);
  });

  test.each([0x3fc, 0x404, 0x7_fffc, 0x8_0004, 0x3ff_fffc])("a handle table reaches handle %i", async (last) => {
    const { builder, built, read } = guest();
    const thread = builder.thread(built, { id: 2000 });
    const event = builder.object("Event", 24, "Ready");
    const handles = [
      [4, builder.file("\\Users\\notes.txt"), 0x12_0089],
      [8, builder.system.address, 0x1f_ffff],
      [0x10, thread, 0x40],
      [last, event, 2],
    ];
    const { leaves } = builder.handles(built, handles);
    builder.poke(leaves[3], builder.allocate(64)); // A pointer to audit data.
    const process = await read();
    expect([...process.handles()].map(({ value, object, access }) => [value, object.address, access])).toEqual(handles);
    expect(process.objectOf(last)).toMatchObject({ address: event, type: "Event", name: "Ready" });
    expect(process.objectOf(last + 3, "Event").address).toBe(event);
    expect(process.objectOf(4, WindowsFile)).toMatchObject({
      name: "\\Users\\notes.txt",
      deviceName: "HarddiskVolume2",
    });
    expect([process.objectOf(8n, WindowsProcess).name, process.objectOf(0x10, "Thread").id]).toEqual(["System", 2000]);
    expect([process.objectOf(4, WindowsProcess), process.objectOf(4, "Event")]).toEqual([undefined, undefined]);
    for (const invalid of [0, 0xc, 0x800, 0x10_0004, last + 4, last - (last % 0x400), 0x400_0004, -1, 2n ** 64n - 4n]) {
      expect(process.objectOf(invalid), String(invalid)).toBeUndefined();
    }
  });
});
