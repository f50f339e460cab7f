// Debian's Linux and nvme-cli, in v86, with the root file system on the NVMe controller.
import { createHash, randomBytes } from "node:crypto";
import { copyFileSync, readFileSync, writeFileSync } from "node:fs";
import { createDisk, faults, openDisk } from "guestio/disk";
import { V86 } from "v86";
import { expect, onTestFinished, vi } from "vitest";
import { attachNvme, saveMachine } from "../../examples/v86/attach.js";
import { CHECKOUT, outputOf } from "../support/run.ts";
import { scratchFolder } from "../support/scratch.ts";
import { GUEST, testWithV86 } from "./v86/guest.ts";

const MiB = 2 ** 20;
const md5 = (bytes) => createHash("md5").update(bytes).digest("hex");
const until = (look) => vi.waitUntil(look, { timeout: 300_000, interval: 20 });

async function newMachine(disks) {
  const emulator = new V86({
    wasm_path: `${CHECKOUT}node_modules/v86/build/v86.wasm`,
    memory_size: 128 * MiB,
    bios: { url: `${GUEST}/bios.bin` },
    bzimage: { url: `${GUEST}/vmlinuz` },
    initrd: { url: `${GUEST}/initrd` },
    cmdline:
      "disk=nvme0n1 console=ttyS0 loglevel=1 no_timer_check nowatchdog cryptomgr.notests mitigations=off tsc=reliable",
  });
  onTestFinished(() => emulator.destroy());
  await new Promise((resolve) => emulator.add_listener("emulator-loaded", resolve));
  let output = "";
  emulator.add_listener("serial0-output-byte", (byte) => {
    if (byte !== 13) output += String.fromCharCode(byte);
  });
  const type = (line) => emulator.serial0_send(`${line}\n`);
  const waitFor = (pattern) =>
    until(() => pattern.exec(output)).catch(() => Promise.reject(new Error(`no ${pattern} in:\n${output}`)));
  /** Gives all that a line of the shell prints. */
  async function sh(line) {
    output = "";
    type(`echo "<"go; ${line}; echo end">"`);
    return (await waitFor(/<go\n(.*)end>/s))[1].trim();
  }
  const nvme = async (words) => JSON.parse(await sh(`nvme ${words} -o json`));
  return { emulator, controller: attachNvme(emulator, disks), type, waitFor, sh, nvme };
}

testWithV86({ e2fsck: "e2fsprogs" })(
  "Linux writes, trims and verifies ext4 on NVMe around a save and restore, and nvme-cli reads the controller",
  { timeout: 1_200_000 },
  async () => {
    const cwd = scratchFolder();
    const env = { ...process.env, PATH: `${process.env.PATH}:/usr/sbin` };
    const host = (program, ...args) => outputOf(program, args, { cwd, env });
    const told = vi.spyOn(console, "error").mockImplementation(() => {});
    onTestFinished(() => told.mockRestore());
    const seed = randomBytes(2 * MiB + 123);
    writeFileSync(`${cwd}/seed`, seed);
    copyFileSync(`${GUEST}/root.img`, `${cwd}/root.img`);
    await host("debugfs", "-w", "-R", "write seed seed", "root.img");
    await (await createDisk(`${cwd}/second.qcow2`, 8 * MiB)).close();
    let [root, second, readOnly] = [];
    async function openDisks() {
      root = faults(await openDisk(`${cwd}/root.img`));
      second = faults(await openDisk(`${cwd}/second.qcow2`, { sectorSize: 4096 }));
      readOnly = await openDisk("null:1M", { readOnly: true });
      return [root, second, readOnly];
    }
    const closeDisks = () => Promise.all([root, second, readOnly].map((disk) => disk.close()));
    const allocated = async () =>
      (await root.extents()).reduce((sum, run) => sum + (run.allocated ? run.length : 0), 0);

    let vm = await newMachine(await openDisks());
    onTestFinished(closeDisks);
    vm.emulator.run();
    await vm.waitFor(/\/ # /);

    async function writeTrimAndVerify(name) {
      await vm.sh(`cat seed seed >junk; cp seed ${name}; sync`);
      const before = await allocated();
      expect(await vm.sh("rm junk; sync; fstrim /")).toBe("");
      expect(before - (await allocated())).toBeGreaterThanOrEqual(4 * MiB);
      expect(await vm.sh(`echo 3 >/proc/sys/vm/drop_caches; md5sum <${name}`)).toBe(`${md5(seed)}  -`);
    }
    await writeTrimAndVerify("before");
    expect(await vm.sh("cd /sys/block; cat nvme0n?/queue/logical_block_size nvme0n?/ro nvme0n1/queue/fua; cd /")).toBe(
      "512\n4096\n512\n0\n0\n1\n1",
    );

    // The save comes while the controller holds a write, and the rest of that copy runs on the second machine.
    second.inject({ fault: "hang", on: ["write"], after: 2, times: 1 });
    await vm.sh("dd if=seed of=/dev/nvme0n2 bs=256k count=8 oflag=direct 2>/dev/null & true");
    await until(() => second.faultCount > 0);
    await vm.emulator.stop();
    const pausing = vm.controller.pause();
    second.release();
    await pausing;
    await vm.controller.flush();
    const [machineState, controllerState] = [await saveMachine(vm.emulator), JSON.stringify(vm.controller.save())];
    const bytesBefore = root.counters.bytesWritten + second.counters.bytesWritten;
    expect(root.counters.bytesBounced).toBe(0);
    await closeDisks();

    vm = await newMachine(await openDisks());
    await vm.emulator.restore_state(machineState);
    vm.controller.restore(JSON.parse(controllerState));
    vm.controller.resume();
    vm.emulator.run();
    await vm.sh("wait");
    const copied = Buffer.alloc(2 * MiB);
    await second.read(0, copied);
    expect(md5(copied)).toBe(md5(seed.subarray(0, 2 * MiB)));
    expect(await vm.sh("nvme set-feature /dev/nvme0 -f 6 -v 0 && nvme get-feature /dev/nvme0 -f 6 -H")).toMatch(
      /Disabled/,
    );
    await writeTrimAndVerify("after");

    expect(await vm.nvme("id-ctrl /dev/nvme0")).toMatchObject({
      sn: "v86".padEnd(20),
      mn: "guestio".padEnd(40),
      ver: 0x10400,
      cntrltype: 1,
      mdts: 10,
      nn: 3,
      oncs: 0x1c,
      vwc: 7,
      subnqn: expect.stringMatching(/^nqn\.2014-08\.org\.nvmexpress:uuid:[\da-f-]{36}$/),
    });
    expect(await vm.nvme("id-ns /dev/nvme0n2")).toMatchObject({ nsze: 2048, lbafs: [{ ds: 12, ms: 0 }] });
    expect(await vm.sh("nvme ns-descs /dev/nvme0n1")).toMatch(/uuid +: [\da-f]{8}-[\da-f]{4}-8/);
    expect(await vm.sh("nvme fw-log /dev/nvme0")).toMatch(/afi +: 0x1\nfrs1 .*\(1\.0/);
    expect(await vm.sh("nvme effects-log /dev/nvme0 --csi 0 -H")).toMatch(/IOCS8 .*Write Zeroes.* 00000003/);

    second.inject({ fault: "bad-sector", offset: 5 * 4096, length: 4096 });
    const readBlock = "dd if=/dev/nvme0n2 of=/dev/null bs=4k skip=5 count=1 iflag=direct";
    expect(await vm.sh(`${readBlock}; dmesg | tail -n 3`)).toMatch(/critical medium error, dev nvme0n2, sector 40 /);
    expect((await vm.nvme("error-log /dev/nvme0 -e 1")).errors).toMatchObject([
      { sqid: 1, status_field: 0x6281, lba: 5, nsid: 2 },
    ]);
    expect(await vm.sh(`nvme write-zeroes /dev/nvme0n2 -s 5 -c 0; ${readBlock}`)).toMatch(/Success.*1\+0 records out/s);

    await vm.sh("sync");
    const health = await vm.nvme("smart-log /dev/nvme0");
    const units = (bytesBefore + root.counters.bytesWritten + second.counters.bytesWritten) / 512_000;
    expect(Math.abs(Number(health.data_units_written) - units)).toBeLessThan(2);
    expect([health.media_errors, health.critical_warning, health.power_cycles].map(Number)).toEqual([1, 0, 1]);

    await second.resize(12 * MiB);
    vm.controller.notifyResize();
    await vm.sh(`until [ $(cat /sys/block/nvme0n2/size) = ${(12 * MiB) / 512} ]; do sleep 0.1; done`);

    // A reset of the controller, and then one of the PCI function.
    await vm.sh("nvme reset /dev/nvme0; echo 1 >/sys/class/nvme/nvme0/device/reset");
    expect(await vm.sh("echo 3 >/proc/sys/vm/drop_caches; md5sum <before")).toBe(`${md5(seed)}  -`);
    expect(await vm.sh("dmesg | grep -i 'nvme\\|ext4' | grep -i ' QID \\|abort\\|fail\\|ext4-fs error'")).toBe("");

    vm.type("exit");
    await vm.waitFor(/System halted/);
    await vm.controller.pause();
    expect(vm.controller.save()).toMatchObject({ shutdown: "complete", isFatal: false });
    expect(told.mock.calls).toEqual([[expect.stringMatching(/^command 0x2 of queue 1 ended with 0x281/)]]);
    expect(root.counters.bytesBounced).toBe(0);
    await closeDisks();
    await host("e2fsck", "-fn", "root.img");
    for (const name of ["before", "after"]) {
      await host("debugfs", "-R", `dump ${name} dumped`, "root.img");
      expect(md5(readFileSync(`${cwd}/dumped`))).toBe(md5(seed));
    }
  },
);
