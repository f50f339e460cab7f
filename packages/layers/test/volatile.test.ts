import { deepStrictEqual } from "node:assert";
import { writeFileSync } from "node:fs";
import fc from "fast-check";
import { expect, test } from "vitest";
import { scratchFile } from "../../../test/support/scratch.ts";
import { openFile, ramDisk } from "../../disk/src/index.ts";
import { faults, volatile } from "../src/index.ts";
import { bytesOf, filled, sectorsOf, watched } from "./disks.ts";

const SECTORS = 16;
const seeds = (count) => Array.from({ length: count }, (_, seed) => seed);

/** Every distinct disk that a cut can leave after `work`, as the first byte of each sector. */
async function outcomesOf(sectors, work, options = {}) {
  const outcomes = new Set();
  for (const seed of seeds(300)) {
    const disk = volatile(ramDisk(sectors * 512), { ...options, seed });
    await work(disk);
    await disk.powerCut();
    outcomes.add((await sectorsOf(disk)).join(""));
  }
  return [...outcomes].sort();
}

test("a cut leaves each sector whole, with its durable version or a later one", async () => {
  const step = fc.record({
    kind: fc.constantFrom("write", "write", "write", "writeZeroes", "discard", "flush", "cut"),
    first: fc.nat(SECTORS - 1),
    count: fc.integer({ min: 1, max: 6 }),
    fua: fc.boolean(),
  });
  const property = fc.asyncProperty(fc.array(step, { maxLength: 40, size: "max" }), fc.nat(), async (steps, seed) => {
    const medium = ramDisk(SECTORS * 512);
    const disk = volatile(medium);
    let versions = Array.from({ length: SECTORS }, () => [0]);
    for (const [index, { kind, first, count, fua }] of [...steps, { kind: "cut" }].entries()) {
      if (kind === "cut") {
        await disk.powerCut(seed);
        const found = await sectorsOf(medium);
        for (const [sector, value] of found.entries()) expect(versions[sector]).toContain(value);
        versions = found.map((value) => [value]);
      } else if (kind === "flush") {
        await disk.flush();
        versions = versions.map((list) => list.slice(-1));
      } else {
        const [offset, length] = [first * 512, Math.min(count, SECTORS - first) * 512];
        const value = kind === "write" ? index + 1 : 0;
        await disk[kind](offset, kind === "write" ? filled(length, value) : length, { fua });
        for (let sector = first; sector < first + length / 512; sector++) {
          versions[sector] = fua && kind !== "discard" ? [value] : [...versions[sector], value];
        }
      }
      deepStrictEqual(
        Buffer.from(await bytesOf(disk)),
        Buffer.concat(versions.map((list) => filled(512, list.at(-1)))),
      );
    }
  });
  await fc.assert(property);
});

test("one write can tear in every way", async () => {
  const outcomes = await outcomesOf(3, (disk) => disk.write(0, filled(1536, 1)));
  expect(outcomes).toEqual(["000", "001", "010", "011", "100", "101", "110", "111"]);
});

test("writes survive in any order, unless a flush parts them", async () => {
  const twoWrites = (between) => async (disk) => {
    await disk.write(0, filled(512, 1));
    await between(disk);
    await disk.write(512, filled(512, 2));
  };
  expect(
    await outcomesOf(
      2,
      twoWrites(() => {}),
    ),
  ).toEqual(["00", "02", "10", "12"]);
  expect(
    await outcomesOf(
      2,
      twoWrites((disk) => disk.flush()),
    ),
  ).toEqual(["10", "12"]);
});

test("FUA saves its own write and no other, and an older write never comes back over it", async () => {
  const outcomes = await outcomesOf(2, async (disk) => {
    await disk.write(0, filled(1024, 1));
    await disk.write(512, filled(512, 2), { fua: true });
  });
  expect(outcomes).toEqual(["02", "12"]);
});

test("a flush does not cover a write that is still in flight", async () => {
  const outcomes = await outcomesOf(1, (disk) => Promise.all([disk.write(0, filled(512, 1)), disk.flush()]));
  expect(outcomes).toEqual(["0", "1"]);
});

test("a flush never puts older data over a FUA write, even for a moment", async () => {
  const medium = ramDisk(512);
  const disk = volatile(medium);
  await disk.write(0, filled(512, 1));
  await Promise.all([disk.write(0, filled(512, 2), { fua: true }), disk.flush()]);
  expect(await sectorsOf(medium)).toEqual([2]);
});

test("a seed always gives the same disk", async () => {
  async function cut(options, seed) {
    const disk = volatile(ramDisk(SECTORS * 512), options);
    await Promise.all(seeds(7).map((index) => disk.write(index * 1024, filled(2048, index + 1))));
    await disk.powerCut(seed);
    return (await sectorsOf(disk)).join("");
  }
  expect(await cut({ seed: 5 })).toBe(await cut({}, 5));
  // People keep the seeds that broke their software, so these must hold from release to release.
  expect([await cut({}, 1), await cut({}, 2), await cut({}, 3)]).toEqual([
    "0020334444000777",
    "1122334444007777",
    "1122334455667777",
  ]);
});

test("the power can stay off", async () => {
  const disk = volatile(ramDisk(512));
  await disk.powerCut(1, { stayOff: true });
  expect(disk.hasPower).toBe(false);
  await expect(disk.flush()).rejects.toMatchObject({ code: "DISK_IO", message: "ram:512: the power is off" });
  await disk.powerOn();
  await disk.write(0, filled(512, 1));
  expect([disk.hasPower, await sectorsOf(disk)]).toEqual([true, [1]]);
});

test("cutAfter fails the request that it interrupts, which may still have reached the disk", async () => {
  const work = async (disk) => {
    await disk.write(0, filled(512, 1));
    await disk.flush();
    await expect(disk.write(512, filled(512, 2), { fua: true })).rejects.toMatchObject({ code: "DISK_IO" });
    await expect(disk.write(0, filled(512, 3))).rejects.toMatchObject({ code: "DISK_IO" });
  };
  expect(await outcomesOf(2, work, { cutAfter: 2 })).toEqual(["10", "12"]);
});

test("data reaches the disk when the cache is full or closed, and not before", async () => {
  const medium = watched(ramDisk(4 * 4096));
  const disk = volatile(medium, { cacheSize: 10_000, keepOpen: true });
  const writesSeen = [];
  for (const page of seeds(4)) {
    await disk.write(page * 4096, filled(4096, 1));
    writesSeen.push(medium.seen.length);
  }
  await disk.close();
  expect(writesSeen).toEqual([0, 0, 3, 3]);
  deepStrictEqual(await bytesOf(medium), filled(4 * 4096, 1));
});

test("a flush that fails keeps the data for the next", async () => {
  const medium = faults(ramDisk(512), { rules: [{ fault: "no-space", times: 1 }] });
  const disk = volatile(medium);
  await disk.write(0, filled(512, 1));
  await expect(disk.flush()).rejects.toMatchObject({ code: "DISK_NO_SPACE" });
  await disk.flush();
  expect(await sectorsOf(medium)).toEqual([1]);
});

test("a cache that cannot empty itself takes nothing more", async () => {
  const medium = faults(ramDisk(1024), { rules: [{ fault: "no-space" }] });
  const disk = volatile(medium, { cacheSize: 0 });
  for (const offset of [0, 512]) {
    await expect(disk.write(offset, filled(512, 1))).rejects.toMatchObject({ code: "DISK_NO_SPACE" });
  }
  medium.clear();
  await disk.write(0, filled(512, 2));
  expect(await sectorsOf(medium)).toEqual([2, 0]);
});

test("zeroing terabytes takes a cut no time", async () => {
  const medium = watched(ramDisk(2 ** 44));
  const disk = volatile(medium);
  for (const seed of seeds(30)) {
    await disk.writeZeroes(0, disk.size);
    await disk.powerCut(seed);
  }
  expect(medium.seen.length).toBeLessThan(30 * 18);
});

test("an image format sees its file reach as far as the cached writes", async () => {
  const path = scratchFile();
  writeFileSync(path, filled(1000, 1));
  await using disk = volatile(await openFile(path));
  expect(disk.fileLength()).toBe(1000);
  await disk.write(512, filled(512, 1));
  expect(disk.fileLength()).toBe(1024);
});
