// Boots Debian's i386 Linux in v86, with its root file system on a qcow2 clone and its console on this terminal.
// Run: bash scripts/fetch-i386-guest && node examples/v86/boot.js vm.qcow2    (the clone is made if it is missing)
// With --nvme the disk is on an NVMe controller, and otherwise it is a virtio-blk device.
import { existsSync } from "node:fs";
import { homedir } from "node:os";
import { fileURLToPath } from "node:url";
import { parseArgs } from "node:util";
import { createDisk, openDisk } from "guestio/disk";
import { V86 } from "v86";
import { attachDisk, attachNvme } from "./attach.js";

const guest = `${process.env.XDG_CACHE_HOME ?? `${homedir()}/.cache`}/guestio/i386-guest`;
if (!existsSync(guest)) {
  console.error(`${guest} is missing: make it with scripts/fetch-i386-guest`);
  process.exit(1);
}
const { values, positionals } = parseArgs({ options: { nvme: { type: "boolean" } }, allowPositionals: true });
const [clone = "vm.qcow2"] = positionals;
const [attach, diskName] = values.nvme ? [attachNvme, "nvme0n1"] : [attachDisk, "vda"];
// The base is outside the clone's folder, which takes trust.
const disk = existsSync(clone)
  ? await openDisk(clone, { trustBacking: true })
  : await createDisk(clone, undefined, { backing: `${guest}/root.img`, trustBacking: true });

const emulator = new V86({
  wasm_path: fileURLToPath(import.meta.resolve("v86/build/v86.wasm")),
  memory_size: 128 * 2 ** 20,
  bios: { url: `${guest}/bios.bin` },
  bzimage: { url: `${guest}/vmlinuz` },
  initrd: { url: `${guest}/initrd` },
  // The rest spares an emulated CPU the kernel's checks of itself.
  cmdline: `disk=${diskName} console=ttyS0 quiet no_timer_check nowatchdog cryptomgr.notests mitigations=off tsc=reliable`,
});
await new Promise((resolve) => emulator.add_listener("emulator-loaded", resolve));
const device = attach(emulator, disk);
emulator.run();

if (process.stdin.isTTY) process.stdin.setRawMode(true);
process.stdin.on("data", (bytes) => emulator.serial_send_bytes(0, bytes));
await new Promise((resolve) => {
  let tail = "";
  emulator.add_listener("serial0-output-byte", (byte) => {
    process.stdout.write(Uint8Array.of(byte));
    tail = tail.slice(-20) + String.fromCharCode(byte);
    if (tail.endsWith("System halted\r\n")) resolve();
  });
});

process.stdin.destroy();
await emulator.destroy();
await device.pause();
const { bytesRead, bytesWritten, bytesBounced } = disk.counters;
console.log(`host: ${bytesRead} bytes read, ${bytesWritten} written, ${bytesBounced} bounced`);
await disk.flush();
await disk.close();
