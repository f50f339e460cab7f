import { deepStrictEqual, ok } from "node:assert";
import {
  appendFileSync,
  closeSync,
  mkdtempSync,
  openSync,
  readFileSync,
  rmSync,
  statSync,
  truncateSync,
  writeSync,
} from "node:fs";
import { GuestMemory, PagedRange, RequestBuffers } from "@guestio/guestmem";
import { describe, expect, onTestFinished, test } from "vitest";
import { loopDevice, mounted, testAsRoot } from "../../../../../test/support/devices.ts";
import { testWith } from "../../../../../test/support/peers.ts";
import { outputOf } from "../../../../../test/support/run.ts";
import { scratchFile, scratchFolder } from "../../../../../test/support/scratch.ts";
import { openFile } from "../../../src/index.ts";
import { bytesOf, ENGINES, fileWith, holding, MiB, noise, opened, readAll, scattered } from "./support.ts";

testWith({ "mkfs.ext4": "e2fsprogs" });

async function folderWithLargeSectors() {
  const device = await loopDevice(fileWith(16 * MiB), "--sector-size=4096");
  await outputOf("mkfs.ext4", ["-q", device]);
  return mounted(device);
}

describe.each(ENGINES)("%s", (engine) => {
  test.each([false, true])("a file that ends inside a sector is padded with zeroes (direct: %s)", async (direct) => {
    const path = fileWith(noise(5000));
    const disk = await opened(path, { engine, direct });
    expect([disk.size, disk.fileLength()]).toEqual([5120, 5000]);
    const sectors = scattered(5120);
    sectors.fillAt(0, 0xee);
    await Promise.all(Array.from({ length: 10 }, (_, n) => disk.read(n * 512, sectors.subrange(n * 512, 512))));
    deepStrictEqual(bytesOf(sectors), Buffer.concat([noise(5000), Buffer.alloc(120)]));
    await disk.write(4608, noise(512, 2));
    deepStrictEqual(readFileSync(path), Buffer.concat([noise(4608), noise(512, 2)]));
  });

  testAsRoot("a file that ends inside a 4096-byte block keeps its length when that block is written", async () => {
    const path = fileWith(noise(4608), `${await folderWithLargeSectors()}/disk.img`);
    const disk = await opened(path, { engine, direct: true });
    expect(disk.geometry).toMatchObject({ size: 4608, sectorSize: 512, physicalSectorSize: 4096 });
    await disk.write(3584, noise(1024, 2));
    const expected = Buffer.concat([noise(3584), noise(1024, 2)]);
    deepStrictEqual(await readAll(disk), expected);
    deepStrictEqual(readFileSync(path), expected);
    await disk.resize(9728);
    await disk.write(9216, noise(512, 3));
    deepStrictEqual(readFileSync(path), Buffer.concat([expected, Buffer.alloc(4608), noise(512, 3)]));
  });

  testAsRoot("a whole block survives around a smaller write that it meets", async () => {
    const device = await loopDevice(fileWith(MiB), "--sector-size=4096");
    const disk = await opened(device, { engine, direct: true, sectorSize: 512 });
    for (let at = 0; at < MiB; at += 4096) {
      await Promise.all([disk.write(at, Buffer.alloc(512, 1)), disk.write(at, holding(Buffer.alloc(4096, 2)))]);
      deepStrictEqual(await readAll(disk, at + 512, 3584), Buffer.alloc(3584, 2));
    }
  });

  test("one read of more than 2 GiB, beyond offset 2^32", async () => {
    const [offset, length] = [2 ** 32, 2 ** 31 + MiB];
    const path = fileWith(offset + length);
    const fd = openSync(path, "r+");
    writeSync(fd, noise(MiB), 0, MiB, offset + length - MiB);
    closeSync(fd);
    // Every MiB but the last lands on the same pages, which keeps the test small.
    const memory = GuestMemory.allocate(3 * MiB);
    const ranges = [...Array(2048).fill(PagedRange.contiguous(0, MiB)), PagedRange.contiguous(2 * MiB, MiB)];
    const buffers = new RequestBuffers(memory, ranges, { writable: true });
    await (await opened(path, { engine, direct: true })).read(offset, buffers);
    ok(noise(MiB).equals(bytesOf(buffers.subrange(length - MiB))));
  });

  test("memory with no mapping bounces", async () => {
    const bytes = Buffer.alloc(8192);
    const memory = GuestMemory.fromBacking("callbacks", {
      size: 8192,
      read: (at, into) => into.set(bytes.subarray(at, at + into.length)),
      write: (at, from) => bytes.set(from, at),
    });
    const disk = await opened(fileWith(noise(8192)), { engine });
    await disk.read(0, new RequestBuffers(memory, PagedRange.contiguous(0, 8192), { writable: true }));
    deepStrictEqual(bytes, noise(8192));
    expect(disk.counters.bytesBounced).toBe(8192);
  });

  test("buffers outside guest memory are refused, and nothing is written", async () => {
    const path = fileWith(noise(8192));
    const buffers = new RequestBuffers(GuestMemory.allocate(4096), new PagedRange(0, 8192, [0, 9]));
    await expect((await opened(path, { engine })).write(0, buffers)).rejects.toMatchObject({
      code: "DISK_BAD_BUFFERS",
    });
    deepStrictEqual(readFileSync(path), noise(8192));
  });

  test("a file that someone cuts short gives an error, not zeroes", async () => {
    const path = fileWith(noise(8192));
    const disk = await opened(path, { engine });
    truncateSync(path, 5000);
    await expect(readAll(disk)).rejects.toMatchObject({
      code: "DISK_IO",
      message: expect.stringContaining("cut short"),
    });
  });
});

test("extents, discard and write zeroes show in the file's space", async () => {
  const path = fileWith(4 * MiB);
  const disk = await opened(path);
  await disk.write(MiB, noise(2 * MiB));
  await disk.discard(MiB, MiB);
  expect(await disk.extents()).toEqual([
    { offset: 0, length: 2 * MiB, allocated: false, zero: true },
    { offset: 2 * MiB, length: MiB, allocated: true, zero: false },
    { offset: 3 * MiB, length: MiB, allocated: false, zero: true },
  ]);
  const usedMiB = () => Math.round((statSync(path).blocks * 512) / MiB);
  await disk.writeZeroes(2 * MiB, MiB, { keepAllocated: true });
  expect(usedMiB()).toBe(1);
  await disk.writeZeroes(2 * MiB, MiB);
  expect(usedMiB()).toBe(0);
});

test("zeroes are written where the file system cannot zero a range", async () => {
  const folder = mkdtempSync("/dev/shm/guestio-");
  onTestFinished(() => rmSync(folder, { recursive: true }));
  const path = fileWith(noise(3 * MiB), `${folder}/disk.img`);
  await (await opened(path)).writeZeroes(512, 2 * MiB, { keepAllocated: true });
  ok(
    noise(3 * MiB)
      .fill(0, 512, 2 * MiB + 512)
      .equals(readFileSync(path)),
  );
});

testAsRoot("a file system with no holes and no direct IO", async () => {
  const path = fileWith(noise(8192), `${await mounted("-t", "ramfs", "none")}/disk.img`);
  await expect(openFile(path, { direct: true })).rejects.toMatchObject({ code: "DISK_UNSUPPORTED" });
  const disk = await opened(path);
  expect(disk.afterDiscard).toBe("unspecified");
  await disk.discard(0, 4096);
  await disk.writeZeroes(4096, 512);
  deepStrictEqual(readFileSync(path), noise(8192).fill(0, 4096, 4608));
});

test("resize cuts and extends the file, and refreshSize sees what others append", async () => {
  const path = fileWith(noise(8192));
  const disk = await opened(path);
  await disk.resize(1024);
  await disk.resize(2048);
  appendFileSync(path, noise(512, 2));
  expect(disk.size).toBe(2048);
  disk.refreshSize();
  deepStrictEqual(await readAll(disk), Buffer.concat([noise(1024), Buffer.alloc(1024), noise(512, 2)]));
});

testAsRoot("a device tells its own geometry", async () => {
  const device = await loopDevice(fileWith(MiB), "--sector-size=4096", "--read-only");
  await expect(openFile(device)).rejects.toMatchObject({ code: "DISK_READ_ONLY" });
  expect((await opened(device, { readOnly: true })).geometry).toMatchObject({ size: MiB, sectorSize: 4096 });
});

test("what cannot be a disk is refused by name", async () => {
  const pipe = scratchFile("pipe");
  await outputOf("mkfifo", [pipe]);
  await expect(openFile(pipe)).rejects.toThrow(
    `${pipe}: cannot open it as a disk: it is neither a file nor a block device`,
  );
  await expect(openFile(scratchFolder())).rejects.toThrow("it is a directory");
  await expect(openFile(scratchFile())).rejects.toMatchObject({ code: "DISK_OPEN_FAILED", cause: { code: "ENOENT" } });
  await expect(openFile(pipe, { engine: "iouring" })).rejects.toThrow('did you mean "io_uring"');
  await expect(openFile(pipe, { sectorSize: 1000 })).rejects.toThrow("a power of two");
});
