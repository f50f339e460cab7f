// `vmi` against the /proc of Debian's kernels, with address randomisation on.
import { existsSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished } from "vitest";
import { Linux, MemoryImage } from "../../entries/vmi.ts";
import { damageAtRandom } from "../../packages/vmi/test/support/linux-damage.ts";
import { testLacking, testWith } from "../support/peers.ts";
import { scratchFile, scratchFolder } from "../support/scratch.ts";
import { expectAgreement, globalSymbols, listed, printed } from "../support/vmi/against-proc.ts";
import { bootKnownGuest, kernelFolder } from "../support/vmi/known-guest.ts";

const MiB = 2 ** 20;
const LOW_MEMORY = ["--low-memory", "160M"];
const UNRANDOMISED_BASE = "0xffffffff81000000";

const guestTest = [join(kernelFolder("bookworm"), "lime.ko"), kernelFolder("trixie")].every(existsSync)
  ? testWith({ "qemu-system-x86_64": "qemu-system-x86", gcc: "gcc", cpio: "cpio" })
  : testLacking("kernels are missing: run scripts/fetch-vmi-kernel bookworm --lime, and then for trixie");

async function boot(options) {
  const guest = await bootKnownGuest({ folder: scratchFolder(), machine: "pc,max-ram-below-4g=160M", ...options });
  onTestFinished(guest.kill);
  return guest;
}

async function saveCore({ monitor }, { inUserMode = false } = {}) {
  const core = scratchFile("core");
  await monitor("stop");
  while (inUserMode && !(await monitor("info registers")).includes("CPL=3")) {
    await monitor("cont");
    await monitor("stop");
  }
  await monitor(`dump-guest-memory ${core}`);
  return core;
}

/** What the comparison with /proc rests on, and what /proc cannot show. */
async function expectKnownGuest(proc, core, { ps, threads, regions, handles, modules }) {
  const [files, mappings] = ["files", "mappings"].map((name) => ps.find((row) => row.name === name).pid);
  expect(ps.map(({ name, state }) => `${name} ${state}`)).toEqual(
    expect.arrayContaining(["zombie zombie", "stopped stopped", "inside sleeping", "kthreadd sleeping"]),
  );
  expect(threads.filter(({ process }) => process === "threads")).toHaveLength(3);
  expect(regions.filter(({ pid }) => pid === mappings).length).toBeGreaterThan(300);
  expect(modules.map(({ name }) => name)).toContain("overlay");
  expect(
    handles.filter(({ pid }) => pid === files).map(({ type, access, name }) => `${type} ${access} ${name}`),
  ).toEqual(
    expect.arrayContaining([
      ...["file rw /mnt/inner/notes of café.txt", "file rw /mnt/gone (deleted)", "file -w /bound/log"],
      ...["directory r- /mnt", "char rw /dev/null", "other rw anon_inode:[eventfd]"],
      ...[/^pipe r- pipe:/, /^socket rw socket:/].map((pattern) => expect.stringMatching(pattern)),
    ]),
  );
  expect(await printed("read", core, "linux_banner", `${proc.get("/proc/version").length}`, "--raw")).toBe(
    proc.get("/proc/version"),
  );
  expect(await printed("read", core, "0x20000000", "14", "--raw", "--pid", `${mappings}`)).toBe("without access");

  await using image = await MemoryImage.open(core);
  const linux = await Linux.open(image);
  const symbols = globalSymbols(proc);
  expect(symbols.length).toBeGreaterThan(20);
  expect(symbols.map(([name]) => [name, linux.symbol(name)])).toEqual(symbols);
  const code = Number(`0x${/(\w+)-\w+ : Kernel code/.exec(proc.get("/proc/iomem"))[1]}`);
  expect([linux.kernelBase, linux.space.translate(linux.kernelBase)]).toEqual([linux.symbol("_text"), code]);
  expect([linux.release, linux.hostname]).toEqual([proc.get("/proc/sys/kernel/osrelease").trim(), "known-guest"]);
  await damageAtRandom(image.memory, { runs: 4, reopen: false });
}

guestTest(
  "Debian 12, and then Debian 13 in the same RAM, agree with their /proc",
  async () => {
    // The first guest is kept out of low memory and the second out of the first's, so that both kernels stay whole.
    const [ram, lime] = [scratchFile("ram"), scratchFile("lime")];
    const first = await boot({
      release: "bookworm",
      ram,
      lime,
      size: 320 * MiB,
      append: "memmap=96M$16M pti=on SPIN=1",
    });
    await expectAgreement(first.proc, [ram, ...LOW_MEMORY]);
    const firstCore = await saveCore(first, { inUserMode: true });
    await first.kill();
    await expectKnownGuest(first.proc, firstCore, await expectAgreement(first.proc, [firstCore]));
    await expectAgreement(first.proc, [lime], { isInstant: false });
    const old = await listed("info", lime);
    expect(old).toMatchObject({
      format: "lime",
      system: "linux",
      levels: 4,
      release: expect.stringMatching(/^6\.1\./),
    });

    const second = await boot({
      release: "trixie",
      ram,
      size: 480 * MiB,
      cpu: "qemu64,+la57",
      append: "memmap=160M$4G",
    });
    await expectAgreement(second.proc, [ram, ...LOW_MEMORY]);
    const secondCore = await saveCore(second);
    await second.kill();
    await expectKnownGuest(second.proc, secondCore, await expectAgreement(second.proc, [secondCore]));
    const now = await listed("info", secondCore);
    expect(now).toMatchObject({ format: "elf", cpus: 1, levels: 5, release: expect.stringMatching(/^6\.12\./) });
    expect([old.kernelBase, now.kernelBase]).not.toEqual([UNRANDOMISED_BASE, UNRANDOMISED_BASE]);
    expect(await listed("info", secondCore, "--dtb", old.root)).toMatchObject({ release: old.release });
  },
  1_500_000,
);
