// A guest's boot is traced under `serve`, and replayed on raw and qcow2 in one report.
import { randomBytes } from "node:crypto";
import { copyFileSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { benchJson, fioJson } from "../bench/support.ts";
import { bootGuest, testWithGuest } from "../support/guest.ts";
import { outputOf } from "../support/run.ts";
import { scratchFolder } from "../support/scratch.ts";
import { guestioServe } from "../support/serve.ts";

const test = testWithGuest({ "qemu-img": "qemu-utils", "mkfs.ext4": "e2fsprogs", fio: "fio" });
const env = { ...process.env, PATH: `${process.env.PATH}:/usr/sbin` };

const START_UP = `for unit in /etc/*; do /bin/busybox md5sum $unit >>/var/boot.log; done
/bin/busybox cp /bin/busybox /var/copy && /bin/busybox sync`;

/** A root file system whose own programs read its files and write a log. */
async function makeRoot(folder) {
  const root = join(folder, "root");
  for (const name of ["bin", "etc", "var"]) mkdirSync(join(root, name), { recursive: true });
  copyFileSync("/bin/busybox", join(root, "bin/busybox"));
  for (let unit = 1; unit <= 40; unit++) writeFileSync(join(root, `etc/${unit}`), randomBytes(unit * 5000));
  writeFileSync(join(root, "start-up"), START_UP);
  await outputOf("mkfs.ext4", ["-q", "-E", "lazy_itable_init=0", "-d", root, "root.img", "64M"], { cwd: folder, env });
  await outputOf("qemu-img", ["convert", "-O", "qcow2", "root.img", "root.qcow2"], { cwd: folder });
}

test("a guest's boot is traced, and replayed on raw and qcow2", { timeout: 600_000 }, async () => {
  const folder = scratchFolder();
  await makeRoot(folder);
  const socket = join(folder, "socket");
  const layers = ["--layer", "overlay", "--layer", "trace:file=boot.iolog"];
  const server = await guestioServe(["root.img", "--vhost-user", socket, ...layers], { cwd: folder });
  const guest = await bootGuest({ disks: [{ socket }] });
  await guest.run("mount -t ext4 /dev/vda /mnt; chroot /mnt /bin/busybox sh /start-up; umount /mnt");
  const [, , sectorsRead, , , , sectorsWritten] = (await guest.run("cat /sys/block/vda/stat")).split(/\s+/).map(Number);
  await guest.powerOff();
  expect((await server.stop()).status).toBe(0);

  const replay = "--name=boot --read_iolog=boot.iolog --replay_no_stall=1 --iodepth=8";
  const disks = "--disk root.img --label raw --disk root.qcow2 --format=qcow2 --label qcow2";
  const { jobs, comparison } = await benchJson(folder, `${replay} --force ${disks} --rounds=3 --report=boot.html`);
  expect(comparison.map(({ disk }) => disk)).toEqual(["raw", "qcow2"]);
  const byFio = await fioJson(folder, `${replay} --replay_redirect=root.img`);
  for (const { read, write } of [...jobs, ...byFio.jobs]) {
    // The firmware reads a few sectors before the kernel counts.
    expect(read.io_bytes / 512 - sectorsRead).toSatisfy((more) => more >= 0 && more <= 16);
    expect(write.io_bytes).toBe(sectorsWritten * 512);
  }
  expect(sectorsWritten).toBeGreaterThan(1000);
  expect(jobs.map(({ sync }) => sync.total_ios > 0)).toEqual([true, true]);
  await outputOf("qemu-img", ["check", "root.qcow2"], { cwd: folder });

  const report = readFileSync(join(folder, "boot.html"), "utf8");
  for (const line of ["raw, reads", "raw, writes", "qcow2, reads", "qcow2, writes"]) {
    // Its throughput over time, its latency over time, and its percentiles.
    expect(report.split(`<title>${line}</title>`)).toHaveLength(1 + 3);
  }
});
