// Boots Linux in QEMU, with software emulation and no network, and runs commands in its shell.
import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { copyFileSync, existsSync, mkdirSync, readdirSync, writeFileSync } from "node:fs";
import { connect } from "node:net";
import { homedir } from "node:os";
import { dirname, join } from "node:path";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import { onTestFinished } from "vitest";
import { testLacking, testWith } from "./peers.ts";
import { outputOf, start } from "./run.ts";
import { scratchFolder } from "./scratch.ts";

const CACHE = join(process.env.XDG_CACHE_HOME ?? join(homedir(), ".cache"), "guestio");
const KERNEL = join(CACHE, "guest-kernel");
/** The host's own QEMU, which in CI is 7.2, and Debian 13's, which is 10.0. Each is a `qemu` for `bootGuest`. */
export const QEMUS = { host: "qemu-system-x86_64", trixie: join(CACHE, "qemu-trixie", "qemu-system-x86_64") };
const MODULES = ["virtio_ring", "virtio", "virtio_pci_modern_dev", "virtio_pci_legacy_dev", "virtio_pci", "virtio_blk"];
export const SCSI_MODULES = ["scsi_common", "scsi_mod", "sd_mod", "sg", "cdrom", "sr_mod", "isofs", "virtio_scsi"];
const READY = "guest is ready";
const COMMAND_SECONDS = 240;
const HARDWARE = [
  ["-accel", "tcg", "-machine", "q35,memory-backend=ram", "-smp", "2", "-m", "6G,slots=2,maxmem=8G"],
  ["-object", "memory-backend-memfd,id=ram,size=6G,share=on"],
].flat();

// Emulation on a busy host is slow enough to trip the kernel's own checks of time.
// A kernel that cleared each new page would mark it dirty, and so hide a device that does not.
const COMMAND_LINE =
  "console=ttyS0 loglevel=1 no_timer_check nowatchdog cryptomgr.notests mitigations=off init_on_alloc=0";
const bootDirectly = (kernel, initrd, commandLine) => ["-kernel", kernel, "-initrd", initrd, "-append", commandLine];

const INIT = `#!/bin/busybox sh
/bin/busybox --install -s /bin
mount -t devtmpfs dev /dev; mount -t proc proc /proc; mount -t sysfs sys /sys
for module in /modules/*; do insmod $module; done
stty -echo
echo "${READY}"
while read -r command; do sh -ec "$command" </dev/null 2>&1; echo "[exit $?]"; done
`;

/** A `test` that skips, or in CI fails, where no guest can be booted. */
export function testWithGuest(programs, qemu = QEMUS.host) {
  const guestTest = testWith({
    "qemu-system-x86_64": "qemu-system-x86",
    busybox: "busybox-static",
    cpio: "cpio",
    ...programs,
  });
  if (!existsSync(join(KERNEL, "made-by"))) {
    return testLacking("the guest's kernel is missing or outdated: run scripts/fetch-guest-kernel");
  }
  if (qemu !== QEMUS.host && !existsSync(qemu)) return testLacking("QEMU 10.0 is missing: run scripts/fetch-qemu");
  return guestTest;
}

/** Puts programs of the host in the guest's /usr/bin, with the libraries that they need. */
export function copyPrograms(root, programs) {
  const paths = programs.map((program) => join("/usr/bin", program));
  const libraries = paths.length > 0 ? execFileSync("ldd", paths, { encoding: "utf8" }).match(/\/\S+(?= \(0x)/g) : [];
  for (const path of new Set([...paths, ...libraries])) {
    mkdirSync(dirname(join(root, path)), { recursive: true });
    copyFileSync(path, join(root, path));
  }
}

function makeInitrd(folder, files, modules, programs) {
  const root = join(folder, "root");
  for (const name of ["bin", "dev", "proc", "sys", "mnt", "tmp", "modules"])
    mkdirSync(join(root, name), { recursive: true });
  copyFileSync("/bin/busybox", join(root, "bin/busybox"));
  // They load in the order of their names. One that is absent is built into the kernel.
  for (const [order, module] of [...MODULES, ...modules].entries()) {
    const file = readdirSync(KERNEL).find((name) => name.startsWith(`${module}.ko`));
    if (file) copyFileSync(join(KERNEL, file), join(root, "modules", `${10 + order}-${file}`));
  }
  for (const [name, content] of Object.entries({ ...files, init: INIT })) {
    writeFileSync(join(root, name), content, { mode: 0o755 });
  }
  copyPrograms(root, programs);
  execFileSync("sh", ["-c", "find . | cpio -o -H newc --quiet >../initrd"], { cwd: root });
  return join(folder, "initrd");
}

/**
 * `disks` are `{ socket, options }`, in the order of /dev/vda, /dev/vdb and so on. `files` go in the guest's root.
 * `hardware` is QEMU's flags for the machine, and `qemu` one of `QEMUS`. With `incoming` it waits for a migration.
 * `modules` load after those of virtio, and `programs` are taken from the host. `boot` is given the kernel, the initrd
 * and the command line, and resolves with the flags that make QEMU start them.
 */
export async function bootGuest({
  disks = [],
  files = {},
  hardware = HARDWARE,
  qemu = QEMUS.host,
  incoming = false,
  modules = [],
  programs = [],
  boot = bootDirectly,
}) {
  const folder = scratchFolder();
  const [major, minor] = /version (\d+)\.(\d+)/.exec(await outputOf(qemu, ["--version"])).slice(1);
  const reconnect = Number(major) * 100 + Number(minor) >= 902 ? "reconnect-ms=1000" : "reconnect=1";
  const args = [
    hardware,
    incoming ? ["-incoming", "defer"] : [],
    ["-nodefaults", "-nic", "none", "-display", "none", "-serial", "stdio"],
    ["-qmp", `unix:${folder}/qmp,server=on,wait=off`],
    await boot(join(KERNEL, "vmlinuz"), makeInitrd(folder, files, modules, programs), COMMAND_LINE),
    ...disks.map(({ socket, options }, index) => [
      ...["-chardev", `socket,id=disk${index},path=${socket},${reconnect}`],
      ...["-device", `vhost-user-blk-pci,chardev=disk${index}${options ? `,${options}` : ""}`],
    ]),
  ];
  const { child, output, exited } = start(qemu, args.flat(), { stdio: "pipe" });
  onTestFinished(() => void child.kill("SIGKILL"));
  let consumed = 0;

  async function until(pattern, what) {
    const deadline = Date.now() + COMMAND_SECONDS * 1000;
    while (child.exitCode === null && child.signalCode === null && Date.now() < deadline) {
      const match = pattern.exec(output.stdout.slice(consumed));
      if (match) {
        const before = output.stdout.slice(consumed, consumed + match.index);
        consumed += match.index + match[0].length;
        return { before: before.replaceAll("\r", "").trim(), match };
      }
      await sleep(20);
    }
    throw new Error(`the guest did not finish ${what}:\n${output.stdout.slice(-3000)}\n${output.stderr}`);
  }

  if (!incoming) await until(new RegExp(READY), "booting");
  let monitor;
  while (!monitor) {
    if (child.exitCode !== null) throw new Error(`QEMU did not start:\n${output.stderr}`);
    const socket = connect(`${folder}/qmp`).on("error", () => {});
    monitor = await once(socket, "connect").then(
      () => socket,
      () => sleep(20),
    );
  }
  onTestFinished(() => void monitor.destroy());
  const replies = createInterface({ input: monitor })[Symbol.asyncIterator]();

  const guest = {
    /** Runs one line of shell that has to succeed, and gives what it printed. */
    async run(command) {
      child.stdin.write(`${command}\n`);
      const { before, match } = await until(/\[exit (\d+)\]/, command);
      if (match[1] !== "0") throw new Error(`${command} ended with ${match[1]} in the guest:\n${before}`);
      return before;
    },
    async qmp(execute, parameters = {}) {
      monitor.write(`${JSON.stringify({ execute, arguments: parameters })}\n`);
      for (;;) {
        const { value, done } = await replies.next();
        if (done) throw new Error(`QEMU ended during ${execute}:\n${output.stderr}`);
        const reply = JSON.parse(value);
        if (reply.error) throw new Error(`${execute}: ${reply.error.desc}`);
        if ("return" in reply) return reply.return;
      }
    },
    async reboot() {
      child.stdin.write("reboot -f\n");
      await until(new RegExp(READY), "rebooting");
    },
    async kill() {
      child.kill("SIGKILL");
      await exited;
    },
    async powerOff() {
      child.stdin.write("poweroff -f\n");
      await exited;
    },
  };
  await guest.qmp("qmp_capabilities");
  return guest;
}
