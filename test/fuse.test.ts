import { deepStrictEqual } from "node:assert";
import { randomBytes } from "node:crypto";
import { chmodSync, constants, existsSync, readFileSync, writeFileSync } from "node:fs";
import { chmod, open, readFile, stat, truncate, writeFile } from "node:fs/promises";
import { dirname, join, relative } from "node:path";
import { describe, expect, onTestFinished, test } from "vitest";
import { backendOver, Disk, DiskError, openDisk } from "../entries/disk.ts";
import { serveFuse } from "../entries/fuse.ts";
import { ramDisk } from "../packages/disk/src/index.ts";
import { loopDevice, mounted, testAsRoot } from "./support/devices.ts";
import { testWith } from "./support/peers.ts";
import { COMMAND, guestio, outputOf, run } from "./support/run.ts";
import { scratchFile, scratchFolder } from "./support/scratch.ts";
import { guestioServe, printed, startForTest } from "./support/serve.ts";

const MIB = 2 ** 20;
const isMounted = (path, pid = "self") => readFileSync(`/proc/${pid}/mounts`, "utf8").includes(` ${path} `);

async function served(disk) {
  const lines = [];
  const server = await serveFuse(disk, { path: scratchFile("served"), log: (line) => lines.push(line) });
  onTestFinished(() => server.close().then(() => disk.close()));
  return { ...server, lines };
}

async function opened(path, flags = "r+") {
  const file = await open(path, flags);
  onTestFinished(() => file.close().catch(() => {}));
  return file;
}

/** A disk that shows each request to `inspect` first, which may wait or throw. */
function inspected(inner, inspect) {
  const submit = async (request) => {
    await inspect(request);
    await inner.submit(request);
  };
  return new Disk(backendOver(inner, { supports: ["fua"], submit }));
}

function signal() {
  let give;
  const given = new Promise((resolve) => {
    give = resolve;
  });
  return { give, given };
}

async function sparseDisk(size) {
  const image = scratchFile();
  await writeFile(image, "");
  await truncate(image, size);
  return { image, disk: await openDisk(image) };
}

test("wrong arguments are refused", async () => {
  await expect(serveFuse({}, { path: "x" })).rejects.toThrow("not a Disk");
  await expect(serveFuse(ramDisk(512), {})).rejects.toThrow("path must be");
  await expect(serveFuse(ramDisk(512), { path: "x", mode: 1 })).rejects.toThrow("mode");
});

test("a mount hides nothing", async () => {
  const path = scratchFile();
  writeFileSync(path, "precious");
  const at = (where) => serveFuse(ramDisk(512), { path: where });
  await expect(at(path)).rejects.toMatchObject({
    code: "FUSE_MOUNT_FAILED",
    message: expect.stringContaining("not empty"),
  });
  await expect(at(dirname(path))).rejects.toThrow("not a regular file");
  await expect(at(join(dirname(path), "no", "file"))).rejects.toThrow("folder does not exist");
  expect(readFileSync(path, "utf8")).toBe("precious");
});

test("without the addon it says so, and leaves no file", async () => {
  const path = scratchFile();
  const env = { ...process.env, GUESTIO_NO_ADDON: "1" };
  const { status, stderr } = await guestio(["serve", "ram:1M", "--fuse", path], { env });
  expect([status, stderr, existsSync(path)]).toEqual([1, expect.stringContaining("addon did not load"), false]);
});

describe.skipIf(testAsRoot !== test || !existsSync("/dev/fuse"))("mounted", () => {
  test("reads and writes of any alignment reach the disk, and stop at its end", async () => {
    const disk = ramDisk(4 * MIB, { sectorSize: 4096 });
    const { path } = await served(disk);
    const file = await opened(path);
    const model = Buffer.alloc(disk.size);
    const ranges = [
      [1, 2],
      [4095, 4098],
      [10_000, 3 * MIB + 1],
      [disk.size - 5, 5],
    ];
    for (const [offset, length] of ranges) {
      const bytes = randomBytes(length);
      model.set(bytes, offset);
      expect((await file.write(bytes, 0, length, offset)).bytesWritten).toBe(length);
      deepStrictEqual((await file.read(Buffer.alloc(length), 0, length, offset)).buffer, bytes);
    }
    expect((await file.write(model.subarray(-5, -4), 0, 1, disk.size - 5)).bytesWritten).toBe(1);
    expect((await file.write(Buffer.of(model.at(-1), 7), 0, 2, disk.size - 1)).bytesWritten).toBe(1);
    await expect(file.write("x", disk.size)).rejects.toMatchObject({ code: "ENOSPC" });
    await expect(writeFile(path, "x")).rejects.toMatchObject({ code: "EPERM" });
    deepStrictEqual(await readFile(path), model);
    const stored = Buffer.alloc(disk.size);
    await disk.read(0, stored);
    deepStrictEqual(stored, model);
  });

  test("offsets beyond 4 GiB, fsync and O_DSYNC arrive as they were meant", async () => {
    const seen = [];
    const { disk } = await sparseDisk(2 ** 34);
    const { path } = await served(inspected(disk, ({ kind, offset, fua }) => seen.push([kind, offset, fua])));
    const file = await opened(path);
    await file.write(Buffer.alloc(512), 0, 512, 2 ** 33 + 512);
    await file.datasync();
    await (await opened(path, constants.O_RDWR | constants.O_DSYNC)).write(Buffer.alloc(512), 0, 512, 0);
    // Some kernels add an fsync of their own.
    expect(seen.slice(0, 3)).toEqual([
      ["write", 2 ** 33 + 512, false],
      ["flush", undefined, undefined],
      ["write", 0, true],
    ]);
  });

  test("the file follows the disk's size, and takes a mode", async () => {
    const { disk } = await sparseDisk(MIB);
    const { path } = await served(disk);
    expect(await stat(path)).toMatchObject({ size: MIB, mode: 0o100600 });
    await disk.resize(2 * MIB);
    await chmod(path, 0o640);
    expect(await stat(path)).toMatchObject({ size: 2 * MIB, mode: 0o100640 });
    expect((await (await opened(path)).write("end", 2 * MIB - 3)).bytesWritten).toBe(3);
  });

  test("a read-only disk cannot be opened for writing", async () => {
    const { path } = await served(await openDisk("ram:1M", { readOnly: true }));
    await expect(open(path, "r+")).rejects.toMatchObject({ code: "EROFS" });
    expect((await readFile(path)).length).toBe(MIB);
  });

  test("failures of the disk become errnos, and every open file hears once of a failed flush", async () => {
    let code;
    const { path, lines } = await served(
      inspected(ramDisk(MIB), () => {
        if (code) throw new DiskError(code, "planned failure");
      }),
    );
    const [first, second] = [await opened(path), await opened(path)];
    code = "DISK_NO_SPACE";
    await expect(first.write("x", 0)).rejects.toMatchObject({ code: "ENOSPC" });
    code = "DISK_IO";
    await expect(first.read(Buffer.alloc(512), 0, 512, 0)).rejects.toMatchObject({ code: "EIO" });
    await expect(first.sync()).rejects.toMatchObject({ code: "EIO" });
    code = undefined;
    await first.sync();
    await expect(second.sync()).rejects.toMatchObject({ code: "EIO" });
    await second.sync();
    expect(lines).toEqual(Array(3).fill(`${path}: planned failure`));
  });

  testWith({ "qemu-img": "qemu-utils" })("holes are punched, and found with SEEK_HOLE", async () => {
    const { disk } = await sparseDisk(8 * MIB);
    const model = Buffer.alloc(disk.size).fill(1, MIB, 5 * MIB);
    await disk.write(MIB, model.subarray(MIB, 5 * MIB));
    const { path } = await served(disk);
    await outputOf("fallocate", ["--punch-hole", "-o", `${2 * MIB - 3}`, "-l", `${MIB + 3}`, path]);
    const map = JSON.parse(await outputOf("qemu-img", ["map", "-f", "raw", "--output=json", path]));
    const data = map.filter((run) => run.data).map(({ start, length }) => [start / MIB, length / MIB]);
    expect(data).toEqual([
      [1, 1],
      [3, 2],
    ]);
    await outputOf("fallocate", ["--zero-range", "-o", `${4 * MIB + 1}`, "-l", "10000", path]);
    deepStrictEqual(await readFile(path), model.fill(0, 2 * MIB - 3, 3 * MIB).fill(0, 4 * MIB + 1, 4 * MIB + 10_001));
  });

  test("a hole reads as zeroes on a disk whose discard does nothing", async () => {
    const inner = ramDisk(MIB);
    await inner.write(0, Buffer.alloc(MIB, 1));
    const { path } = await served(new Disk(backendOver(inner, { supports: [] })));
    await outputOf("fallocate", ["--punch-hole", "-o", "4096", "-l", "2M", path]);
    deepStrictEqual(await readFile(path), Buffer.alloc(MIB).fill(1, 0, 4096));
  });

  testWith({ "mkfs.ext4": "e2fsprogs" })("ext4 on a loop device keeps its files, and frees space", async () => {
    const { image, disk } = await sparseDisk(32 * MIB);
    const device = await loopDevice((await served(disk)).path);
    await outputOf("mkfs.ext4", ["-q", device]);
    const script = `mount "$1" "$2" && cd "$2" && echo hello >kept && head -c 8M /dev/urandom >gone && sync -f . &&
      stat -c %b "$3" && rm gone && sync -f . && fstrim . && cd / && umount "$2"`;
    const full = Number(await outputOf("unshare", ["-m", "sh", "-c", script, "sh", device, scratchFolder(), image]));
    expect((await stat(image)).blocks).toBeLessThan(full - (7 * MIB) / 512);
    await outputOf("e2fsck", ["-fn", image]);
    expect(await readFile(join(await mounted("-o", "ro", device), "kept"), "utf8")).toBe("hello\n");
  });

  testWith({ fio: "fio" })("fio verifies more requests than the server takes at once, and a mapping", async () => {
    let [inFlight, most] = [0, 0];
    const full = signal();
    const disk = inspected(ramDisk(4 * MIB), async () => {
      most = Math.max(most, ++inFlight);
      if (inFlight === 128) full.give();
      await full.given;
      inFlight--;
    });
    const { path } = await served(disk);
    const job = ["--name=j", `--filename=${path}`, "--rw=randwrite", "--verify=crc32c", "--verify_state_save=0"];
    await outputOf("fio", [...job, "--ioengine=libaio", "--direct=1", "--iodepth=200"]);
    expect(most).toBe(128);
    const [major, minor] = (await outputOf("uname", ["-r"])).split(".").map(Number);
    if (major * 100 + minor >= 606) await outputOf("fio", [...job, "--ioengine=mmap", "--size=256k"]);
  });

  test("a server that has the file open can start children that use it", async () => {
    const { path } = await served(ramDisk(MIB));
    await (await opened(path)).write("from the parent", 0);
    expect(await outputOf("head", ["-c", "15", path])).toBe("from the parent");
  });

  test("close answers the request in flight, and unmounts a file that is in use", async () => {
    const [arrived, allowed] = [signal(), signal()];
    const disk = inspected(ramDisk(MIB), () => {
      arrived.give();
      return allowed.given;
    });
    const { path, close } = await served(disk);
    const file = await opened(path);
    const written = file.write(Buffer.alloc(512), 0, 512, 0);
    await arrived.given;
    const closed = close();
    allowed.give();
    expect((await written).bytesWritten).toBe(512);
    await closed;
    expect([isMounted(path), existsSync(path)]).toEqual([false, false]);
    await expect(file.write("x", 0)).rejects.toMatchObject({ code: "ENOTCONN" });
  });

  test("a second server at the same path is refused, and an empty file that was there stays", async () => {
    const path = scratchFile();
    writeFileSync(path, "");
    const server = await serveFuse(ramDisk(MIB), { path });
    await expect(serveFuse(ramDisk(MIB), { path }).finally(server.close)).rejects.toThrow("served already");
    expect([isMounted(path), readFileSync(path).length]).toEqual([false, 0]);
  });

  test.each(["SIGINT", "SIGKILL", "umount"])("serve leaves nothing behind after %s", async (ending) => {
    const path = scratchFile();
    const server = await guestioServe(["ram:1M", "--fuse", path], { detached: true });
    expect([server.address, isMounted(path)]).toEqual([path, true]);
    if (ending === "umount") await outputOf("umount", [path]);
    else process.kill(-server.child.pid, ending);
    expect((await server.exited).status).toBe(ending === "SIGKILL" ? null : 0);
    await expect.poll(() => isMounted(path) || existsSync(path), { timeout: 20_000 }).toBe(false);
  });

  testWith({ fusermount3: "fuse3" }).each(["SIGTERM", "SIGKILL"])("a user mounts, until %s", async (ending) => {
    const folder = scratchFolder();
    chmodSync(folder, 0o777);
    // A private view of the machine, with a /dev/fuse that has the mode which udev gives it, and a readable checkout.
    const prepare = `cd "$1" && mkdir dev checkout node && mount -t tmpfs none dev && mknod -m 666 dev/fuse c 10 229 &&
      mount --bind dev/fuse /dev/fuse && mount --bind "$2" checkout && mount --bind "$3" node &&
      echo ready && exec sleep infinity`;
    const checkout = dirname(dirname(COMMAND));
    // Some builds of Node find their libraries by a path from the program.
    const prefix = dirname(dirname(process.execPath));
    const view = startForTest("unshare", ["-m", "sh", "-c", prepare, "sh", folder, checkout, prefix]);
    await printed(view, "stdout", /ready/);
    const asNobody = (...command) => ["-m", "-t", `${view.child.pid}`, "-S", "65534", "-G", "65534", ...command];
    const path = join(folder, "served");
    const node = join(folder, "node", relative(prefix, process.execPath));
    const command = [node, `${folder}/checkout/dist/guestio.js`, "serve", "ram:1M", "--fuse", path];
    // They may also look for OpenSSL's settings in a home folder that this user cannot read.
    const env = { ...process.env, OPENSSL_CONF: "/dev/null" };
    const server = startForTest("nsenter", asNobody(...command), { env });
    await printed(server, "stdout", /listening/);
    const use = 'printf hello | dd of="$1" conv=notrunc,fsync status=none && head -c 5 "$1"';
    expect(await outputOf("nsenter", asNobody("sh", "-c", use, "sh", path))).toBe("hello");
    expect((await server.stop(ending)).status).toBe(ending === "SIGKILL" ? null : 0);
    await expect.poll(() => isMounted(path, view.child.pid) || existsSync(path), { timeout: 20_000 }).toBe(false);
  });

  test("a dead mount is replaced", async () => {
    const path = scratchFile();
    const die = 'touch "$1" && mount -i -t fuse -o fd=3,rootmode=100000,user_id=0,group_id=0 dead "$1" 3<>/dev/fuse';
    await outputOf("sh", ["-c", die, "sh", path]);
    expect((await run("stat", [path])).stderr).toContain("not connected");
    const server = await serveFuse(ramDisk(MIB), { path });
    expect((await stat(path).finally(server.close)).size).toBe(MIB);
    expect(isMounted(path)).toBe(false);
  });

  test("doctor tries it", async () => {
    expect((await guestio(["doctor", scratchFolder()])).stdout).toMatch(/^yes +FUSE/m);
  });
});
