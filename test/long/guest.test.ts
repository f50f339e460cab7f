// One unmodified Linux guest with a disk for each combination of format, ring and number of queues.
import { createHash, randomBytes } from "node:crypto";
import { readFileSync, statSync, truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { expect } from "vitest";
import { bootGuest, testWithGuest } from "../support/guest.ts";
import { outputOf, run } from "../support/run.ts";
import { scratchFolder } from "../support/scratch.ts";
import { guestioServe } from "../support/serve.ts";

const test = testWithGuest({ "qemu-img": "qemu-utils", "mkfs.ext4": "e2fsprogs" });
const env = { ...process.env, PATH: `${process.env.PATH}:/usr/sbin` };
const MIB = 2 ** 20;
const DISK_SIZE = 64 * MIB;
const BLOCK = 32 * 1024;
const BLOCKS = 32;
const WRITERS = 2;
/** So long that writes end out of order and are nearly always in flight, and the emulated CPUs have little to do. */
const DELAY = "100ms..700ms";

const md5 = (bytes) => createHash("md5").update(bytes).digest("hex");
const spaceOf = (file) => statSync(file).blocks * 512;

// Each writer puts the sample into a file of its own, again and again, with direct writes that it then reads back.
// It alternates with other data, so that a write that was answered and lost shows as the round before.
const WRITER = `#!/bin/sh -e
while :; do
  for source in /other /sample; do
    dd if=$source of=$1 bs=${BLOCK} oflag=direct conv=notrunc,fsync status=none
    dd if=$1 bs=${BLOCK * BLOCKS} iflag=direct status=none | cmp - $source
  done
  if [ -e /tmp/stop ]; then exit; fi
done
`;

async function makeDisks(folder) {
  const disks = [];
  for (const format of ["raw", "qcow2"]) {
    for (const packed of ["off", "on"]) {
      for (const queues of [1, 2]) {
        const name = `vd${"abcdefgh"[disks.length]}`;
        const [raw, image, socket] = ["raw", format, "socket"].map((ending) => join(folder, `${name}.${ending}`));
        writeFileSync(raw, "");
        truncateSync(raw, DISK_SIZE);
        await outputOf("mkfs.ext4", ["-q", "-b", "4096", "-E", "lazy_itable_init=0", raw], { env });
        if (format !== "raw") await outputOf("qemu-img", ["convert", "-O", format, raw, image]);
        // Indirect descriptors and event indexes are off for some, in both kinds of ring.
        const plain = format === "raw" && queues === 1 ? ",indirect_desc=off,event_idx=off" : "";
        const options = `packed=${packed},num-queues=${queues}${plain}`;
        disks.push({ name, format, packed, queues, raw, image, socket, options, logs: [] });
      }
    }
  }
  return disks;
}

async function serve(disk, delay) {
  const layers = delay ? ["--layer", `delay:write=${delay}`] : [];
  const flags = ["--format", disk.format, "--vhost-user", disk.socket, "--serial", `serial-${disk.name}`];
  disk.server = await guestioServe([disk.image, ...flags, ...layers]);
  disk.logs.push(disk.server.output);
}

test("Linux keeps its files through kills of the server, a pause, a hot-plug and a reboot", {
  timeout: 900_000,
}, async () => {
  const disks = await makeDisks(scratchFolder());
  const all = (action) => Promise.all(disks.map(action));
  const sample = randomBytes(BLOCK * BLOCKS);
  await all((disk) => serve(disk, DELAY));
  const guest = await bootGuest({ disks, files: { sample, other: randomBytes(sample.length), writer: WRITER } });
  const forEach = (command) => guest.run(`for d in ${disks.map(({ name }) => name).join(" ")}; do ${command}; done`);
  const linesOf = async (command) => (await forEach(command)).split("\n");
  const writers = Array.from({ length: WRITERS }, (_, index) => `file${index}`);

  // The guest sees the devices that were asked for.
  const described =
    "cd /sys/block/$d; echo $(cat serial) $(cut -c35 device/features) $(ls mq | wc -l) $(cat size cache_type)";
  expect(await linesOf(described)).toEqual(
    disks.map(
      ({ name, packed, queues }) => `serial-${name} ${Number(packed === "on")} ${queues} ${DISK_SIZE / 512} write back`,
    ),
  );
  await guest.run("echo 'write through' >/sys/block/vdb/cache_type");
  const mount = "mkdir /mnt/$d; mount -t ext4 /dev/$d /mnt/$d";
  await forEach(mount);

  const writer = "(taskset $((i % 2 + 1)) /writer /mnt/$d/file$i; echo $? >/tmp/done.$d.$i) >>/tmp/errors 2>&1";
  await forEach(`for i in $(seq 0 ${WRITERS - 1}); do set +e; ${writer} & done`);

  // A kill that finds a disk idle proves little, so each is killed until it has had requests to resume, twice.
  const resumptions = (disk) => disk.logs.filter(({ stderr }) => stderr.includes("resumes requests in flight")).length;
  for (let round = 0; disks.some((disk) => resumptions(disk) < 2); round++) {
    expect(round).toBeLessThan(20);
    await all(async (disk) => {
      if (resumptions(disk) >= 2) return;
      await disk.server.stop("SIGKILL");
      await serve(disk, DELAY);
    });
    // This read ends only once QEMU has connected again.
    await forEach("dd if=/dev/$d of=/dev/null bs=4096 count=1 iflag=direct status=none");
  }

  await guest.qmp("stop");
  await sleep(200);
  await guest.qmp("cont");

  await guest.qmp("object-add", { "qom-type": "memory-backend-memfd", id: "more", size: 256 * MIB, share: true });
  await guest.qmp("device_add", { driver: "pc-dimm", memdev: "more" });
  const offline = "grep -l offline /sys/devices/system/memory/*/state";
  await guest.run(`until [ $(${offline} | wc -l) = 2 ]; do sleep 0.2; done`);
  // Linux takes pages for files from movable memory first, so what follows goes through the new region.
  await guest.run(`for state in $(${offline}); do echo online_movable >$state; done`);

  // A server that is stopped in good order hands over just as well.
  await all(async (disk) => {
    expect((await disk.server.stop("SIGTERM")).status).toBe(0);
    await serve(disk);
  });
  await guest.run(
    `touch /tmp/stop; until [ $(cat /tmp/done.* | wc -l) = ${disks.length * WRITERS} ]; do sleep 1; done 2>/dev/null`,
  );
  expect(await guest.run("cat /tmp/errors; cat /tmp/done.* | sort -u")).toBe("0");

  await forEach("cp /sample /mnt/$d/plugged; cat /sample /sample /sample /sample >/mnt/$d/large; sync");
  const movablePages = await guest.run("grep -A80 'zone *Movable' /proc/zoneinfo | grep nr_zone_inactive_file");
  expect(Number(/\d+/.exec(movablePages))).toBeGreaterThan(1000);
  const before = disks.map(({ image }) => spaceOf(image));
  await forEach("rm /mnt/$d/large; sync; fstrim /mnt/$d");
  for (const [index, { image }] of disks.entries()) {
    expect(before[index] - spaceOf(image), image).toBeGreaterThan(3 * MIB);
  }

  truncateSync(disks[0].image, 2 * DISK_SIZE);
  disks[0].server.child.kill("SIGHUP");
  await guest.run(`until [ $(cat /sys/block/vda/size) = ${(2 * DISK_SIZE) / 512} ]; do sleep 0.2; done`);

  await forEach("umount /mnt/$d");
  expect(await guest.run("dmesg | grep -iE 'I/O error|EXT4-fs error|virtio.*(fail|bad|not a head)' || true")).toBe("");
  await guest.reboot();
  await forEach(mount);
  const files = [...writers, "plugged"];
  const sums = await linesOf(
    `cd /mnt/$d; md5sum ${files.join(" ")} | cut -c1-32; cp /sample rebooted; cd /; umount /mnt/$d`,
  );
  expect(sums).toEqual(Array(disks.length * files.length).fill(md5(sample)));
  await guest.powerOff();

  for (const { server, format, image, raw, logs } of disks) {
    expect((await server.stop("SIGTERM")).status).toBe(0);
    const complaints = logs
      .flatMap(({ stderr }) => stderr.split("\n"))
      .filter((line) => /fail|stopped|dropped/.test(line));
    expect(complaints).toEqual([]);
    if (format === "qcow2") {
      // Clusters that were reserved when the server was killed are leaked, which is status 3.
      expect([0, 3]).toContain((await run("qemu-img", ["check", image])).status);
      await outputOf("qemu-img", ["convert", "-f", format, "-O", "raw", image, raw]);
    }
    await outputOf("e2fsck", ["-fn", raw], { env });
    for (const file of [...files, "rebooted"]) {
      await outputOf("debugfs", ["-R", `dump ${file} ${raw}.${file}`, raw], { env });
      expect(md5(readFileSync(`${raw}.${file}`)), `${file} on ${image}`).toBe(md5(sample));
    }
  }
});
