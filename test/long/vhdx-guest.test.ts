import { createHash, randomBytes } from "node:crypto";
import { readFileSync, truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { bootGuest, testWithGuest } from "../support/guest.ts";
import { guestio, outputOf } from "../support/run.ts";
import { scratchFolder } from "../support/scratch.ts";
import { guestioServe } from "../support/serve.ts";

const test = testWithGuest({ "qemu-img": "qemu-utils", "mkfs.ext4": "e2fsprogs" });
const env = { ...process.env, PATH: `${process.env.PATH}:/usr/sbin` };
const MiB = 2 ** 20;
const KILLS = 4;
const FILES_PER_KILL = 4;

test("Linux keeps its files on a growing VHDX through kills of the server", { timeout: 600_000 }, async () => {
  const folder = scratchFolder();
  const [raw, image, socket] = ["raw", "disk.vhdx", "socket"].map((name) => join(folder, name));
  writeFileSync(raw, "");
  truncateSync(raw, 128 * MiB);
  await outputOf("mkfs.ext4", ["-q", "-b", "4096", raw], { env });
  await outputOf("qemu-img", ["convert", "-O", "vhdx", "-o", "block_size=1M", raw, image]);
  const serve = () => guestioServe([image, "--vhost-user", socket]);
  const isDirty = async () => JSON.parse((await guestio(["image", "info", "--json", image])).stdout).dirty;
  const sample = randomBytes(MiB);
  let server = await serve();
  const guest = await bootGuest({ disks: [{ socket }], files: { sample } });
  await guest.run("mount -t ext4 /dev/vda /mnt");

  // Each file needs a new block. The writer works without a pause, and starts on a new file whenever it may.
  const copy = "dd if=/sample of=/mnt/$n bs=256k oflag=direct conv=notrunc,fsync status=none";
  const next = "if [ $n -lt $(cat /tmp/limit) ]; then n=$((n + 1)); fi";
  const writer = `n=1; until [ -e /tmp/stop ]; do ${copy}; touch /tmp/wrote.$n; ${next}; done; touch /tmp/done`;
  const allow = (count) => guest.run(`echo ${count} >/tmp/new; mv /tmp/new /tmp/limit`);
  const waitFor = (name) => guest.run(`until [ -e /tmp/${name} ] || [ -s /tmp/errors ]; do sleep 0.05; done`);
  await allow(1);
  await guest.run(`(${writer}) >/tmp/errors 2>&1 &`);
  for (let kill = 1; kill <= KILLS; kill++) {
    // The server that was started last has added blocks, and has more to add.
    const files = 2 * kill * FILES_PER_KILL;
    await allow(files);
    await waitFor(`wrote.${files - 1}`);
    await allow(files + FILES_PER_KILL);
    await server.stop("SIGKILL");
    expect(await isDirty()).toBe(true);
    server = await serve();
  }
  const count = (2 * KILLS + 1) * FILES_PER_KILL;
  await waitFor(`wrote.${count}`);
  await guest.run("touch /tmp/stop");
  await waitFor("done");
  expect(await guest.run("cat /tmp/errors; umount /mnt; dmesg | grep -iE 'I/O error|EXT4-fs error' || true")).toBe("");
  const sums = await guest.run("mount -t ext4 /dev/vda /mnt; md5sum /mnt/[0-9]* | cut -c1-32; umount /mnt");
  expect(sums.split("\n")).toEqual(Array(count).fill(createHash("md5").update(sample).digest("hex")));
  await guest.powerOff();
  await server.stop("SIGKILL");

  // QEMU replays the log that the last server left.
  await outputOf("qemu-img", ["check", "-r", "all", image]);
  await outputOf("qemu-img", ["convert", "-f", "vhdx", image, raw]);
  await outputOf("e2fsck", ["-fn", raw], { env });
  await outputOf("debugfs", ["-R", `rdump / ${folder}`, raw], { env });
  for (let file = 1; file <= count; file++) expect(readFileSync(join(folder, String(file))).equals(sample)).toBe(true);
});
