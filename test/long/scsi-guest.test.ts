// Unmodified firmware and Linux on `serve --vhost-user-scsi`, under the QEMU flags that it prints.
import { createHash, randomBytes } from "node:crypto";
import { copyFileSync, mkdirSync, readFileSync, statSync, truncateSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { expect } from "vitest";
import { bootGuest, QEMUS, SCSI_MODULES, testWithGuest } from "../support/guest.ts";
import { outputOf } from "../support/run.ts";
import { scratchFolder } from "../support/scratch.ts";
import { guestioServe } from "../support/serve.ts";

const PEERS = {
  "qemu-img": "qemu-utils",
  "mkfs.ext4": "e2fsprogs",
  addpart: "util-linux",
  sg_inq: "sg3-utils",
  genisoimage: "genisoimage",
  syslinux: "syslinux, syslinux-common and isolinux",
  mcopy: "mtools",
};
const MIB = 2 ** 20;
const DISK_SIZE = 96 * MIB;
const BOOT_SECTORS = 2 ** 16;
const DATA_START = 40 * MIB;
/** Between the two file systems. */
const BAD_SECTOR = BOOT_SECTORS + 1000;
const SG_UTILS = [
  "inq",
  "vpd",
  "modes",
  "opcodes",
  "readcap",
  "luns",
  "get_lba_status",
  "get_config",
  "reset",
  "start",
  "verify",
];

const env = { ...process.env, PATH: `${process.env.PATH}:/usr/sbin` };
const md5 = (bytes) => createHash("md5").update(bytes).digest("hex");
const sh = (script, cwd) => outputOf("sh", ["-ec", script], { cwd, env });
const until = (guest, condition) => guest.run(`until ${condition}; do sleep 0.2; done 2>/dev/null`);

/** The flags go through a shell, as when they are pasted. */
async function printedFlags({ output }) {
  const [, flags] = /^QEMU flags: (.*)$/m.exec(output.stdout);
  return (await sh(`printf '%s\\n' ${flags}`)).trimEnd().split("\n");
}

/** Makes the folder `boot`, with the system and the configuration of its loader. */
function stage(folder, kernel, initrd, commandLine) {
  mkdirSync(join(folder, "boot"));
  copyFileSync(kernel, join(folder, "boot/vmlinuz"));
  copyFileSync(initrd, join(folder, "boot/initrd"));
  writeFileSync(join(folder, "boot/syslinux.cfg"), `default vmlinuz initrd=initrd ${commandLine}\n`);
}

// It has no MBR, which loads the next stage over itself. Without KVM, QEMU does not see another process overwrite code
// that it has translated, and would run the MBR again.
const BOOTABLE_DISK = `
truncate -s ${DISK_SIZE} disk.img
mformat -i disk.img -T ${BOOT_SECTORS} -h 64 -s 32
mcopy -i disk.img boot/* ::
syslinux --install disk.img
mkfs.ext4 -q -b 4096 -E offset=${DATA_START},lazy_itable_init=0,nodiscard disk.img ${(DISK_SIZE - DATA_START) / 1024}k
genisoimage -quiet -R -o disc.iso sample
cp disc.iso dvd.iso; truncate -s 1G dvd.iso`;

async function checkPages(guest) {
  const expected = {
    "inq -d /dev/sg0": [/version=0x06 +\[SPC-4\]/, /CmdQue=1/, /identification: GUESTIO/, /SAM-5.*SPC-4.*SBC-3/s],
    "vpd --all /dev/sg0": [
      /Unit serial number: first/,
      /NAA, +code set: Binary\s+0x3[\da-f]{15}\s.*vendor id: GUESTIO\s+vendor specific: first/s,
      /\(WSNZ\): 1/,
      /Maximum transfer length: 524288 blocks/,
      /Maximum unmap LBA count: 1048576\s+Maximum unmap block descriptor count: 256/,
      /Maximum write same length: 0x80000 blocks/,
      /Non-rotating medium/,
      /\(LBPU\): 1.*\(LBPWS\): 1.*\(LBPWS10\): 1.*\(LBPRZ\): 1.*type: 2 \(thin/s,
    ],
    "modes --all /dev/sg0": [/WP=0, DpoFua=1/, /error recovery.*Caching.*08 12 04.*Control.*Informational exceptions/s],
    "modes --all --six --control=1 /dev/sg0": [/Caching, page_control: changeable\s+00 +08 12 04 00/],
    "readcap --long /dev/sg0": [/lbpme=1, lbprz=1/, new RegExp(`Number of logical blocks=${DISK_SIZE / 512}\\b`)],
    "luns /dev/sg0": [/0000000000000000\s+0001000000000000\s+0002000000000000/],
    "opcodes --rctd /dev/sg0": [
      /Read\(6\).*Unmap.*Write same\(16\).*Get LBA status.*Report supported operation codes/s,
    ],
    "opcodes --opcode=0x2a /dev/sg0": [/Usage data: 2a f8 ff ff ff ff 00 ff ff 00/],
    "inq -d /dev/sg1": [/RMB=1/, /cd\/dvd/, /MMC-6/],
    "vpd --all /dev/sg1": [/Relative target port: 0x1/],
    "modes --all /dev/sg1": [/error recovery.*capabilities and mechanical status/s],
    "opcodes --pdt=5 --no-inquiry /dev/sg1": [/Read TOC.*Get configuration.*Get event status.*Read CD/is],
    "get_config /dev/sg1": [/Current profile: CD-ROM/, /Core feature.*SCSI family.*Tray type.*Eject=1.*size=0x800/s],
    "get_config /dev/sg2": [/Current profile: DVD-ROM/],
  };
  for (const [command, patterns] of Object.entries(expected)) {
    const text = await guest.run(`/usr/bin/sg_${command}`);
    for (const pattern of patterns) expect(text, command).toMatch(pattern);
    expect(text, command).not.toMatch(/short|truncated|unexpected|malformed|failed|error:|\bbad\b/i);
  }
}

testWithGuest(PEERS)(
  "SeaBIOS boots Linux from the disk, which then uses it and the discs",
  { timeout: 900_000 },
  async () => {
    const folder = scratchFolder();
    const image = join(folder, "disk.img");
    const sample = randomBytes(MIB);
    writeFileSync(join(folder, "sample"), sample);
    let server;
    async function boot(...system) {
      stage(folder, ...system);
      await sh(BOOTABLE_DISK, folder);
      const faults = [`bad-sector,offset=${BAD_SECTOR * 512},length=512`, "io-error,on=flush,times=1"];
      const flags = [
        "--vhost-user-scsi",
        "a, b.sock",
        "--serial",
        "first",
        "--cdrom",
        "disc.iso",
        "--cdrom",
        "dvd.iso",
      ];
      server = await guestioServe(["disk.img", ...flags, ...faults.flatMap((rule) => ["--layer", `faults:${rule}`])], {
        cwd: folder,
      });
      return printedFlags(server);
    }
    const programs = ["addpart", ...SG_UTILS.map((name) => `sg_${name}`)];
    const guest = await bootGuest({ hardware: ["-accel", "tcg", "-smp", "2"], boot, modules: SCSI_MODULES, programs });
    await until(guest, "[ -e /dev/sda -a -e /dev/sr1 ]");
    await guest.run(`/usr/bin/addpart /dev/sda 2 ${DATA_START / 512} ${(DISK_SIZE - DATA_START) / 512}`);
    const DISK = "/sys/class/scsi_disk/0:0:0:0";
    expect(
      await guest.run(`cd ${DISK}; cat cache_type FUA provisioning_mode zeroing_mode; ls /sys/block/sda/mq`),
    ).toMatch(/^write back\s+1\s+unmap\s+writesame_16_unmap\s+0\s+1$/);

    // Linux would repeat a flush after most errors, and the second would hide the loss.
    const flush = `dd if=/dev/zero of=/dev/sda seek=${BOOT_SECTORS} count=1 oflag=direct conv=fsync status=none`;
    await expect(guest.run(flush)).rejects.toThrow("I/O error");
    await guest.run(flush);
    const readBad = `dd if=/dev/sda of=/dev/null skip=${BAD_SECTOR} count=1 iflag=direct`;
    await expect(guest.run(readBad)).rejects.toThrow("dd: /dev/sda: ");
    expect(await guest.run("dmesg")).toMatch(new RegExp(`critical medium error, dev sda, sector ${BAD_SECTOR} `));
    await expect(guest.run(`/usr/bin/sg_verify --lba=${BAD_SECTOR} /dev/sg0`)).rejects.toThrow(
      /medium or hardware error/i,
    );
    await guest.run(`dd if=/dev/zero of=/dev/sda seek=${BAD_SECTOR} count=1 oflag=direct; ${readBad}; dmesg -c`);

    await checkPages(guest);

    await guest.run("mkdir /cd /dvd; mount -t iso9660 -o ro /dev/sr0 /cd; mount -t iso9660 -o ro /dev/sr1 /dvd");
    await guest.run("cmp /cd/sample /dvd/sample; umount /dvd; mount -t ext4 /dev/sda2 /mnt");
    await guest.run("cd /mnt; cp /cd/sample kept; cat kept kept kept kept >large; sync");
    const mapped = `/usr/bin/sg_get_lba_status -b --maxlen=8000 --lba=${DATA_START / 512} /dev/sg0`;
    const mappedBytes = async () =>
      [...(await guest.run(mapped)).matchAll(/^0x\w+ +(0x\w+) +0\b/gm)].reduce(
        (sum, [, blocks]) => sum + 512 * Number(blocks),
        0,
      );
    const before = [statSync(image).blocks * 512, await mappedBytes()];
    await guest.run("rm /mnt/large; sync; fstrim /mnt");
    expect(before[0] - statSync(image).blocks * 512).toBeGreaterThan(3 * MIB);
    expect(before[1] - (await mappedBytes())).toBeGreaterThan(3 * MIB);

    await guest.run(`echo 'write through' >${DISK}/cache_type; /usr/bin/sg_reset --device --no-esc /dev/sg0`);
    await guest.run("cp /cd/sample /mnt/after-reset; umount /mnt /cd; mount -t ext4 /dev/sda2 /mnt");
    expect(await guest.run("md5sum /mnt/kept /mnt/after-reset | cut -c1-32; umount /mnt")).toBe(
      `${md5(sample)}\n${md5(sample)}`,
    );
    truncateSync(image, 2 * DISK_SIZE);
    server.child.kill("SIGHUP");
    await until(guest, `[ $(cat /sys/block/sda/size) = ${(2 * DISK_SIZE) / 512} ]`);
    expect(await guest.run(`cat ${DISK}/cache_type`)).toBe("write through");

    await guest.run("/usr/bin/sg_start --eject /dev/sg1");
    expect(await guest.run("/usr/bin/sg_get_config /dev/sg1")).toMatch("No current profile");
    await guest.run("/usr/bin/sg_start --load /dev/sg1; mount -t iso9660 -o ro /dev/sr0 /cd; ls /cd/sample");
    expect(await guest.run("dmesg | grep -iE 'I/O error|EXT4-fs error|virtio.*(fail|bad|not a head)' || true")).toBe(
      "",
    );
    await guest.powerOff();

    const { status, stderr } = await server.stop("SIGTERM");
    expect([status, stderr.match(/.*(stopped|dropped).*/g)]).toEqual([0, null]);
    await sh(
      `e2fsck -fn 'disk.img?offset=${DATA_START}'; debugfs -R 'dump kept kept' 'disk.img?offset=${DATA_START}'`,
      folder,
    );
    expect(md5(readFileSync(join(folder, "kept")))).toBe(md5(sample));
  },
);

const BOOTABLE_DISC = `
cp /usr/lib/ISOLINUX/isolinux.bin /usr/lib/syslinux/modules/bios/ldlinux.c32 sample boot
genisoimage -quiet -R -b isolinux.bin -no-emul-boot -boot-load-size 4 -boot-info-table -o disc.iso boot
truncate -s 64M disk.img; mkfs.ext4 -q -b 4096 -E lazy_itable_init=0 disk.img
qemu-img convert -O qcow2 disk.img disk.qcow2`;

// Each round copies a file of the disc to a new place on the disk, and reads it back.
const INSTALLER = `#!/bin/sh -e
round=0
until [ -e /tmp/stop ]; do
  echo 1 >/proc/sys/vm/drop_caches
  dd if=/cd/sample of=/mnt/copy bs=64k seek=$((2 * round)) oflag=direct conv=notrunc status=none
  dd if=/mnt/copy bs=128k skip=$round count=1 iflag=direct status=none | cmp - /cd/sample
  round=$((round + 1))
  echo $round >/tmp/next; mv /tmp/next /tmp/rounds
done
`;

testWithGuest(PEERS, QEMUS.trixie)(
  "a guest that booted from the disc installs through a kill of the server and a migration",
  { timeout: 900_000 },
  async () => {
    const folder = scratchFolder();
    const sample = randomBytes(128 * 1024);
    writeFileSync(join(folder, "sample"), sample);
    const options = { cwd: folder, env: { ...process.env, PATH: `${dirname(QEMUS.trixie)}:${process.env.PATH}` } };
    const serve = (socket, ...more) =>
      guestioServe(
        [
          "disk.qcow2",
          "--vhost-user-scsi",
          socket,
          "--cdrom",
          "disc.iso",
          "--queues",
          "2",
          "--layer",
          "delay:write=200ms",
          ...more,
        ],
        options,
      );
    // A migration reads all of the guest's memory.
    const smallFlags = async (server) =>
      (await printedFlags(server)).map((flag) => flag.replace(/(?<=^|size=)4G/, "192M"));
    const machine = { qemu: QEMUS.trixie, hardware: ["-accel", "tcg"], modules: SCSI_MODULES };
    let server;
    async function boot(...system) {
      stage(folder, ...system);
      await sh(BOOTABLE_DISC, folder);
      server = await serve("here.sock");
      return smallFlags(server);
    }
    let guest = await bootGuest({ ...machine, boot, files: { installer: INSTALLER } });
    await until(guest, "[ -e /dev/sda -a -e /dev/sr0 ]");
    await guest.run(
      "mkdir /cd; mount -t iso9660 -o ro /dev/sr0 /cd; mount -t ext4 /dev/sda /mnt; echo 0 >/tmp/rounds; dmesg -c",
    );
    await guest.run("set +e; (/installer; echo $? >/tmp/done) >/tmp/errors 2>&1 & :");
    const goesOn = async () =>
      until(guest, `[ -e /tmp/done ] || [ $(cat /tmp/rounds) -gt $((${await guest.run("cat /tmp/rounds")} + 1)) ]`);

    // A kill that finds the disk idle proves little.
    await goesOn();
    for (let round = 0; !server.output.stderr.includes("resumes requests in flight"); round++) {
      expect(round).toBeLessThan(20);
      await sleep(Math.random() * 500);
      await server.stop("SIGKILL");
      server = await serve("here.sock");
      await goesOn();
    }

    const there = await serve("there.sock", "--incoming");
    const next = await bootGuest({ ...machine, incoming: true, boot: () => smallFlags(there) });
    const uri = `unix:${folder}/migration`;
    await next.qmp("migrate-incoming", { uri });
    await guest.qmp("migrate", { uri });
    for (let status; status !== "completed"; await sleep(50)) {
      ({ status } = await guest.qmp("query-migrate"));
      expect(status).not.toBe("failed");
    }
    await guest.kill();
    guest = next;
    await goesOn();

    await guest.run("touch /tmp/stop");
    await until(guest, "[ -s /tmp/done ]");
    expect(await guest.run("cat /tmp/errors /tmp/done; dmesg | grep -iE 'error|reset' || true")).toBe("0");
    const rounds = Number(await guest.run("cat /tmp/rounds"));
    await guest.run("dd if=/dev/zero of=/mnt/large bs=1M count=4 status=none; sync");
    const space = () => statSync(join(folder, "disk.qcow2")).blocks * 512;
    const before = space();
    await guest.run("rm /mnt/large; sync; fstrim /mnt; umount /mnt");
    expect(before - space()).toBeGreaterThan(3 * MIB);
    await guest.powerOff();
    for (const each of [server, there]) expect((await each.stop("SIGTERM")).status).toBe(0);
    await sh("qemu-img convert disk.qcow2 disk.img; e2fsck -fn disk.img; debugfs -R 'dump copy copy' disk.img", folder);
    expect(md5(readFileSync(join(folder, "copy")))).toBe(md5(Buffer.concat(Array(rounds).fill(sample))));
  },
);
