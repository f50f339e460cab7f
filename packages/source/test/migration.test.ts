import { rmSync, truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { scratchFolder } from "../../../test/support/scratch.ts";
import { createDisk, openForMigration } from "../src/index.ts";

const MIB = 2 ** 20;
const sector = (value) => new Uint8Array(512).fill(value);

async function open(path, options) {
  const opened = await openForMigration(path, options);
  onTestFinished(() => opened.disk.close());
  return opened;
}

async function newImage(name) {
  const folder = scratchFolder();
  await (await createDisk(join(folder, name), 8 * MIB)).close();
  return { folder, path: join(folder, name) };
}

async function firstBytes(disk, count) {
  const bytes = new Uint8Array(count * MIB);
  await disk.read(0, bytes);
  return Array.from({ length: count }, (_, index) => bytes[index * MIB]);
}

test.each([
  ["disk.qcow2", () => []],
  ["disk.vhd", () => ["volatile"]],
  ["disk.img", (folder) => [`overlay:file=${folder}/changes`, "slice:start=1M"]],
])("%s goes to and fro, and each side sees what the other wrote last", async (name, layersIn) => {
  const { folder, path } = await newImage(name);
  const layers = layersIn(folder);
  let [here, there] = [await open(path, { layers }), await open(path, { layers, incoming: true })];
  expect([there.disk.size, there.disk.readOnly, there.handOver.isHeld]).toEqual([here.disk.size, false, false]);
  for (let turn = 0; turn < 3; turn++) {
    await here.disk.write(turn * MIB, sector(turn + 1));
    await here.handOver.release();
    await there.handOver.acquire();
    [here, there] = [there, here];
  }
  expect(await firstBytes(here.disk, 4)).toEqual([1, 2, 3, 0]);
});

test("a disk is not taken before it is let go, and has the size that it has by then", async () => {
  const { path } = await newImage("disk.img");
  const [source, destination] = [await open(path), await open(path, { incoming: true })];
  await expect(destination.handOver.acquire()).rejects.toMatchObject({ code: "DISK_LOCKED" });
  await expect(destination.disk.write(0, sector(1))).rejects.toThrow("it is left to another server");
  truncateSync(path, 9 * MIB);
  await source.handOver.release();
  await destination.handOver.acquire();
  expect(destination.disk.size).toBe(9 * MIB);
});

test("requests are counted once, and one in flight ends before the file is closed", async () => {
  const { path } = await newImage("disk.img");
  const { disk, handOver } = await open(path, { engine: "threads" });
  const reads = Array.from({ length: 16 }, () => disk.read(0, new Uint8Array(8 * MIB)));
  await handOver.release();
  expect(disk.counters.reads).toBe(16);
  await Promise.all(reads);
  await expect(disk.read(0, sector(0))).rejects.toThrow("it is left to another server");
});

test("a source goes on although its key file is gone", async () => {
  const { folder, path } = await newImage("disk.qcow2");
  writeFileSync(
    `${folder}/key`,
    Uint8Array.from({ length: 32 }, (_, index) => index),
  );
  const { disk, handOver } = await open(path, { layers: [`crypt:key-file=${folder}/key`] });
  rmSync(`${folder}/key`);
  await disk.write(0, sector(7));
  await handOver.release();
  await handOver.acquire();
  expect(await firstBytes(disk, 1)).toEqual([7]);
});

test("a disk that cannot be flushed is kept, and the guest's next flush is told", async () => {
  const { path } = await newImage("disk.img");
  const { disk, handOver } = await open(path, { layers: ["faults:io-error,on=flush,times=1"] });
  await expect(handOver.release()).rejects.toMatchObject({ code: "DISK_IO" });
  expect(handOver.isHeld).toBe(true);
  await expect(disk.flush()).rejects.toMatchObject({ code: "DISK_IO" });
  await disk.flush();
});

test("what may live in this process is never closed, and cannot be taken over", async () => {
  const { folder, path } = await newImage("disk.img");
  writeFileSync(`${folder}/own.mjs`, "export default (inner) => inner;");
  const own = [`module:${folder}/own.mjs`];
  expect((await open("ram:1M")).handOver).toBeUndefined();
  await expect(open(path, { layers: ["overlay"], incoming: true })).rejects.toThrow("an overlay without a file");
  await expect(open(path, { layers: own, incoming: true })).rejects.toThrow("a disk with a module cannot be taken");
  const { handOver } = await open(path, { layers: own });
  await handOver.release();
  expect(handOver.isHeld).toBe(true);
});
