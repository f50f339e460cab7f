import { describe, expect, test } from "vitest";
import { copyDirtyBitmaps, DiskError, dirtyBitmapsOf, ramDisk, seededRandom } from "../../../disk/src/index.ts";
import { volatile } from "../../../layers/src/index.ts";
import { checkQcow2, createQcow2, describeQcow2, openQcow2 } from "../../src/index.ts";
import { contentsOf, diskOf, GiB, intercepted, KiB, MiB, pattern, viewOf } from "../support.ts";

const CLEAN = { errors: [], leakedClusters: 0 };
const pairsOf = (ranges) => [...ranges].map(({ offset, length }) => [offset, length]);

async function opened(file) {
  const disk = await openQcow2(file, { keepOpen: true, allowShrink: true, openBacking: async () => ramDisk(0) });
  return { disk, bitmaps: await dirtyBitmapsOf(disk) };
}

/** An image whose bitmap "a" has the first 4 KiB dirty. */
async function withBitmap(options = {}) {
  const file = ramDisk(0);
  await createQcow2(file, { size: MiB, clusterSize: 4096, ...options });
  const { disk, bitmaps } = await opened(file);
  await bitmaps.add("a", { granularity: 4096 });
  await disk.write(0, pattern(512));
  await disk.close();
  return file;
}

async function storedIn(file) {
  const { bitmaps } = await opened(viewOf(file, { readOnly: true }));
  const stateOf = ({ name, inconsistent }) => [name, inconsistent ? "inconsistent" : pairsOf(bitmaps.ranges(name))];
  return Object.fromEntries(bitmaps.list().map(stateOf));
}

test("an image that is only read stays as it is, and one without bitmaps reads nothing for them", async () => {
  const file = await withBitmap();
  const before = await contentsOf(file);
  const { disk, bitmaps } = await opened(file);
  await contentsOf(disk);
  expect(pairsOf(bitmaps.copy("a").ranges())).toEqual([[0, 4096]]);
  await disk.close();
  expect((await contentsOf(file)).equals(before)).toBe(true);
  await expect(bitmaps.clear("a")).rejects.toMatchObject({ code: "DISK_CLOSED" });

  await createQcow2(file, { size: MiB });
  const plain = await openQcow2(file);
  const { counters } = file;
  expect((await dirtyBitmapsOf(plain)).list()).toEqual([]);
  expect(file.counters).toEqual(counters);
});

test("a kill after the first change leaves bitmaps inconsistent, until they are removed", async () => {
  const file = await withBitmap();
  await (await opened(file)).disk.discard(8192, 4096);
  expect(await storedIn(file)).toEqual({ a: "inconsistent" });

  const second = await opened(file);
  expect(() => second.bitmaps.copy("a")).toThrow(/"a" is inconsistent, as the program that last wrote/);
  await expect(second.bitmaps.clear("a")).rejects.toMatchObject({ code: "DISK_CORRUPT" });
  await second.bitmaps.add("b");
  await second.disk.close();
  expect(await storedIn(file)).toEqual({ a: "inconsistent", b: [] });

  const third = await opened(file);
  await Promise.all([third.bitmaps.remove("a"), third.bitmaps.remove("b")]);
  await third.disk.close();
  expect([(await describeQcow2(file)).bitmaps, await checkQcow2(file)]).toMatchObject([undefined, CLEAN]);
});

test("calls take effect at once, and a write in flight goes to the new bitmap", async () => {
  const { disk, bitmaps } = await opened(await withBitmap());
  const writing = disk.write(64 * KiB, pattern(512));
  const frozen = bitmaps.copy("a");
  await Promise.all([bitmaps.disable("a"), bitmaps.add("b"), writing]);
  expect([pairsOf(bitmaps.ranges("a")), pairsOf(bitmaps.ranges("b"))]).toEqual([[[0, 4096]], [[64 * KiB, 64 * KiB]]]);
  await bitmaps.merge("b", frozen);
  expect(pairsOf(bitmaps.ranges("b"))).toEqual([[0, 128 * KiB]]);
});

test("space that is cut off and added again is dirty", async () => {
  const file = await withBitmap();
  for (const size of [64 * KiB, GiB]) {
    const { disk } = await opened(file);
    await disk.resize(size);
    await disk.close();
  }
  const a = [
    [0, 4096],
    [64 * KiB, GiB - 64 * KiB],
  ];
  expect([await storedIn(file), await checkQcow2(file)]).toMatchObject([{ a }, CLEAN]);
});

test("bitmaps are carried to another image, the second time without IO", async () => {
  const from = await opened(await withBitmap());
  const file = ramDisk(0);
  await createQcow2(file, { size: MiB });
  const to = await opened(file);
  await copyDirtyBitmaps(from.bitmaps, to.bitmaps);
  await to.disk.write(512 * KiB, pattern(512));
  await from.disk.write(4096, pattern(512));
  const { counters } = file;
  await copyDirtyBitmaps(from.bitmaps, to.bitmaps);
  expect(file.counters).toEqual(counters);
  await to.disk.close();
  expect(await storedIn(file)).toEqual({ a: [[0, 8192]] });
});

test("on 1 TiB, the IO for a bitmap follows the changes, and the file does not grow with each start", async () => {
  const file = await withBitmap({ size: 1024 * GiB, clusterSize: 65536 });
  const sizes = [];
  for (let round = 0; round < 8; round++) {
    const before = file.counters;
    const { disk } = await opened(file);
    await disk.write(1000 * GiB, pattern(512));
    await disk.close();
    const after = file.counters;
    expect(after.bytesRead + after.bytesWritten - before.bytesRead - before.bytesWritten).toBeLessThan(MiB);
    sizes.push(file.size);
  }
  expect(Math.max(...sizes.slice(4))).toBeLessThanOrEqual(Math.max(...sizes.slice(0, 4)));
  expect((await storedIn(file)).a.map(([offset]) => offset)).toEqual([0, 1000 * GiB]);
});

test.for([300, 390, 600, 1023])("a backing name of %i bytes makes way for the extension", async (length) => {
  const backing = { name: "x".repeat(length), format: "raw" };
  const file = await withBitmap({ backing });
  expect(await describeQcow2(file)).toMatchObject({ backingFile: backing.name, backingFormat: "raw" });
  expect([await storedIn(file), await checkQcow2(file)]).toMatchObject([{ a: [[0, 4096]] }, CLEAN]);
});

test("what cannot be stored is refused, and leaves nothing", async () => {
  const file = ramDisk(0);
  await createQcow2(file, { size: MiB, clusterSize: 512, backing: { name: "x".repeat(390) } });
  const cramped = await opened(file);
  await expect(cramped.bitmaps.add("a")).rejects.toThrow(/backing name leaves no room/);
  await cramped.disk.close();
  expect([cramped.bitmaps.list(), await checkQcow2(file)]).toMatchObject([[], CLEAN]);

  const { disk, bitmaps } = await opened(await withBitmap({ size: 4096 * GiB, clusterSize: 65536 }));
  await expect(bitmaps.add("fine", { granularity: 512 })).rejects.toThrow(/4294967296 bits at most/);
  await expect(disk.resize(2 ** 45)).rejects.toThrow(/no room for the dirty bitmaps/);
  await expect(disk.resize(0)).rejects.toThrow(/empty disk/);
  await expect(bitmaps.add("a")).rejects.toThrow(/already has/);
  for (const name of ["", "a\0b", "\ud800", "é".repeat(512), 7]) {
    await expect(bitmaps.add(name)).rejects.toThrow(/name must be/);
  }
  expect(bitmaps.list()).toEqual([{ name: "a", granularity: 4096, enabled: true, inconsistent: false }]);

  const viewed = await opened(viewOf(await withBitmap(), { readOnly: true }));
  await expect(viewed.bitmaps.remove("a")).rejects.toMatchObject({ code: "DISK_READ_ONLY" });
  await createQcow2(file, { size: MiB, version: 2 });
  expect((await opened(file)).bitmaps).toBeUndefined();
});

describe("a damaged bitmap", () => {
  const EXTENSION = 112;
  const at = (bytes, offset) => Number(bytes.readBigUInt64BE(offset));
  const entry = (bytes) => at(bytes, EXTENSION + 16);
  const table = (bytes) => at(bytes, entry(bytes));

  test.for([
    ["granularity", (bytes) => bytes.writeUInt8(200, entry(bytes) + 17), /granularity/],
    ["table size", (bytes) => bytes.writeUInt32BE(2 ** 32 - 1, entry(bytes) + 8), /more than 4294967296 bits/],
    ["short table", (bytes) => bytes.writeUInt32BE(0, entry(bytes) + 8), /table of 0 entries/],
    ["table place", (bytes) => bytes.writeUInt32BE(1, entry(bytes)), /beyond the end/],
    ["reserved bit", (bytes) => bytes.writeUInt8(0x80, table(bytes)), /reserved bits/],
    ["cluster on the L1 table", (bytes) => bytes.writeBigUInt64BE(4096n, table(bytes)), /holds a table/],
    ["type", (bytes) => bytes.writeUInt8(9, entry(bytes) + 16), undefined],
  ])("with a bad %s is inconsistent, and can be removed without harm", async ([, damage, error]) => {
    const bytes = await contentsOf(await withBitmap());
    damage(bytes);
    const file = await diskOf(bytes);
    expect((await checkQcow2(file)).errors.join()).toMatch(error ?? /^$/);
    const { disk, bitmaps } = await opened(file);
    await disk.write(8192, pattern(512));
    expect(bitmaps.list()).toMatchObject([{ name: "a", inconsistent: true }]);
    expect((await describeQcow2(file)).bitmaps).toMatchObject([{ inUse: true }]);
    await bitmaps.remove("a");
    expect(await contentsOf(disk, 0, 512)).toEqual(pattern(512));
    await disk.close();
    expect(await checkQcow2(file, { repair: true })).toMatchObject(CLEAN);
  });

  test("directory is switched off by the first write", async () => {
    const bytes = await contentsOf(await withBitmap());
    bytes.writeUInt32BE(2, EXTENSION);
    const file = await diskOf(bytes);
    await expect(checkQcow2(file)).rejects.toThrow(/does not hold 2 entries/);
    const { disk, bitmaps } = await opened(file);
    expect(bitmaps.list()).toEqual([]);
    await disk.write(0, pattern(512));
    await disk.close();
    expect(await checkQcow2(file, { repair: true })).toMatchObject(CLEAN);
  });
});

describe("a bitmap is inconsistent or has every change", () => {
  /** Carries on after failures, as a guest does. */
  async function work(file) {
    const attempt = (pending) => pending.catch((error) => expect(error).toBeInstanceOf(DiskError));
    const disk = await openQcow2(file, { keepOpen: true }).catch(() => undefined);
    if (!disk) return;
    // This is written in place, so no flush for an allocation comes between the flag and the data.
    await attempt(disk.write(200 * KiB, pattern(4096, 4)));
    await attempt(disk.write(100 * KiB, pattern(8192, 2)));
    await attempt(dirtyBitmapsOf(disk).then((bitmaps) => bitmaps.add("b")));
    await attempt(disk.writeZeroes(200 * KiB, 4096));
    await attempt(disk.resize(40 * MiB));
    await attempt(disk.write(300 * KiB, pattern(512, 3)));
    await attempt(disk.close());
  }

  async function template() {
    const file = await withBitmap({ clusterSize: 1024 });
    const { disk, bitmaps } = await opened(file);
    await disk.write(200 * KiB, pattern(4096));
    await bitmaps.clear("a");
    const contents = await contentsOf(disk);
    await disk.close();
    return { bytes: await contentsOf(file), contents };
  }

  async function judge(file, contents) {
    expect((await checkQcow2(file)).errors).toEqual([]);
    const { a } = await storedIn(file);
    if (a === "inconsistent") return a;
    const now = await contentsOf((await opened(viewOf(file, { readOnly: true }))).disk, 0, MiB);
    for (const [offset, length] of a) contents.copy(now, offset, offset, Math.min(MiB, offset + length));
    expect(now.equals(contents)).toBe(true);
    return a.length === 0 ? "untouched" : "stored";
  }

  test("after a power cut at any request", async () => {
    const { bytes, contents } = await template();
    const outcomes = new Set();
    for (let cutAfter = 0, isDone = false; !isDone; cutAfter++) {
      // The first few cuts are those between the flag and the data.
      for (let seed = 1; seed <= (cutAfter < 4 ? 24 : 2); seed++) {
        const file = await diskOf(bytes);
        const cache = volatile(file, { cutAfter, seed: seed * 1000 + cutAfter, keepOpen: true });
        await work(cache);
        isDone = cache.hasPower;
        await cache.powerCut(seed, { stayOff: true });
        outcomes.add(await judge(file, contents));
      }
    }
    expect([...outcomes].sort()).toEqual(["inconsistent", "stored", "untouched"]);
  });

  test("after a failure of any request, which may have landed, or of a flush that loses writes", async () => {
    const { bytes, contents } = await template();
    const random = seededRandom(1);
    const outcomes = new Set();
    for (let failing = 0, requests = 0; failing <= requests; failing++) {
      const file = await diskOf(bytes);
      const cache = volatile(file, { keepOpen: true });
      requests = 0;
      const flaky = intercepted(cache, async ({ kind }, forward) => {
        if (requests++ !== failing) return forward();
        if (kind === "flush") await cache.powerCut(failing);
        else if (random.chance(0.5)) await forward();
        throw new DiskError("DISK_IO", "injected");
      });
      await work(flaky);
      await cache.close();
      outcomes.add(await judge(file, contents));
    }
    expect([...outcomes].sort()).toEqual(["inconsistent", "stored", "untouched"]);
  });
});
