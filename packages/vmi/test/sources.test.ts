import { execFileSync } from "node:child_process";
import { readdirSync, truncateSync, writeFileSync } from "node:fs";
import { deflateSync, gzipSync } from "node:zlib";
import { SharedMemory } from "@guestio/guestmem";
import { chain, pointer64le, struct, u32le, utf8 } from "@guestio/layout";
import fc from "fast-check";
import { expect, test } from "vitest";
import { testWith } from "../../../test/support/peers.ts";
import { scratchFile, scratchFolder } from "../../../test/support/scratch.ts";
import { HostProcess, Linux, MemoryImage } from "../src/index.ts";
import { elfCore, GiB, limeCapture, littleEndian } from "./support/machine.ts";

function fileOf(bytes, size = bytes.length) {
  const path = scratchFile();
  writeFileSync(path, bytes, "latin1");
  truncateSync(path, size);
  return path;
}

const page = (gpa, fill, length = 4096) => ({ gpa, bytes: Buffer.alloc(length, fill) });
const patched = (bytes, at, value, size) =>
  Buffer.concat([bytes.subarray(0, at), littleEndian(value, size), bytes.subarray(at + size)]);

test("a raw image is read-only, shows changes, and survives a file that shrinks", async () => {
  const path = fileOf("before");
  const image = await MemoryImage.open(path);
  writeFileSync(path, "after!");
  expect(utf8(6).read(image.memory, 0)).toBe("after!");
  expect(() => image.memory.writeU8(0, 1)).toThrow(expect.objectContaining({ code: "MEMORY_READ_ONLY" }));
  expect(() => image.addressSpace()).toThrow(/no processor 0/);
  truncateSync(path, 2);
  expect(() => image.memory.readU32(0)).toThrow(/nothing at 0x2/);
  await image.close();
  await image.close();
  expect(() => image.memory.readU8(0)).toThrow(/closed/);
});

test.each([
  [{ machine: "q35" }, 2.5, 2.5],
  [{ machine: "q35" }, 2.75, 4.75],
  [{ machine: "pc" }, 3.25, 3.25],
  [{ machine: "pc" }, 3.5, 4.5],
  [{ lowMemory: GiB }, 2, 5],
])("with %o, a RAM file of %d GiB ends at %d GiB", async (options, size, end) => {
  await using image = await MemoryImage.open(fileOf("\x7fELF", size * GiB), options);
  expect([image.format, image.memory.size]).toEqual(["raw", end * GiB]);
});

test.each([
  ["\x7fELF", /looks like it is an ELF file$/],
  ["\xd2\xbe\xd2\xbe", /looks like it is a VMware saved state/],
  ["", /check that the machine or low memory is that of the guest$/],
])("a failed search in a stated RAM file that starts with %j gives advice", async (start, advice) => {
  await using image = await MemoryImage.open(fileOf(start, 2 ** 20), { lowMemory: 8192 });
  await expect(Linux.open(image)).rejects.toThrow(advice);
});

test.each([false, true])("a core has holes, overlaps and registers (extended count: %s)", async (extendedCount) => {
  const segments = [page(5 * GiB, 3), page(0x1000, 1, 8192), page(0x2000, 2, 8192), page(0x1000, 9)];
  const cpus = [
    { cr3: 0x1002, rip: 0xffff_f800_0000_0001n },
    { cr3: 0x2000, cr4: 0x1020 },
  ];
  await using image = await MemoryImage.open(fileOf(elfCore(segments, cpus, { extendedCount })));
  expect([0x1000, 0x2fff, 0x3000, 5 * GiB].map((gpa) => image.memory.readU8(gpa))).toEqual([1, 1, 2, 3]);
  expect([0, 0x4000].map((gpa) => image.memory.isReadable(gpa))).toEqual([false, false]);
  expect(image.cpus[0].rip).toBe(0xffff_f800_0000_0001n);
  expect([image.addressSpace(), image.addressSpace(1)]).toMatchObject([
    { root: 0x1000, levels: 4 },
    { root: 0x2000, levels: 5 },
  ]);
});

const core = elfCore([page(0, 1), page(0x1000, 2), page(0x2000, 3)], [{ cr3: 0 }]);

test("a core that is cut short keeps the memory that it has", async () => {
  await using image = await MemoryImage.open(fileOf(core, core.length - 5000));
  expect([image.memory.size, image.memory.readU8(0x1000)]).toEqual([3 * 4096 - 5000, 2]);
});

test.each([
  ["", /empty/],
  ["PAGEDU64", /Windows crash dump/],
  ["KDUMP   ", /kdump/],
  ["\xd2\xbe\xd2\xbe", /VMware saved state/],
  ["MDMP\x93\xa7", /minidump/],
  ["HIBR", /Windows hibernation file/],
  ["S1SUSPEND\0".padStart(4096, "\0"), /Linux hibernation image/],
  ["PK\x03\x04", /zip archive; unpack it first/],
  [gzipSync(core), /compressed with gzip/],
  [deflateSync(limeCapture([page(0, 1)]), { windowBits: 11 }), /LiME capture that is compressed/],
  [patched(limeCapture([page(0, 1)]), 4, 2, 4), /version 2/],
  [patched(limeCapture([page(0x1000, 1)]), 16, 0, 8), /from 0x1000 to 0x0/],
  [patched(limeCapture([page(0, 1)]), 16, -1, 8), /to 0xffffffffffffffff/],
  ["EMiL", /cut short/],
  [core.subarray(0, 150), /cut short/],
  [patched(core, 16, 2, 2), /not an ELF core/],
  [patched(core, 18, 183, 2), /machine is 183/],
  [patched(core, 54, 0, 2), /too few/],
  [patched(patched(core, 128 + 168 + 8, 0, 8), 128 + 168 + 32, core.length, 8), /more memory than the file/],
  [patched(patched(core, 56, 0xffff, 2), 108, 2 ** 32 - 1, 4), /4294967295 segments/],
  [patched(core, 128 + 56 + 24, -1, 8), /beyond 2\^52/],
  [elfCore([{ type: 4, ...page(0, 0, 2 ** 20) }]), /more than 16384 notes/],
])("bad image %# is refused, and not left open", async (bytes, message) => {
  const path = fileOf(bytes);
  const open = readdirSync("/proc/self/fd").length;
  await expect(MemoryImage.open(path)).rejects.toMatchObject({
    code: "VMI_BAD_IMAGE",
    message: expect.stringMatching(message),
  });
  expect(readdirSync("/proc/self/fd").length).toBeLessThanOrEqual(open);
});

test("a LiME capture has holes, and may be cut short or followed by the rest of a disk", async () => {
  const capture = limeCapture([page(0x1000, 1, 0x2c00), page(5 * GiB, 2)]);
  for (const [length, end] of [
    [capture.length, 4096],
    [capture.length - 96, 4000],
    [capture.length + 999, 4096],
  ]) {
    await using image = await MemoryImage.open(fileOf(capture, length));
    expect([image.format, image.memory.size, image.cpus]).toEqual(["lime", 5 * GiB + end, []]);
    expect([0x1000, 0x3bff, 5 * GiB].map((gpa) => image.memory.readU8(gpa))).toEqual([1, 1, 2]);
    expect([0xfff, 0x3c00].map((gpa) => image.memory.isReadable(gpa))).toEqual([false, false]);
  }
});

testWith({ tar: "tar", xz: "xz-utils", zstd: "zstd" }).each([
  ["tar -cf - ram", /tar archive/],
  ["xz -c ram", /compressed with xz/],
  ["zstd -c ram", /compressed with zstd/],
])("what `%s` writes is named, and is raw only on request", async (command, message) => {
  const cwd = scratchFolder();
  execFileSync("sh", ["-c", `echo memory >ram; ${command} >packed`], { cwd });
  await expect(MemoryImage.open(`${cwd}/packed`)).rejects.toThrow(message);
  await using image = await MemoryImage.open(`${cwd}/packed`, { format: "raw" });
  expect(image.format).toBe("raw");
});

test("any change to a core's headers gives an image or VMI_BAD_IMAGE", async () => {
  const path = scratchFile();
  const property = fc.asyncProperty(
    fc.array(fc.tuple(fc.nat(380), fc.constantFrom(0, 1, 0x80, 0xff))),
    async (changes) => {
      writeFileSync(
        path,
        changes.reduce((bytes, [at, value]) => patched(bytes, at, value, 1), core),
      );
      const outcome = await MemoryImage.open(path).then(
        (image) => image.close(),
        ({ code }) => code,
      );
      expect([undefined, "VMI_BAD_IMAGE"]).toContain(outcome);
    },
  );
  await fc.assert(property, { numRuns: 300 });
});

test("what is not a file, and options that disagree, are refused", async () => {
  const folder = scratchFolder();
  execFileSync("mkfifo", [`${folder}/pipe`]);
  for (const path of [folder, `${folder}/pipe`])
    await expect(MemoryImage.open(path)).rejects.toThrow(/not a regular file/);
  await expect(MemoryImage.open(`${folder}/absent`)).rejects.toMatchObject({ code: "ENOENT" });
  for (const options of [{ machine: "virt" }, { lowMemory: 100 }, { format: "elf", machine: "pc" }, { format: "x" }]) {
    await expect(MemoryImage.open(fileOf("x"), options)).rejects.toMatchObject({ code: "INVALID_ARGUMENT" });
  }
});

test("layout follows a pointer chain through a process of the host", async () => {
  const shared = new SharedMemory(8192);
  const start = BigInt(shared.hostAddress);
  const [{ bytes }] = shared.pieces;
  bytes.set(littleEndian(start + 4000n), 0);
  bytes.set(littleEndian(start + 5000n), 4008);
  bytes.set(littleEndian(77), 5016);
  const game = struct("game", { health: chain(pointer64le, [8, 16], u32le) });
  await using self = await HostProcess.open(process.pid);
  expect(game.read(self, start)).toEqual({ health: 77 });
  const program = (await self.mappings()).find(
    ({ path, fileOffset }) => path === process.execPath && fileOffset === 0n,
  );
  expect(utf8(4).read(self, program.start)).toBe("\x7fELF");
  expect(() => {
    game.view(self, start).health = 1;
  }).toThrow(/can only be read/);
  for (const address of [8n, 2n ** 63n - 2n, 2n ** 64n - 8n]) {
    expect(() => u32le.read(self, address)).toThrow(expect.objectContaining({ code: "VMI_UNREADABLE" }));
  }
  bytes.set(littleEndian(8), 0);
  expect(() => game.read(self, start)).toThrow(/game.health: hop/);
  await expect(HostProcess.open(2 ** 31)).rejects.toThrow(/no such process/);
  await expect(HostProcess.open("../self")).rejects.toThrow(/not a process id/);
});
