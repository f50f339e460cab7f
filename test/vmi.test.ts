import { writeFileSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { smallLinux } from "../packages/vmi/test/support/linux-builder.ts";
import { elfCore, GiB, Machine } from "../packages/vmi/test/support/machine.ts";
import { newStyle, TABLES } from "../packages/vmi/test/support/tables.ts";
import { KERNEL_BASE, saveBusyImage, WindowsBuilder } from "../packages/vmi/test/support/windows-builder.ts";
import { showMissingSamples } from "./support/peers.ts";
import { COMMAND, guestio, run } from "./support/run.ts";
import { scratchFile } from "./support/scratch.ts";

const hex = (value) => `0x${value.toString(16)}`;

function fileOf(content) {
  const path = scratchFile();
  writeFileSync(path, content);
  return path;
}

const profileOf = (table) => ["--profile", fileOf(JSON.stringify(table))];

async function listed(...args) {
  const { status, stdout, stderr } = await guestio(["vmi", ...args, "--json"]);
  expect([status, stderr]).toEqual([0, ""]);
  return JSON.parse(stdout);
}

function desktop(table = newStyle(), version = 10, machineOptions = {}) {
  const builder = new WindowsBuilder(table, version, machineOptions);
  const created = new Date("2024-02-29T12:34:56.000Z");
  const editor = builder.process({
    id: 1234,
    name: "edit.exe",
    session: 1,
    imagePath: "C:\\edit.exe",
    commandLine: "edit notes.txt",
    created,
  });
  const thread = builder.thread(editor, { id: 1240, start: 0x1_4000_1000n });
  builder.regions(editor, [
    { start: 0x1_4000_0000n, end: 0x1_4000_8000n, kind: "image", protection: 7, file: "\\edit.exe" },
  ]);
  builder.handles(editor, [
    [4, builder.file("\\notes.txt"), 0x12_0089],
    [8, thread],
    [0x404, builder.system.address],
  ]);
  builder.module({ name: "disk.sys", base: 0xffff_f880_0000_0000n, size: 8192 });
  return { builder, editor, thread, save: (options) => builder.finish().machine.saveRaw(scratchFile(), options) };
}

showMissingSamples("windows");

describe.each(TABLES)("with $name", ({ version, load, path }) => {
  test("each list comes as JSON", async () => {
    const table = load();
    const { editor, thread, save } = desktop(table, version);
    const args = [save(), ...(path ? ["--profile", path] : profileOf(table))];
    const [ps, threads, regions, handles, modules] = await Promise.all(
      ["ps", "threads", "regions", "handles", "modules"].map((list) => listed(list, ...args)),
    );
    expect(ps[0]).toMatchObject({ pid: 4, name: "System", session: null, peb: null, commandLine: null });
    expect(ps.slice(1)).toEqual([
      {
        pid: 1234,
        ppid: 4,
        name: "edit.exe",
        architecture: "x64",
        wow64: false,
        session: 1,
        address: hex(editor.address),
        kernelRoot: hex(editor.root),
        userRoot: hex(editor.root),
        imageBase: "0x140000000",
        peb: hex(editor.peb),
        createTime: "2024-02-29T12:34:56.000Z",
        exitTime: null,
        imagePath: "C:\\edit.exe",
        commandLine: "edit notes.txt",
      },
    ]);
    expect(threads).toMatchObject([{ pid: 1234, tid: 1240, address: hex(thread), startAddress: "0x140001000" }]);
    expect(regions).toMatchObject([{ start: "0x140000000", end: "0x140008000", kind: "image", file: "\\edit.exe" }]);
    expect(modules).toMatchObject([
      { name: "disk.sys", base: "0xfffff88000000000", size: 8192, path: "\\SystemRoot\\disk.sys" },
    ]);
    expect(handles).toMatchObject([
      { handle: "0x4", type: "File", access: "0x120089", device: "HarddiskVolume2", name: "\\notes.txt" },
      { handle: "0x8", type: "Thread", object: hex(thread), id: 1240 },
      { handle: "0x404", type: "Process", id: 4, name: "System" },
    ]);
  });
});

test("a table has aligned columns, and --pid chooses one process", async () => {
  const args = [desktop().save(), ...profileOf(newStyle())];
  expect((await guestio(["vmi", "regions", ...args, "--pid", "0x4d2"])).stdout).toBe(
    "PID   PROCESS   START        END          KIND   PROTECTION         FILE\n" +
      "1234  edit.exe  0x140000000  0x140008000  image  EXECUTE_WRITECOPY  \\edit.exe\n",
  );
  expect(await listed("handles", ...args, "--pid", "4")).toEqual([]);
});

test("a core, a RAM file and stated addresses give the same list", async () => {
  const { builder, save } = desktop(newStyle(), 10, { size: 5 * GiB, firstFrame: 4 * GiB });
  const profile = profileOf(newStyle());
  const expected = await listed("ps", save(), ...profile);
  expect(expected).toHaveLength(2);
  for (const args of [
    [fileOf(elfCore([...builder.machine.pages].map(([gpa, bytes]) => ({ gpa, bytes }))))],
    [save({ lowMemory: 3 * GiB }), "--machine", "pc"],
    [save({ lowMemory: GiB }), "--low-memory", "1G"],
    [save(), "--dtb", String(builder.root), "--kernel-base", hex(KERNEL_BASE).replace(/.{8}$/, "`$&"), "--levels", "4"],
  ]) {
    expect(await listed("ps", ...args, ...profile)).toEqual(expected);
  }
});

test("what is missing is marked and explained, and the rest is listed", async () => {
  const { builder, editor, save } = desktop();
  builder.pageOut(editor.commandLineAt, editor.root);
  builder.nextPage();
  const lost = builder.process({ id: 2000, name: "lost.exe" });
  builder.nextPage();
  builder.process({ id: 3000, name: "last.exe" });
  builder.pageOut(lost.address);
  const args = ["vmi", "ps", save(), ...profileOf(newStyle())];
  const rows = JSON.parse((await guestio([...args, "--json"])).stdout);
  expect(rows.map(({ pid }) => pid)).toEqual([4, 1234, null, 3000]);
  expect(rows[1]).toMatchObject({ commandLine: null, imagePath: "C:\\edit.exe" });
  expect(rows[1].errors).toEqual({
    commandLine: expect.stringContaining(`page fault at ${hex(editor.commandLineAt)}`),
  });
  const { status, stdout, stderr } = await guestio(args);
  expect([status, stdout]).toEqual([0, expect.stringMatching(/edit.exe .* <unreadable>\n.*\n3000 /)]);
  expect(stderr).toMatch(/process 1234, commandLine: page fault.*the process list is damaged/s);
});

test("a guest's control characters are spelt out, and JSON keeps their value", async () => {
  const { builder, save } = desktop();
  const commandLine = "a\x1b]0;title\x07\r\n\x7f\x9b2J\u202e\u2028\ud800\u{e0041}\0z";
  builder.process({ id: 8, name: "\x1b[2J\x9b", commandLine });
  const args = ["vmi", "ps", save(), ...profileOf(newStyle()), "--pid", "8"];
  const [table, json] = [(await guestio(args)).stdout, (await guestio([...args, "--json"])).stdout];
  expect(table + json).toMatch(/^[ -~\n]*$/);
  expect(table.split("\n")).toEqual([expect.any(String), expect.stringContaining("\\u001b[2J\\u009b"), ""]);
  expect(JSON.parse(json)).toMatchObject([{ name: "\x1b[2J\x9b", commandLine }]);
});

test("a long list comes in several writes, and ends quietly when its reader does", async () => {
  const { builder, editor, thread, save } = desktop();
  builder.handles(
    editor,
    Array.from({ length: 8000 }, (_, index) => [4 + 4 * index, thread]),
  );
  const args = ["handles", save(), ...profileOf(newStyle())];
  expect(await listed(...args)).toHaveLength(8000);
  const piped = await run("bash", [
    "-o",
    "pipefail",
    "-c",
    '"$@" | head -1',
    "-",
    process.execPath,
    COMMAND,
    "vmi",
    ...args,
  ]);
  expect(piped).toMatchObject({ status: 0, stdout: expect.stringMatching(/^PID.*\n$/), stderr: "" });
});

test("a mistake is one line", async () => {
  const image = desktop().save();
  const profile = profileOf(newStyle());
  const lacking = newStyle();
  delete lacking.user_types._HANDLE_TABLE.fields.TableCode;
  for (const [args, status, message] of [
    [["ps", image], 2, "Windows needs --profile with the table of ntkrnlmp.pdb 00112233445566778899AABBCCDDEEFF-12"],
    [["ps", image, ...profile, "--dtb", "1aa000"], 2, "in hex after 0x"],
    [["ps", image, ...profile, "--dtb", "0x5000"], 1, "under the root 0x5000"],
    [["ps", image, ...profile, "--pid", "9"], 1, "no process 9"],
    [["ps", `${image}.absent`, ...profile], 1, "no such file"],
    [["ps", profile[1], ...profile], 1, "no running Windows kernel"],
    [["ps", image, "--profile", fileOf("{}")], 1, "not a Volatility 3 symbol table"],
    [["ps", image, ...profileOf(TABLES[0].load())], 1, "ntkrnlmp.pdb 00112233445566778899AABBCCDDEEFF-12"],
    [["handles", image, ...profileOf(lacking)], 1, "has no _HANDLE_TABLE.TableCode"],
  ]) {
    const result = await guestio(["vmi", ...args]);
    expect(result).toMatchObject({ status, stdout: "", stderr: expect.stringMatching(/^guestio: .*\n$/) });
    expect(result.stderr).toContain(message);
  }
});

test("info, translate and read work on Windows, and info names the profile that is missing", async () => {
  const { builder, editor, save } = desktop();
  const [image, profile] = [save(), profileOf(newStyle())];
  const build = { system: "windows", pdb: "ntkrnlmp.pdb", buildId: "00112233445566778899AABBCCDDEEFF-12" };
  const file = { format: "raw", memory: 2 ** 26, ranges: ["0x0-0x4000000"], cpus: null };
  expect(await listed("info", image)).toEqual({ ...file, ...build });
  expect(await listed("info", image, ...profile)).toMatchObject({ ...build, kernelBase: hex(KERNEL_BASE), levels: 4 });
  expect(await listed("translate", image, "PsActiveProcessHead", ...profile)).toMatchObject({
    gpa: hex(builder.machine.physical(builder.root, builder.head)),
  });
  const read = await guestio([
    "vmi",
    "read",
    image,
    hex(editor.commandLineAt),
    "8",
    "--pid",
    "1234",
    "--raw",
    ...profile,
  ]);
  expect(read.stdout).toBe("e\0d\0i\0t\0");
});

describe("on Linux", () => {
  function linux() {
    const guest = smallLinux();
    return { ...guest, save: () => guest.builder.finish().machine.saveRaw(scratchFile()) };
  }

  test("tables need no profile, and what is missing is marked", async () => {
    const { builder, last, save } = linux();
    builder.machine.setEntry(last.root, 0x7ffc_0000_0000n, 0n);
    const image = save();
    expect(await guestio(["vmi", "ps", image])).toMatchObject({
      status: 0,
      stdout:
        "PID  PPID  UID   STATE     NAME  CREATED                   COMMAND LINE\n" +
        "1    0     1000  sleeping  init  2025-01-02T03:04:07.000Z  init\n" +
        "42   0     1000  running   vi    2025-01-02T03:04:07.000Z  vi my notes.txt\n" +
        "43   0     1000  sleeping  last  2025-01-02T03:04:07.000Z  <unreadable>\n",
      stderr: expect.stringMatching(/^guestio: process 43, commandLine: page fault at 0x7ffc00000ff0 .*\n$/),
    });
    expect((await listed("handles", image, "--pid", "42"))[0]).toMatchObject({ fd: 0, inode: "9223372036854775809" });
    expect((await guestio(["vmi", "info", image])).stdout).toMatch(/^system +linux\nrelease +6.1.0-test\n/m);
  });

  test("read prints all that lies before a missing page, and fails", async () => {
    const { builder, editor, save } = linux();
    const image = save();
    const line = "00007ffc00000ff0  76 69 00 6d 79 20 6e 6f 74 65 73 2e 74 78 74 00  vi.my notes.txt.\n";
    expect(await guestio(["vmi", "read", image, "0x7ffc00000ff0", "1k", "--pid", "42"])).toMatchObject({
      status: 1,
      stdout: line,
      stderr: expect.stringMatching(/^guestio: page fault at 0x7ffc00001000 .*\n$/),
    });
    const { gpa } = await listed("translate", image, "0x7ffc00000ff3", "--dtb", hex(editor.root));
    expect((await guestio(["vmi", "read", image, gpa, "0x2", "--physical", "--raw"])).stdout).toBe("my");
    expect(await listed("translate", image, "init_top_pgt+0x10")).toMatchObject({
      gpa: hex(builder.root + 16),
      level: 1,
    });
  });

  test("a mistake is one line", async () => {
    const image = linux().save();
    for (const [args, status, message] of [
      [["ps", image, "--kernel-base", "0x1000"], 2, "--kernel-base needs --profile"],
      [["translate", image, "ffffffff9a000000"], 2, "in hex after 0x"],
      [["translate", image, "no_such"], 1, "Linux 6.1.0-test has no symbol no_such"],
      [["read", image, "0x4000000", "--physical"], 1, "beyond its end"],
      [["read", image, "0", "--cpu", "0"], 2, "no processor 0"],
    ]) {
      const result = await guestio(["vmi", ...args]);
      expect(result).toMatchObject({ status, stdout: "", stderr: expect.stringMatching(/^guestio: .*\n$/) });
      expect(result.stderr).toContain(message);
    }
  });

  test("processes that share a long, empty file table end the list, after the rows that there are", async () => {
    const { builder, save } = linux();
    // A large page of zeroes.
    const fd = 0xffff_a000_0000_0000n;
    builder.machine.map(builder.root, fd, 2 ** 25, 2);
    const files = builder.make("files_struct", { fdt: builder.make("fdtable", { max_fds: 2 ** 18, fd }) });
    for (let id = 100; id < 700; id++)
      builder.set("task_struct", builder.process({ id, name: "p" }).address, { files });
    const { status, stdout, stderr } = await guestio(["vmi", "handles", save(), "--json"]);
    expect([status, JSON.parse(stdout).length]).toEqual([1, 3]);
    expect(stderr).toMatch(/^guestio: stopped after reading \d+ bytes for 3 rows: choose a process with --pid\n$/);
  });
});

test("a core of an unknown system is described, and read through its processor's tables", async () => {
  const machine = new Machine();
  const root = machine.frame();
  machine.write(root, 0x40_0000n, Buffer.from("firmware"));
  const core = fileOf(
    elfCore(
      [...machine.pages].map(([gpa, bytes]) => ({ gpa, bytes })),
      [{ cr3: root }],
    ),
  );
  const errors = { system: expect.stringContaining("no VMCOREINFO note") };
  expect(await listed("info", core)).toMatchObject({ format: "elf", cpus: 1, system: null, errors });
  const read = await guestio(["vmi", "read", core, "0x400000", "8", "--raw"]);
  expect(read).toMatchObject({ status: 0, stdout: "firmware", stderr: expect.stringContaining("processor 0") });
});

test("1,000 processes of an 8 GiB image are listed in under 200 MiB", async () => {
  const { version, load, path } = TABLES.at(-1);
  const table = load();
  const args = [
    "vmi",
    "ps",
    saveBusyImage(scratchFile(), table, version),
    ...(path ? ["--profile", path] : profileOf(table)),
    "--json",
  ];
  // Unlike the peak in getrusage, this one does not start from the parent's.
  const report = `import fs from "node:fs"; process.on("exit", () => console.error(fs.readFileSync("/proc/self/status", "utf8")))`;
  const { stdout, stderr } = await run(process.execPath, [
    "--import",
    `data:text/javascript,${report}`,
    COMMAND,
    ...args,
  ]);
  expect(JSON.parse(stdout).filter(({ commandLine }) => commandLine?.endsWith("--serve"))).toHaveLength(999);
  expect(Number(/VmHWM:\s*(\d+) kB/.exec(stderr)[1])).toBeLessThan(200 * 1024);
});
