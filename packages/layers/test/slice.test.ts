import { deepStrictEqual } from "node:assert";
import { execFileSync } from "node:child_process";
import { readFileSync, writeFileSync } from "node:fs";
import { crc32 } from "node:zlib";
import { expect, test } from "vitest";
import { testWith } from "../../../test/support/peers.ts";
import { scratchFile } from "../../../test/support/scratch.ts";
import { ramDisk } from "../../disk/src/index.ts";
import { faults, partition, slice, stripe } from "../src/index.ts";
import { bytesOf, diskWith, filled, noise, sectorsOf, watched } from "./disks.ts";

const testWithFdisk = testWith({ sfdisk: "fdisk" });
const background = noise(2 ** 20);
const DOS = "label: dos\n64,64\n128,1024,5\n1536,256\n136,100\n300,200\n600,8\n";
const GPT = "label: gpt\nfirst-lba: 34\n64,64\npart3: start=200,size=333\n";

function runTool(program, args, input) {
  const path = scratchFile();
  writeFileSync(path, background);
  execFileSync(program, [...args, path], { input, stdio: "pipe", env: { PATH: `${process.env.PATH}:/usr/sbin` } });
  return readFileSync(path);
}
const partitioned = (script) => runTool("sfdisk", ["--no-reread", "--no-tell-kernel"], script);

async function expectPartitions(image, expected, sectorSize = 512) {
  for (const [number, [first, count]] of Object.entries(expected)) {
    const disk = await partition(await diskWith(image), { number: Number(number) });
    deepStrictEqual(await bytesOf(disk), background.slice(first * sectorSize, (first + count) * sectorSize));
  }
}
const firstPartitionOf = async (image) => partition(await diskWith(image), { number: 1 });

test("a slice changes its own bytes and no others", async () => {
  const whole = await diskWith(filled(5 * 512, 1));
  const disk = slice(whole, { start: 512, size: 1536, keepOpen: true });
  await disk.write(0, filled(1536, 2));
  await disk.writeZeroes(1024, 512);
  await expect(disk.write(1536, filled(512, 2))).rejects.toMatchObject({ code: "DISK_OUT_OF_RANGE" });
  await disk.close();
  expect(await sectorsOf(whole)).toEqual([1, 2, 2, 0, 1]);
  expect(slice(whole, { start: 1024 }).size).toBe(1536);
  expect(() => slice(whole, { start: 4096 })).toThrow(/does not fit in a disk of 2560 bytes/);
  expect(() => slice(whole, { start: 100 })).toThrow(/start must be a multiple of the 512-byte sector, not 100/);
});

test("a stripe deals its chunks out in turn, and zeroes each disk's share with one request", async () => {
  const disks = [2048, 2560, 2048].map((size) => watched(ramDisk(size)));
  const disk = stripe(disks, { chunkSize: 1024 });
  await disk.write(
    0,
    Uint8Array.from({ length: disk.size }, (_, index) => 1 + (index >> 9)),
  );
  expect(await Promise.all(disks.map(sectorsOf))).toEqual([
    [1, 2, 7, 8],
    [3, 4, 9, 10, 0],
    [5, 6, 11, 12],
  ]);
  await disk.writeZeroes(512, 5120);
  expect(disks.map(({ seen }) => seen.filter(({ kind }) => kind === "writeZeroes").length)).toEqual([1, 1, 1]);
  expect(await sectorsOf(disk)).toEqual([1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 12]);
  expect(() => stripe([disks[0], disks[0]], { chunkSize: 512 })).toThrow(/listed twice/);
});

test("a stripe flushes every disk, and maps terabytes of holes at once", async () => {
  const disks = [1, 2].map(() => watched(ramDisk(2 ** 42)));
  const disk = stripe(disks);
  await disk.write(2 ** 40 + 65536, filled(65536, 1));
  await disk.flush();
  expect(disks.map(({ seen }) => seen.at(-1).kind)).toEqual(["flush", "flush"]);
  expect((await disk.extents()).filter(({ zero }) => !zero)).toMatchObject([
    { offset: 2 ** 40 + 65536, length: 65536 },
  ]);
});

testWithFdisk("primary and logical partitions of an MBR are where sfdisk put them", async () => {
  const image = partitioned(DOS);
  await expectPartitions(image, { 1: [64, 64], 3: [1536, 256], 5: [136, 100], 6: [300, 200], 7: [600, 8] });
  await expect(partition(await diskWith(image), { number: 2 })).rejects.toThrow("(it has 1, 3, 5, 6, 7)");
  await expect(partition(await diskWith(image.subarray(0, 2 ** 19)), { number: 3 })).rejects.toThrow(
    /ends at byte 917504/,
  );
});

testWithFdisk("a chain of logical partitions that loops is refused", async () => {
  const image = partitioned(DOS);
  image.writeUInt32LE(0, 128 * 512 + 446 + 16 + 8);
  await expect(firstPartitionOf(image)).rejects.toMatchObject({ code: "DISK_CORRUPT" });
});

testWithFdisk("a GPT is read from its backup if it is damaged, and refused if both are", async () => {
  const image = partitioned(GPT);
  await expectPartitions(image, { 1: [64, 64], 3: [200, 333] });
  image[2 * 512 + 32]++;
  await expectPartitions(image, { 1: [64, 64] });
  image[image.length - 512 + 40]++;
  await expect(firstPartitionOf(image)).rejects.toThrow(/primary GPT, its entries' checksum.*backup GPT, its header's/);
});

testWithFdisk("a GPT for 4096-byte sectors is found in an image file", async () => {
  await expectPartitions(runTool("fdisk", ["-b", "4096"], "g\nn\n1\n16\n47\nw\n"), { 1: [16, 32] }, 4096);
});

testWithFdisk("a GPT cannot ask for a huge table", async () => {
  const image = partitioned(GPT).fill(0, 2 ** 20 - 512);
  const header = image.subarray(512, 512 + 92);
  header.fill(0xff, 80, 88).fill(0, 16, 20).writeUInt32LE(crc32(header), 16);
  await expect(firstPartitionOf(image)).rejects.toThrow(/claims to have 4294967295 entries/);
});

test("a disk without a table is refused", async () => {
  for (const image of [background, filled(512, 0)])
    await expect(firstPartitionOf(image)).rejects.toThrow(/no partition table/);
});

test("each slice of a disk hears of a flush that failed", async () => {
  const disk = faults(ramDisk(1024), { rules: [{ fault: "io-error", on: ["flush"], times: 1 }] });
  const slices = [0, 512].map((start) => slice(disk, { start, size: 512 }));
  for (const one of slices) await expect(one.flush()).rejects.toMatchObject({ code: "DISK_IO" });
  for (const one of slices) await one.flush();
});
