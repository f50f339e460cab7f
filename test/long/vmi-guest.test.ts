// Translation and the image formats, against a real Linux and QEMU's own walk of its page tables.
import { execFileSync } from "node:child_process";
import { closeSync, ftruncateSync, openSync, writeSync } from "node:fs";
import { expect } from "vitest";
import { AddressSpace, MemoryImage, PageFault } from "../../entries/vmi.ts";
import { bootGuest, testWithGuest } from "../support/guest.ts";
import { testWith } from "../support/peers.ts";
import { scratchFile } from "../support/scratch.ts";

const [MiB, GiB] = [2 ** 20, 2 ** 30];
const SAMPLES = 150;
const hex = (value) => `0x${value.toString(16)}`;
const ramOptions = (path, size) => [
  "-m",
  `${size}B`,
  "-object",
  `memory-backend-file,id=ram,size=${size},mem-path=${path},share=on`,
];

async function stoppedGuest({ size, machine, cpu }) {
  const ram = scratchFile("ram");
  const hardware = [
    "-accel",
    "tcg",
    "-machine",
    `${machine},memory-backend=ram`,
    "-cpu",
    cpu,
    ...ramOptions(ram, size),
  ];
  const guest = await bootGuest({ hardware });
  const monitor = (line) => guest.qmp("human-monitor-command", { "command-line": line });
  await guest.run("(while :; do :; done) >/dev/null &");
  for (;;) {
    await guest.qmp("stop");
    const registers = await monitor("info registers");
    const register = (name) => BigInt(`0x${new RegExp(`${name}=(\\w+)`).exec(registers)[1]}`);
    if (registers.includes("CPL=3")) return { guest, ram, monitor, register };
    await guest.qmp("cont");
  }
}

/** Addresses in and beside what QEMU lists as mapped, each with QEMU's answer. Linux has thousands of aliases of one page. */
async function askQemu(monitor) {
  const lines = [...(await monitor("info tlb")).matchAll(/^(\w{16}): (\w{16}) (\S+)/gm)];
  const pages = [
    ...new Map(
      lines.map(([, address, gpa, flags]) => [gpa + flags, { address: BigInt(`0x${address}`), flags }]),
    ).values(),
  ];
  const answers = new Map();
  for (const flag of ["P", "U", "G"]) {
    const kind = pages.filter(({ flags }) => flags.includes(flag));
    for (const [index, { address }] of kind.entries()) {
      if (index % Math.ceil(kind.length / SAMPLES) !== 0 && address % BigInt(GiB) !== 0n) continue;
      for (const distance of [(index * 24) % 4096, 0x12_3458, -8, 0x2345_6788]) {
        const near = BigInt.asUintN(64, address + BigInt(distance));
        const reply = await monitor(`gva2gpa ${hex(near)}`);
        answers.set(near, reply.includes("Unmapped") ? undefined : Number(/gpa: (\w+)/.exec(reply)[1]));
      }
    }
  }
  return answers;
}

async function expectAgreement(space, answers, monitor, pageSizes) {
  const seen = new Set();
  for (const [address, gpa] of answers) {
    if (gpa === undefined) {
      expect(() => space.translate(address), hex(address)).toThrow(PageFault);
      seen.add("unmapped");
      continue;
    }
    expect(space.translate(address), hex(address)).toBe(gpa);
    const kind = `${address < 1n << 63n ? "user" : "kernel"} ${space.walk(address).pageSize}`;
    const isNew = !seen.has(kind) || (gpa >= 4 * GiB && !seen.has("high"));
    if (!isNew || !space.memory.isReadable(gpa)) continue;
    seen.add(kind).add(gpa >= 4 * GiB ? "high" : kind);
    const bytes = Buffer.alloc(8);
    space.readAt(address, bytes);
    expect(bytes.readBigUInt64LE()).toBe(BigInt(/: (0x\w+)/.exec(await monitor(`x /1gx ${hex(address)}`))[1]));
  }
  expect([...seen]).toEqual(
    expect.arrayContaining(["unmapped", "high", "user 4096", ...pageSizes.map((size) => `kernel ${size}`)]),
  );
}

const guestTest = testWithGuest({});

guestTest.each([
  [4, "qemu64"],
  [5, "qemu64,+la57"],
])(
  "with %i levels, a dump and the RAM file agree with gva2gpa",
  async (levels, cpu) => {
    const { guest, ram, monitor, register } = await stoppedGuest({
      size: 256 * MiB,
      machine: "pc,max-ram-below-4g=128M",
      cpu,
    });
    const answers = await askQemu(monitor);
    // With paging, QEMU lists every mapping as a segment. Its walk for that knows only 4 levels.
    for (const paging of levels === 4 ? [false, true] : [false]) {
      const path = scratchFile("core");
      await guest.qmp("dump-guest-memory", { paging, protocol: `file:${path}` });
      await using core = await MemoryImage.open(path);
      const [state] = core.cpus;
      for (const name of ["rax", "rsi", "rsp", "r15", "rip", "cr0", "cr2", "cr3", "cr4"]) {
        expect(state[name], name).toBe(register(name.toUpperCase()));
      }
      expect([core.cpus.length, state.cs.selector, core.addressSpace().levels]).toEqual([1, 0x33, levels]);
      await expectAgreement(core.addressSpace(), answers, monitor, [4096, 2 * MiB]);
    }
    await using live = await MemoryImage.open(ram, { lowMemory: 128 * MiB });
    await expectAgreement(new AddressSpace(live.memory, register("CR3"), { levels }), answers, monitor, [
      4096,
      2 * MiB,
    ]);
  },
  600_000,
);

guestTest(
  "the RAM file of a guest with 1 GiB pages agrees with gva2gpa",
  async () => {
    // Linux splits the gigabytes in which it keeps itself, so it needs some to spare.
    const { ram, monitor, register } = await stoppedGuest({ size: 7 * GiB, machine: "q35", cpu: "qemu64,+pdpe1gb" });
    await using live = await MemoryImage.open(ram, { machine: "q35" });
    await expectAgreement(new AddressSpace(live.memory, register("CR3")), await askQemu(monitor), monitor, [
      4096,
      2 * MiB,
      GiB,
    ]);
  },
  600_000,
);

testWith({ "qemu-system-x86_64": "qemu-system-x86" }).each([
  ["q35", 2815],
  ["q35", 2816],
  ["pc", 3583],
  ["pc", 3584],
])("the RAM of %s with %i MiB ends where QEMU puts its end", async (machine, mebibytes) => {
  const [path, size] = [scratchFile("ram"), mebibytes * MiB];
  const fd = openSync(path, "w");
  ftruncateSync(fd, size);
  writeSync(fd, Buffer.from("78563412", "hex"), 0, 4, size - 4);
  closeSync(fd);
  await using image = await MemoryImage.open(path, { machine });
  const last = image.memory.size - 4;
  const args = [
    "-S",
    "-nodefaults",
    "-display",
    "none",
    "-monitor",
    "stdio",
    "-machine",
    `${machine},memory-backend=ram`,
  ];
  const input = `xp /1wx ${hex(last)}\nquit\n`;
  expect(
    execFileSync("qemu-system-x86_64", [...args, ...ramOptions(path, size)], { input, encoding: "utf8" }),
  ).toContain(": 0x12345678");
  expect(image.memory.readU32(last)).toBe(0x12345678);
});
