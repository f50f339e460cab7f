// Boots a Debian kernel with init.c as its only program. The benchmark uses this too, so it needs no test runner.
import { execFileSync } from "node:child_process";
import {
  appendFileSync,
  copyFileSync,
  existsSync,
  mkdirSync,
  readFileSync,
  truncateSync,
  writeFileSync,
} from "node:fs";
import { homedir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { start } from "../run.ts";

const CACHE = join(process.env.XDG_CACHE_HOME ?? join(homedir(), ".cache"), "guestio");
const VIRTIO = ["virtio", "virtio_ring", "virtio_pci_modern_dev", "virtio_pci_legacy_dev", "virtio_pci", "virtio_blk"];
const PATIENCE_MS = 500_000;

/** Where scripts/fetch-vmi-kernel puts a release's kernel. */
export const kernelFolder = (release) => join(CACHE, `vmi-${release}`);

function makeInitrd(folder, release, withLime) {
  const root = join(folder, "root");
  mkdirSync(join(root, "modules"), { recursive: true });
  const source = fileURLToPath(new URL("init.c", import.meta.url));
  execFileSync("gcc", ["-static", "-pthread", "-Wall", "-Werror", "-o", join(root, "init"), source]);
  // They load in the order of their names. One that is absent is built into the kernel.
  for (const [order, name] of ["overlay", "dummy", ...(withLime ? VIRTIO : [])].entries()) {
    const file = join(kernelFolder(release), `${name}.ko`);
    if (existsSync(file)) copyFileSync(file, join(root, "modules", `${order}-${name}.ko`));
  }
  if (withLime) copyFileSync(join(kernelFolder(release), "lime.ko"), join(root, "lime.ko"));
  execFileSync("sh", ["-c", "find . | cpio -o -H newc --quiet >../initrd"], { cwd: root });
  return join(folder, "initrd");
}

/** The files that the guest copied from /proc, by path. */
function readReport(path) {
  const records = readFileSync(path, "utf8").split("\x01").slice(0, -1);
  return new Map(records.map((record) => /^(.*?)\n(.*)$/s.exec(record).slice(1)));
}

/**
 * `folder` is an empty one, `ram` the path of the RAM file, and `append` more words for the kernel. With `lime`, a path,
 * the guest captures itself there. The guest goes on running until `kill`.
 */
export async function bootKnownGuest({ folder, release, ram, size, machine, cpu = "qemu64", append = "", lime }) {
  // A RAM file keeps what an earlier guest left in it.
  appendFileSync(ram, "");
  truncateSync(ram, size);
  if (lime) {
    writeFileSync(lime, "");
    truncateSync(lime, size + 2 ** 20);
  }
  const args = [
    ["-accel", "tcg", "-machine", `${machine},memory-backend=ram`, "-cpu", cpu, "-m", `${size}B`],
    ["-object", `memory-backend-file,id=ram,size=${size},mem-path=${ram},share=on`],
    ["-nodefaults", "-nic", "none", "-display", "none", "-no-reboot", "-monitor", "stdio"],
    ["-serial", `file:${folder}/console`, "-serial", `file:${folder}/report`],
    ["-kernel", join(kernelFolder(release), "vmlinuz"), "-initrd", makeInitrd(folder, release, lime !== undefined)],
    ["-append", `console=ttyS0 loglevel=1 panic=-1 no_timer_check nowatchdog cryptomgr.notests ${append}`],
    lime ? ["-drive", `file=${lime},format=raw,if=virtio,cache=unsafe`] : [],
  ];
  writeFileSync(`${folder}/console`, "");
  const { child, output, exited } = start("qemu-system-x86_64", args.flat(), { stdio: "pipe" });
  const printed = () => readFileSync(`${folder}/console`, "utf8");

  async function kill() {
    child.kill("SIGKILL");
    await exited;
  }

  async function until(isDone, what) {
    for (const deadline = Date.now() + PATIENCE_MS; !isDone(); await sleep(50)) {
      if (child.exitCode === null && child.signalCode === null && Date.now() < deadline) continue;
      await kill();
      throw new Error(`the guest did not finish ${what}:\n${printed().slice(-3000)}\n${output.stderr}`);
    }
  }

  async function monitor(line) {
    const from = output.stdout.length;
    child.stdin.write(`${line}\n`);
    await until(() => output.stdout.includes("(qemu) ", from), line);
    return output.stdout.slice(from);
  }

  await until(() => printed().includes("guest is ready"), "booting");
  return { proc: readReport(`${folder}/report`), monitor, kill };
}
