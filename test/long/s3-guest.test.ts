// A guest whose boot loader, kernel and root file system all come from a qcow2 image in S3.
import { randomBytes } from "node:crypto";
import { copyFileSync, cpSync, mkdirSync, readFileSync, truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished } from "vitest";
import { bootGuest, copyPrograms, testWithGuest } from "../support/guest.ts";
import { MINIO, newBucket, startMinio } from "../support/minio.ts";
import { COMMAND, outputOf } from "../support/run.ts";
import { scratchFolder } from "../support/scratch.ts";
import { guestioServe } from "../support/serve.ts";

const test = testWithGuest({
  ...MINIO,
  "qemu-img": "qemu-utils",
  "mkfs.ext4": "e2fsprogs",
  sfdisk: "fdisk",
  syslinux: "syslinux",
  mcopy: "mtools",
  fio: "fio",
  sqlite3: "sqlite3",
});
const MIB = 2 ** 20;
const HARDWARE = ["-accel", "tcg", "-machine", "q35", "-m", "256M"];
/** As a system's start does, it loads parts of large libraries, and a few of many small files. */
const START_UP = "fio --version; qemu-img --version; sqlite3 -version; /bin/busybox cat /etc/*/?7 >/dev/null";

/** Makes disk.raw: SYSLINUX and the kernel in a first partition from 1 MiB on, and ext4 in a second from 32 MiB on. */
async function makeDisk(cwd, kernel, initrd, commandLine) {
  const root = join(cwd, "root");
  copyPrograms(root, ["fio", "qemu-img", "sqlite3"]);
  cpSync("/bin/busybox", join(root, "bin/busybox"));
  mkdirSync(join(root, "dev"));
  for (let folder = 0; folder < 20; folder++) {
    mkdirSync(join(root, `etc/${folder}`), { recursive: true });
    for (let file = 0; file < 100; file++) writeFileSync(join(root, `etc/${folder}/${file}`), randomBytes(6000));
  }
  copyFileSync("/usr/lib/syslinux/mbr/mbr.bin", join(cwd, "disk.raw"));
  truncateSync(join(cwd, "disk.raw"), 256 * MIB);
  writeFileSync(
    join(cwd, "syslinux.cfg"),
    `default l\nlabel l\nkernel /vmlinuz\ninitrd /initrd\nappend ${commandLine}\n`,
  );
  const script = `
    printf '1M,31M,e,*\\n32M,,83\\n' | sfdisk -q disk.raw
    mformat -i disk.raw@@1M -T 63488 -h 16 -s 32 -H 2048 ::
    mcopy -i disk.raw@@1M "$1" "$2" syslinux.cfg ::
    syslinux --offset ${MIB} disk.raw
    mkfs.ext4 -q -F -b 4096 -E offset=${32 * MIB},lazy_itable_init=0 -d root disk.raw 224M`;
  const env = { ...process.env, PATH: `${process.env.PATH}:/usr/sbin` };
  await outputOf("sh", ["-ec", script, "sh", kernel, initrd], { cwd, env });
}

test("a guest boots from S3 under a cache and an overlay, and from its backup", { timeout: 900_000 }, async () => {
  const minio = await startMinio();
  onTestFinished(minio.stop);
  const bucket = await newBucket(minio);
  const cwd = scratchFolder();
  const guestio = (...args) => outputOf(process.execPath, [COMMAND, ...args], { cwd });
  const [image, backup] = [`${bucket.url}/linux.qcow2`, `${bucket.url}/backup.qcow2`];
  const layers = ["cache:file=cache", "overlay:file=overlay"].flatMap((layer) => ["--layer", layer]);
  const socket = join(cwd, "disk.sock");
  let isUploaded = false;

  /** Starts a server and a guest. `startUp` gives the bytes from the store: to open the image, and since. */
  async function boot(...source) {
    let server;
    let opening;
    async function prepare(...parts) {
      if (!isUploaded) {
        await makeDisk(cwd, ...parts);
        await guestio("image", "convert", "disk.raw", image);
        isUploaded = true;
      }
      bucket.fetched = 0;
      const exports = ["--nbd", socket, "--control", "control.sock"];
      server = await guestioServe([...source, "--layer", "trace:file=trace", ...exports], { cwd });
      opening = bucket.fetched;
      // Not vhost-user: emulation would go on running the old code where another process has loaded a boot sector.
      const drive = `if=none,id=disk,format=raw,file=nbd+unix:///?socket=${socket}`;
      return ["-drive", drive, "-device", "virtio-blk-pci,drive=disk,bootindex=0"];
    }
    const guest = await bootGuest({ hardware: HARDWARE, boot: prepare });
    // Linux would prefetch after a random delay, and so read more in one boot than in another.
    await guest.run("mount -t ext4 -o noatime,no_prefetch_block_bitmaps /dev/vda2 /mnt; mount --bind /dev /mnt/dev");
    async function startUp() {
      expect(await guest.run(`chroot /mnt /bin/busybox sh -ec 'PATH=/usr/bin; ${START_UP}'`)).toMatch(/^fio-/);
      return { opening, fetched: bucket.fetched - opening };
    }
    /** Gives the number of bytes that the guest has read. */
    async function stop() {
      await guest.run("umount /mnt/dev /mnt");
      await guest.kill();
      expect((await server.stop()).status).toBe(0);
      const reads = [...readFileSync(join(cwd, "trace"), "utf8").matchAll(/ read \d+ (\d+)$/gm)];
      return reads.reduce((sum, [, length]) => sum + Number(length), 0);
    }
    return { guest, startUp, stop };
  }

  const first = await boot(image, ...layers);
  const { opening, fetched } = await first.startUp();
  const read = await first.stop();
  console.log(`the first boot read ${read} bytes and fetched ${opening + fetched}`);
  expect(fetched).toBeGreaterThan(30 * MIB);
  expect(opening + fetched).toBeLessThanOrEqual(3 * read);

  const second = await boot(image, ...layers);
  // Opening reads the image's header and its end, and no more than that.
  expect(await second.startUp()).toEqual({ opening: 512 + 2 * 65_536, fetched: 0 });
  const overwrite = "dd if=/dev/urandom of=/mnt/work bs=64k count=16 conv=notrunc status=none; sync";
  const sum = await second.guest.run(`${overwrite}; md5sum /mnt/work`);
  // The store takes no part until the guest has overwritten its file, which the backup must not show.
  let release;
  const released = new Promise((resolve) => (release = resolve));
  bucket.gateway.handle = async (request, response) => {
    if (request.method === "PUT") await released;
    bucket.pass(request, response);
  };
  await guestio("ctl", "control.sock", "backup", backup, "--detach");
  expect(await second.guest.run(`${overwrite}; md5sum /mnt/work`)).not.toBe(sum);
  release();
  await guestio("ctl", "control.sock", "wait");
  await second.stop();

  await guestio("image", "convert", backup, "restored.qcow2");
  const restored = await boot("restored.qcow2");
  expect(await restored.guest.run("md5sum /mnt/work")).toBe(sum);
  await restored.stop();
});
