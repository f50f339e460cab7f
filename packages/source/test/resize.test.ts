import { readFileSync, writeFileSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { scratchFile } from "../../../test/support/scratch.ts";
import { dirtyBitmapsOf, ramDisk, stackOf } from "../../disk/src/index.ts";
import { DATA_OFFSET, luks1Start, PASSPHRASE } from "../../fuzz/src/targets/images/luks-volume.ts";
import {
  crypt,
  delay,
  faults,
  overlay,
  overlayInFile,
  stripe,
  trackChanges,
  volatile,
} from "../../layers/src/index.ts";
import { bytesOf, diskWith, filled, noise } from "../../layers/test/disks.ts";
import { createDisk, LAYER_KINDS, openDisk, openForMigration } from "../src/index.ts";

const MiB = 2 ** 20;
const same = (found, expected) => expect(Buffer.compare(found, expected)).toBe(0);

function fileWith(content) {
  const path = scratchFile();
  writeFileSync(path, content);
  return path;
}

/** `start` is where the layer's first byte is in the image. One that `diverts` writes leaves the image alone. */
const LAYERS = {
  overlay: { text: () => "overlay", diverts: true, forgets: true },
  "overlay in a file": { text: () => `overlay:file=${scratchFile()}`, diverts: true },
  slice: { text: () => "slice:start=64k", start: 65536 },
  crypt: { text: () => `crypt:key-file=${fileWith(noise(64))},sector-size=4096` },
  luks: { text: () => `luks:passphrase-file=${fileWith(PASSPHRASE)}`, start: DATA_OFFSET },
  delay: { text: () => "delay:1ms" },
  throttle: { text: () => "throttle:iops=100000" },
  trace: { text: () => `trace:file=${scratchFile()}`, once: true },
  faults: { text: () => "faults:io-error,after=100000" },
  record: { text: () => `record:file=${scratchFile()}`, once: true },
  volatile: { text: () => "volatile" },
};

async function imageFor(name, extension) {
  const path = scratchFile(`disk.${extension}`);
  await using disk = await createDisk(path, 2 * MiB);
  await disk.write(0, name === "luks" ? await luks1Start() : noise(MiB));
  return path;
}

test("every kind of layer is tested here, or is read-only", () => {
  expect(Object.keys(LAYER_KINDS).filter((name) => !(name in LAYERS))).toEqual(["cache"]);
});

describe.for(Object.entries(LAYERS))("%s", ([name, { text, start = 0, diverts, forgets, once }]) => {
  test.for(["img", "qcow2"])("passes a resize of a .%s, which lasts", async (extension) => {
    const [path, layers] = [await imageFor(name, extension), [text()]];
    const { disk } = await openForMigration(path, { layers, sectorSize: 4096 });
    const before = await bytesOf(disk);
    await disk.resize(3 * MiB);
    expect(disk.size).toBe(3 * MiB);
    const expected = Buffer.concat([before], 3 * MiB).fill(7, before.length - 4096, before.length + 4096);
    await disk.write(before.length - 4096, filled(8192, 7));
    same(await bytesOf(disk), expected);
    await disk.close();

    await using image = await openDisk(path, { readOnly: true });
    expect(image.size).toBe(diverts ? 2 * MiB : 3 * MiB + start);
    if (forgets) return;
    await using again = await openDisk(path, { layers: once ? [] : layers, sectorSize: 4096, readOnly: !diverts });
    same(await bytesOf(again), expected);
  });

  test("shows the image's bitmaps in its own offsets, unless it diverts writes", async () => {
    await using disk = await openDisk(await imageFor(name, "qcow2"), { layers: [text()] });
    const bitmaps = await dirtyBitmapsOf(disk);
    expect(bitmaps === undefined).toBe(diverts === true);
    if (!bitmaps) return;
    await bitmaps.add("b", { granularity: 512 });
    await disk.write(8192, filled(4096, 1));
    await disk.flush();
    const copy = bitmaps.copy("b");
    await bitmaps.clear("b");
    expect([...bitmaps.ranges("b")]).toEqual([]);
    await bitmaps.merge("b", copy);
    expect([...bitmaps.ranges("b")]).toEqual([{ offset: 8192, length: 4096 }]);
  });
});

test("an uninitialized terabyte passes through a stack with encryption without a write", async () => {
  const names = ["volatile", "luks", "crypt", "slice", "faults", "trace", "throttle", "delay"];
  await using disk = await openDisk(await imageFor("luks", "qcow2"), {
    layers: names.map((name) => LAYERS[name].text()),
  });
  await disk.resize(2 ** 40, { uninitialized: true });
  expect(disk.size).toBe(2 ** 40);
  expect(stackOf(disk).at(-1).counters.bytesWritten).toBeLessThan(MiB);
  await disk.write(2 ** 40 - 4096, filled(4096, 1));
  same(await bytesOf(disk, 2 ** 40 - 4096), filled(4096, 1));
});

test("crypt hides new space until it is filled, and fills it all when it is asked again", async () => {
  const below = faults(ramDisk(4096), { rules: [{ fault: "no-space", on: ["write"], times: 1 }] });
  const disk = crypt(delay(below, { write: 5 }), { key: noise(64) });
  await expect(disk.resize(8192)).rejects.toMatchObject({ code: "DISK_NO_SPACE" });
  const growing = disk.resize(12288);
  while (below.size < 12288) await new Promise(setImmediate);
  disk.refreshSize();
  expect(disk.size).toBe(4096);
  await growing;
  same(await bytesOf(disk, 4096), new Uint8Array(8192));
});

test("a window of a fixed size refuses, and nothing below it changes", async () => {
  const path = fileWith(noise(MiB));
  await using disk = await openDisk(path, { layers: ["slice:size=64k"] });
  await expect(disk.resize(2 * MiB)).rejects.toMatchObject({ code: "DISK_UNSUPPORTED" });
  same(readFileSync(path), noise(MiB));
});

test("a stripe takes whole rows, and shows nothing of what a longer disk held", async () => {
  const members = [await diskWith(noise(8192)), await diskWith(noise(65536))];
  const disk = trackChanges(stripe(members, { chunkSize: 4096, resizable: true }));
  const bitmaps = await dirtyBitmapsOf(disk);
  await bitmaps.add("b", { granularity: 512 });
  const kept = await bytesOf(disk, 0, 8192);
  await expect(disk.resize(40960 + 512)).rejects.toThrow(/whole rows of 8192/);
  await disk.resize(40960);
  same(await bytesOf(disk, 16384), new Uint8Array(24576));
  expect([members.map(({ size }) => size), bitmaps.copy("b").dirtyBytes]).toEqual([[20480, 65536], 24576]);
  await disk.resize(8192);
  await disk.resize(16384);
  same(await bytesOf(disk), Buffer.concat([kept], 16384));
  expect(stripe(members, { chunkSize: 4096 }).supports("resize")).toBe(false);
});

test("an overlay in RAM hides what it cut off of its base, and a commit brings the base along", async () => {
  const base = await diskWith(noise(8192));
  const disk = overlay(base);
  await disk.write(4096, filled(4096, 1));
  await disk.resize(2048);
  await disk.resize(16384);
  const expected = Buffer.concat([noise(2048)], 16384);
  same(await bytesOf(disk), expected);
  await disk.commit();
  for (const one of [base, disk]) same(await bytesOf(one), expected);
  await disk.resize(2 ** 50);
  await disk.write(20480, filled(512, 1));
  await disk.discardChanges();
  same(await bytesOf(disk, 0, 32768), Buffer.concat([expected], 32768));
  await disk.resize(1024);
  await disk.commit();
  same(await bytesOf(base), noise(1024));
});

test("an overlay in a file has its old size or its new one after a power cut at any step of growing", async () => {
  const sizes = new Set();
  for (let cutAfter = 0, isDone = false; !isDone; cutAfter++) {
    const [base, file] = [await diskWith(noise(8192)), ramDisk(0)];
    const cache = volatile(file, { cutAfter, seed: cutAfter, keepOpen: true });
    let isWritten = false;
    try {
      const disk = await overlayInFile(base, cache, 8);
      await disk.write(0, filled(512, 1), { fua: true });
      isWritten = true;
      await disk.resize(16384);
      await disk.write(512, noise(1024).subarray(512));
    } catch (error) {
      expect(error.message).toMatch(/power is off/);
    }
    isDone = cache.hasPower;
    await cache.powerCut(cutAfter, { stayOff: true });
    if (!isWritten) continue;
    const disk = await overlayInFile(base, file, 8);
    sizes.add(disk.size);
    same(await bytesOf(disk), Buffer.concat([noise(8192)], disk.size).fill(1, 0, 512));
    await expect(disk.resize(4096)).rejects.toThrow(/cannot shrink/);
    await disk.write(disk.size - 512, filled(512, 2));
    await disk.discardChanges();
    same(await bytesOf(disk), Buffer.concat([noise(8192)], disk.size));
  }
  expect([...sizes]).toEqual([8192, 16384]);
});
