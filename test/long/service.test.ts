// Snapshots, backups and moves under a Linux guest, under an NBD client that knows what it wrote, and on real file systems.
import { existsSync, readdirSync, truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { openDisk } from "../../entries/disk.ts";
import { connectService } from "../../entries/service.ts";
import { contentOf, MIB, site, Writer } from "../../packages/service/test/support.ts";
import { mounted, testAsRoot } from "../support/devices.ts";
import { bootGuest, testWithGuest } from "../support/guest.ts";
import { testWith } from "../support/peers.ts";
import { outputOf, run } from "../support/run.ts";
import { scratchFolder } from "../support/scratch.ts";
import { guestioServe } from "../support/serve.ts";

const env = { ...process.env, PATH: `${process.env.PATH}:/usr/sbin` };
const HELD = { rate: 1, detach: true };

/** Space that was reserved for writes to come is a leak in a snapshot by reflink or after a kill, and does no harm. */
async function expectSound(path, mayLeak = false) {
  const { status, stdout, stderr } = await run("qemu-img", ["check", "-U", path]);
  expect(mayLeak ? [0, 3] : [0], stdout + stderr).toContain(status);
}

/** A server that is always started with the same command line. */
async function restartable(cwd, args) {
  const start = () => guestioServe([...args, "--control", "ctl.sock"], { cwd });
  const server = {
    process: await start(),
    service: connectService(join(cwd, "ctl.sock")),
    async restart(signal) {
      await server.process.stop(signal);
      server.process = await start();
    },
  };
  return server;
}

/** Each round writes a file of random data, syncs, and reads back every file past the cache. */
const WRITER = `#!/bin/sh -e
round=0
until [ -e /tmp/stop ]; do
  name=file$((round % 6))
  head -c 300k /dev/urandom >/tmp/next
  cp /tmp/next /mnt/$name; md5sum </tmp/next >/tmp/$name.sum; sync
  for sum in /tmp/*.sum; do
    dd if=/mnt/$(basename $sum .sum) bs=64k iflag=direct status=none | md5sum | cmp - $sum
  done
  round=$((round + 1)); echo $round >/tmp/count; mv /tmp/count /tmp/round
done
`;

testWithGuest({ "qemu-img": "qemu-utils", "mkfs.ext4": "e2fsprogs" })(
  "a guest on ext4 sees no error through a snapshot, backups, a resize, a move and kills",
  { timeout: 900_000 },
  async () => {
    const cwd = scratchFolder();
    const at = (name) => join(cwd, name);
    writeFileSync(at("first.img"), "");
    truncateSync(at("first.img"), 32 * MIB);
    await outputOf("mkfs.ext4", ["-q", "-b", "4096", "-E", "lazy_itable_init=0", at("first.img")], { env });
    await outputOf("qemu-img", ["convert", "-O", "qcow2", at("first.img"), at("disk.qcow2")]);
    const server = await restartable(cwd, ["disk.qcow2", "--vhost-user", "disk.sock"]);
    const { service } = server;
    const guest = await bootGuest({ disks: [{ socket: at("disk.sock") }], files: { writer: WRITER } });
    await guest.run("mount -t ext4 /dev/vda /mnt; echo 0 >/tmp/round");
    await guest.run("set +e; (/writer; echo $? >/tmp/done) >/tmp/errors 2>&1 &");
    const aRound = () =>
      guest.run(
        "was=$(cat /tmp/round); while [ $(cat /tmp/round) = $was ]; do [ ! -e /tmp/done ] || cat /tmp/errors /failed; sleep 0.1; done",
      );
    async function copy(kind, name, since) {
      await service[kind]({ file: at(name), ...(since && { since: at(since) }), ...HELD });
      await aRound();
      await service.limit({ rate: 0 });
      expect(await service.wait()).toMatchObject({ state: "done" });
    }

    await aRound();
    await copy("snapshot", "snap.qcow2");
    await server.restart("SIGKILL");
    await copy("backup", "full.qcow2");
    await copy("backup", "one.qcow2", "full.qcow2");
    await server.restart("SIGTERM");
    await aRound();
    expect((await service.resize({ size: "+16M" })).notes).toEqual(["the guest is told"]);
    await guest.run(`until grep -qx ${(48 * MIB) / 512} /sys/block/vda/size; do sleep 0.1; done`);
    await guest.run("echo grown | dd of=/dev/vda bs=1M seek=40 conv=sync,fsync oflag=direct status=none");
    await copy("backup", "two.qcow2", "one.qcow2");
    await service.move({ file: at("abandoned.img"), ...HELD });
    await server.restart("SIGKILL");
    await copy("move", "moved.qcow2");
    await aRound();
    await server.restart("SIGKILL");
    await aRound();

    expect(
      await guest.run("touch /tmp/stop; until [ -s /tmp/done ]; do sleep 0.1; done; cat /tmp/errors /tmp/done"),
    ).toBe("0");
    expect(await guest.run("umount /mnt; dmesg | grep -ciE 'I/O error|EXT4-fs (error|warning)' || true")).toBe("0");
    await guest.powerOff();
    expect((await service.status()).disks[0].source).toBe(at("moved.qcow2"));
    await server.process.stop();
    expect(existsSync(at("abandoned.img"))).toBe(false);
    for (const name of ["snap", "full", "one", "two", "moved"]) {
      await expectSound(at(`${name}.qcow2`), name === "moved");
      await outputOf("qemu-img", ["convert", at(`${name}.qcow2`), at("check.img")]);
      // A copy is a disk whose power was cut, so its journal is replayed first.
      await outputOf("e2fsck", ["-p", "-E", "journal_only", at("check.img")], { env });
      await outputOf("e2fsck", ["-fn", at("check.img")], { env });
    }
    expect((await contentOf(at("two.qcow2"))).toString("latin1", 40 * MIB, 40 * MIB + 5)).toBe("grown");
  },
);

testWith({ "qemu-img": "qemu-utils" })("each copy, as QEMU reads it, is the disk at its instant", async () => {
  const { folder, at, first } = await site("disk.qcow2", 16 * MIB);
  const server = await restartable(folder, ["disk.qcow2", "--nbd", "nbd.sock"]);
  const { service } = server;
  let client = await openDisk(server.process.address);
  onTestFinished(() => client.close());
  const writer = new Writer(first).start(client);
  const instants = new Map();
  let seed = 1;
  async function copy(kind, name, since) {
    await writer.progress();
    const from = writer.time;
    await service[kind]({ file: at(name), ...(since && { since: at(since) }), rate: "32M", detach: true });
    if (kind !== "move") instants.set(name, [from, writer.time]);
    expect(await service.wait()).toMatchObject({ state: "done" });
  }
  /** A client is told that a restart may have lost what it had not flushed, so it flushes first. */
  async function restart(signal) {
    await writer.stop();
    await client.flush();
    await server.restart(signal);
    writer.start(client, { seed: ++seed });
  }

  await copy("snapshot", "snap.qcow2");
  await restart("SIGKILL");
  await copy("backup", "full.qcow2");
  await copy("backup", "one.qcow2", "full.qcow2");
  await service.resize({ size: "20M" });
  // A client takes an export of another size for another disk, so it has to connect anew.
  await writer.stop();
  await client.flush();
  await client.close();
  client = await openDisk(server.process.address);
  writer.start(client, { seed: ++seed });
  await copy("move", "moved.qcow2");
  await restart("SIGTERM");
  await copy("snapshot", "later.qcow2");
  await copy("backup", "two.qcow2", "one.qcow2");
  await restart("SIGKILL");
  await writer.progress();
  await writer.stop();
  await server.process.stop();
  instants.set("moved.qcow2", [writer.time, writer.time]);
  for (const [name, [from, to]] of instants) {
    await expectSound(at(name), name === "moved.qcow2");
    await outputOf("qemu-img", ["convert", at(name), at("check.img")]);
    writer.expectInstant(await contentOf(at("check.img")), from, to);
  }
});

const testWithXfs = testAsRoot === test ? testWith({ "mkfs.xfs": "xfsprogs" }) : testAsRoot;

testWithXfs("with reflinks, a snapshot of a raw disk copies nothing", async () => {
  const { at, first, serve } = await site("first.img");
  writeFileSync(at("xfs"), "");
  truncateSync(at("xfs"), 320 * MIB);
  await outputOf("mkfs.xfs", ["-q", "-m", "reflink=1", at("xfs")], { env });
  const point = await mounted("-o", "loop", at("xfs"));
  writeFileSync(join(point, "disk.img"), first);
  const { service, client } = await serve({ source: join(point, "disk.img") });
  const writer = new Writer(first).start(client);
  await writer.progress();
  const from = writer.time;
  expect(await service.snapshot({ file: join(point, "snap.img") })).toMatchObject({
    method: "reflink",
    bytesCopied: 0,
  });
  const to = writer.time;
  await writer.progress();
  await writer.stop();
  writer.expectInstant(await contentOf(join(point, "snap.img")), from, to);
});

testAsRoot.each([
  ["backup", "another"],
  ["move", "another"],
  ["backup", "the disk's own"],
  ["move", "the disk's own"],
])("a %s that fills %s file system fails alone, and leaves nothing", async (kind, whose) => {
  const { at, first, serve } = await site("disk.img", 64 * MIB);
  const isShared = whose !== "another";
  const point = await mounted("-t", "tmpfs", "-o", `size=${isShared ? 96 : 8}m`, "tmpfs");
  const source = isShared ? join(point, "disk.img") : at("disk.img");
  if (isShared) writeFileSync(source, first);
  const { service, client } = await serve({ source });
  const writer = new Writer(first).start(client, { span: 4 * MIB });
  await expect(service[kind]({ file: join(point, "copy.img") })).rejects.toMatchObject({
    code: "DISK_NO_SPACE",
    message: expect.stringMatching(isShared ? /kept for guests' disks/ : /kept for|ENOSPC|no space/i),
  });
  await writer.progress();
  await writer.stop();
  await service.close();
  expect(readdirSync(point)).toEqual(isShared ? ["disk.img"] : []);
  writer.expectLatest(await contentOf(source));
});

testAsRoot("a backup leaves room for an overlay that is on its file system", async () => {
  const { serve } = await site("base.img", 64 * MIB);
  const point = await mounted("-t", "tmpfs", "-o", "size=30m", "tmpfs");
  const { service } = await serve({ layers: [`overlay:file=${join(point, "changes")}`], direct: false });
  await expect(service.backup({ file: join(point, "copy.img"), rate: "200M" })).rejects.toThrow(
    "kept for guests' disks",
  );
  await service.close();
});
