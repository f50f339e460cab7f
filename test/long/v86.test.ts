// The emulator v86 runs SeaBIOS and Linux, whose drivers were written with no knowledge of this device.
import { createHash, randomBytes } from "node:crypto";
import { once } from "node:events";
import { copyFileSync, readFileSync, truncateSync, writeFileSync } from "node:fs";
import { expect, onTestFinished } from "vitest";
import { CHECKOUT, guestio, outputOf, start } from "../support/run.ts";
import { scratchFolder } from "../support/scratch.ts";
import { GUEST, testWithV86 } from "./v86/guest.ts";

const TIMEOUT_MS = 600_000;

const md5 = (bytes) => createHash("md5").update(bytes).digest("hex");

testWithV86({ "qemu-img": "qemu-utils", debugfs: "e2fsprogs" })(
  "Linux boots from a qcow2 clone, each side reads the other's file, and no byte is bounced",
  { timeout: TIMEOUT_MS },
  async () => {
    const cwd = scratchFolder();
    const env = { ...process.env, PATH: `${process.env.PATH}:/usr/sbin` };
    const host = (program, ...args) => outputOf(program, args, { cwd, env });
    const fromHost = randomBytes(2 ** 20 + 123);
    writeFileSync(`${cwd}/from-host`, fromHost);
    copyFileSync(`${GUEST}/root.img`, `${cwd}/base.img`);
    await host("debugfs", "-w", "-R", "write from-host from-host", "base.img");
    const base = md5(readFileSync(`${cwd}/base.img`));
    expect((await guestio(["image", "create", "vm.qcow2", "--backing", "base.img"], { cwd })).status).toBe(0);

    const boot = [`${CHECKOUT}examples/v86/boot.js`, "vm.qcow2"];
    const { child, output, exited } = start(process.execPath, boot, { cwd, stdio: "pipe" });
    onTestFinished(() => void child.kill("SIGKILL"));
    while (!output.stdout.includes("/ # ")) {
      const ending = await Promise.race([once(child.stdout, "data").then(() => undefined), exited]);
      expect(ending).toBeUndefined();
    }
    const commands = [
      "md5sum from-host",
      "cat bin/busybox from-host >from-guest",
      "dd if=from-host of=direct bs=64k count=16 iflag=direct oflag=direct",
      "exit",
    ];
    child.stdin.write(`${commands.join("; ")}\n`);
    const { status, stdout, stderr } = await exited;
    expect({ status, stderr }).toEqual({ status: 0, stderr: "" });
    expect(stdout).toMatch(/This is Linux \S+ i686/);
    expect(stdout).toContain(`${md5(fromHost)}  from-host`);
    expect(stdout).toMatch(/host: \d{7,} bytes read, \d{7,} written, 0 bounced/);

    await host("qemu-img", "check", "vm.qcow2");
    await host("qemu-img", "convert", "-O", "raw", "vm.qcow2", "after.img");
    await host("e2fsck", "-fn", "after.img");
    async function fileInGuest(path) {
      await host("debugfs", "-R", `dump ${path} dumped`, "after.img");
      return readFileSync(`${cwd}/dumped`);
    }
    expect(md5(await fileInGuest("from-guest"))).toBe(md5(Buffer.concat([await fileInGuest("bin/busybox"), fromHost])));
    expect(md5(await fileInGuest("direct"))).toBe(md5(fromHost.subarray(0, 2 ** 20)));
    expect(md5(readFileSync(`${cwd}/base.img`))).toBe(base);
  },
);

const BOOT_FROM_DISK = `
  import { openDisk } from "guestio/disk";
  import { V86 } from "v86";
  import * as glue from "./examples/v86/attach.js";
  const [bios, image, attach, jit] = process.argv.slice(1);
  const emulator = new V86({ wasm_path: "node_modules/v86/build/v86.wasm", bios: { url: bios } });
  await new Promise((resolve) => emulator.add_listener("emulator-loaded", resolve));
  const { cpu } = emulator.v86;
  if (jit === "deaf") cpu.jit_dirty_cache = () => {};
  const finishCompiling = cpu.codegen_finalize_finished;
  cpu.codegen_finalize_finished = (index, address, flags) => {
    finishCompiling(index, address, flags);
    if (address >>> 12 === 8) emulator.serial0_send("!");
  };
  glue[attach](emulator, await openDisk(image));
  emulator.add_listener("serial0-output-byte", (byte) => {
    if (byte === 10) process.exit();
    process.stdout.write(Uint8Array.of(byte));
  });
  emulator.run();`;

testWithV86({ as: "binutils", ld: "binutils" })(
  "SeaBIOS boots from virtio and NVMe, and runs code that a read has put over compiled code only if the JIT is told",
  { timeout: TIMEOUT_MS },
  async () => {
    const folder = scratchFolder();
    const [object, image] = [`${folder}/boot.o`, `${folder}/boot.img`];
    await outputOf("as", ["--32", "-o", object, `${CHECKOUT}test/long/v86/overlay-code.s`]);
    await outputOf("ld", ["-m", "elf_i386", "-Ttext=0x7c00", "-e", "0x7c00", "--oformat=binary", "-o", image, object]);
    truncateSync(image, 4 * 2 ** 20);
    const script = ["--input-type=module", "--eval", BOOT_FROM_DISK];
    const boot = (bios, ...args) =>
      outputOf(process.execPath, [...script, `${GUEST}/${bios}`, image, ...args], {
        cwd: CHECKOUT,
        timeout: TIMEOUT_MS / 3,
      });
    expect(await boot("bios.bin", "attachDisk", "told")).toBe("ABB");
    expect(await boot("bios.bin", "attachDisk", "deaf")).toBe("AAB");
    expect(await boot("bios-256k.bin", "attachNvme", "told")).toBe("ABB");
  },
);
