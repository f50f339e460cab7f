import { writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { scratchFile } from "../../../test/support/scratch.ts";
import { Linux, MemoryImage } from "../src/index.ts";
import { BOOT_TIME, LinuxBuilder, noteOf, smallLinux, TRAMPOLINE } from "./support/linux-builder.ts";
import { ENCODINGS } from "./support/linux-tables.ts";
import { elfCore, GiB, Machine, MiB } from "./support/machine.ts";

const hex = (value) => `0x${value.toString(16)}`;
const newMachine = (options) => new Machine({ size: 8 * MiB, firstFrame: 2 * MiB, ...options });
const built = (options, finishing) => smallLinux({ machine: newMachine(), ...options }).builder.finish(finishing);
const noKernel = (reason) => ({ code: "VMI_NO_KERNEL", message: expect.stringMatching(reason) });

/** Puts a note where the search meets it before the kernel's own. */
const plant = ({ machine }, text, page = 0) => noteOf(text).copy(machine.at(MiB + 4096 * page));

function coreOf({ pages }, cr3) {
  const path = scratchFile();
  const segments = [...pages].map(([gpa, bytes]) => ({ gpa, bytes }));
  writeFileSync(path, elfCore(segments, [{ cr3 }]));
  return MemoryImage.open(path);
}

test.each(ENCODINGS)("symbols are read where kallsyms stores them as: %s", async (encoding) => {
  const [long, at] = ["x".repeat(300), 0xffff_ffff_9a00_0100n];
  const more = [
    [`T${long}`, at],
    ["tshared", at + 1n],
    ["Tshared", at + 2n],
    ["tshared", at + 3n],
    ...(encoding === "absolute per-CPU" ? [["Acounter", 0x40n]] : []),
  ];
  const builder = built({ encoding, more });
  const linux = await Linux.open(builder.machine.memory);
  expect([long, "shared", "init_task"].map((name) => linux.symbol(name))).toEqual([
    at,
    at + 2n,
    builder.symbols.init_task,
  ]);
  if (encoding === "absolute per-CPU") expect(linux.symbol("counter")).toBe(0x40n);
  expect(() => linux.symbol("absent")).toThrow("Linux 6.1.0-test has no symbol absent");
  const { release, version, hostname, buildId, bootTime, kernelBase } = linux;
  expect([release, version, hostname, buildId]).toEqual(["6.1.0-test", "#1 SMP", "box", "0123abcd"]);
  expect([bootTime, kernelBase, linux.space.root]).toEqual([BOOT_TIME, builder.base, builder.root]);
});

test("a kernel with 5 levels, one above 4 GiB and one with rodata=off are found", async () => {
  expect((await Linux.open(built({ machine: newMachine({ levels: 5 }) }).machine.memory)).space.levels).toBe(5);
  expect((await Linux.open(built({}, { isProtected: false }).machine.memory)).process(42).name).toBe("vi");
  const { machine } = built({ machine: newMachine({ size: 6 * GiB, firstFrame: 4 * GiB }) });
  const path = machine.saveRaw(scratchFile(), { lowMemory: 2 * GiB });
  await using ram = await MemoryImage.open(path, { machine: "q35" });
  expect((await Linux.open(ram)).process(42).name).toBe("vi");
  await using unstated = await MemoryImage.open(path);
  await expect(Linux.open(unstated)).rejects.toMatchObject(noKernel(/state its machine$/));
  await using small = await MemoryImage.open(machine.saveRaw(scratchFile(), { lowMemory: MiB }));
  await expect(Linux.open(small)).rejects.toMatchObject(noKernel(/beyond the end of the memory.*low memory/));
});

test("a copy of the note with other facts leads to the kernel's own", async () => {
  const builder = built();
  plant(builder, builder.noteText.replace("6.1.0-test", "9.9.9").replace("0123abcd", "ff"));
  expect(await Linux.open(builder.machine.memory)).toMatchObject({ release: "6.1.0-test", buildId: "0123abcd" });
});

test.each([
  ["a process's page", 0xffff_9000_1000_0000n, /outside the running kernel/],
  ["a writable page of the kernel", 0xffff_ffff_9a30_0000n, /not among the kernel's constants/],
])("a forged symbol table in %s is not believed", async (_, address, reason) => {
  const builder = built();
  // The forger moves init_task, and leaves all else as it is.
  const { address: real, bytes } = builder.tables.offsets;
  bytes.writeInt32LE(-1, 4 * 5);
  builder.write(address, bytes);
  plant(builder, builder.noteText.replace(real.toString(16), address.toString(16)));
  expect((await Linux.open(builder.machine.memory)).symbol("init_task")).toBe(builder.symbols.init_task);
  builder.poke(builder.noteAt, 0);
  await expect(Linux.open(builder.machine.memory)).rejects.toMatchObject(noKernel(reason));
});

test("a note that the kernel does not point to is refused, though it is right in all else", async () => {
  const builder = built();
  builder.poke(builder.symbols.vmcoreinfo_note, builder.symbols.init_task);
  await expect(Linux.open(builder.machine.memory)).rejects.toMatchObject(noKernel(/does not point to a note/));
});

test("a whole kernel from an earlier boot is passed over, unless its root is stated", async () => {
  const old = built({ release: "6.1.0-old" });
  const { machine } = old;
  const running = built({ machine, release: "6.1.0-new" });
  expect((await Linux.open(machine.memory)).release).toBe("6.1.0-new");
  expect((await Linux.open(machine.memory, { root: old.root })).release).toBe("6.1.0-old");

  // With the trampolines of both boots, only registers can tell.
  machine.at(old.root).copy(machine.at(TRAMPOLINE - 0x8000));
  const choices = new RegExp(`several boots.*${hex(old.root)} for 6.1.0-old or ${hex(running.root)} for 6.1.0-new`);
  await expect(Linux.open(machine.memory)).rejects.toMatchObject(noKernel(choices));
  await using core = await coreOf(machine, running.root + 5);
  expect((await Linux.open(core)).release).toBe("6.1.0-new");
});

test("a kernel that nothing shows to be running is named, with the root that would open it", async () => {
  const reason = (root) => noKernel(new RegExp(`forged or from an earlier boot.*${hex(root)}`));
  const alone = built({}, { trampoline: null });
  await expect(Linux.open(alone.machine.memory)).rejects.toMatchObject(reason(alone.root));
  // The processor has gone on to another system, which left the trampoline as it was.
  const { machine, root } = built();
  await using core = await coreOf(machine, machine.frame());
  await expect(Linux.open(core)).rejects.toMatchObject(reason(root));
});

test("the page before a processor's root is its kernel root only if the trampoline agrees", async () => {
  const forged = built({ release: "9.9.9" }, { trampoline: null });
  const { machine } = forged;
  const running = built({ machine });
  // Under PTI.
  machine.at(running.root + 4096);
  await using isolated = await coreOf(machine, running.root + 4096);
  expect((await Linux.open(isolated)).release).toBe("6.1.0-test");
  // Without PTI, where a process happens to own the page before.
  machine.at(running.root).copy(machine.at(forged.root + 4096));
  await using plain = await coreOf(machine, forged.root + 4096);
  expect((await Linux.open(plain)).release).toBe("6.1.0-test");
});

test("a flood of false notes costs a bounded number of readings", async () => {
  const builder = built();
  const flood = (change) =>
    Array.from({ length: 200 }, (_, page) => plant(builder, change(builder.noteText, page), page));
  flood((text, page) => text.replace("phys_base)=", `phys_base)=${page}`));
  expect((await Linux.open(builder.machine.memory)).release).toBe("6.1.0-test");
  flood((text, page) => text.replace(/_stext\)=\w+/, `_stext)=${page}`));
  await expect(Linux.open(builder.machine.memory)).rejects.toMatchObject(noKernel(/more than 64 notes are false/));
});

test("a kernel that lacks something is told what", async () => {
  const open = (lacking) => Linux.open(new LinuxBuilder({ machine: newMachine(), lacking }).finish().machine.memory);
  await expect(open(["__start_BTF"])).rejects.toThrow(/6.1.0-test .* without CONFIG_DEBUG_INFO_BTF/);
  await expect(open(["vmcoreinfo_note"])).rejects.toThrow(/CONFIG_KALLSYMS_ALL/);
  expect([...(await open(["modules"])).modules()]).toEqual([]);
  const machine = newMachine();
  await expect(Linux.open(machine.memory)).rejects.toMatchObject(noKernel(/no VMCOREINFO note/));
  plant({ machine }, "OSRELEASE=5.10.0\x1b[2J\nPAGESIZE=4096\n");
  await expect(Linux.open(machine.memory)).rejects.toMatchObject(noKernel(/5.10.0\\u001b.*Linux 6.0 or later/));
  await expect(Linux.open("core")).rejects.toMatchObject({ code: "INVALID_ARGUMENT" });
});
