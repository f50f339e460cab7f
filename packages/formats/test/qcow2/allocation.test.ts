import { setImmediate } from "node:timers/promises";
import { expect, test } from "vitest";
import { ramDisk, seededRandom } from "../../../disk/src/index.ts";
import { checkQcow2, createQcow2, openQcow2 } from "../../src/index.ts";
import { contentsOf, diskOf, expectSame, GiB, intercepted, KiB, MiB, pattern, viewOf } from "../support.ts";

const CLUSTER = 64 * KiB;
const CLEAN = { errors: [], leakedClusters: 0 };

async function newImage(layout = {}, file = ramDisk(0)) {
  await createQcow2(file, { size: GiB, ...layout });
  return file;
}

/** Holds back the first request that `matches`, until it is released. */
function gate(file, matches) {
  const { promise: reached, resolve: onReached } = withResolvers();
  const { promise: released, resolve: release } = withResolvers();
  const held = { isArmed: false, reached, release };
  const disk = intercepted(file, async (request, forward) => {
    if (held.isArmed && matches(request)) {
      held.isArmed = false;
      onReached();
      await released;
    }
    await forward();
  });
  return Object.assign(held, { disk });
}

function withResolvers() {
  let resolve;
  const promise = new Promise((given) => {
    resolve = given;
  });
  return { promise, resolve };
}

async function letOthersRun() {
  for (let turn = 0; turn < 50; turn++) await setImmediate();
}

test("allocating writes share flushes, and leave no leak or slack", async () => {
  const file = await newImage();
  const before = { size: file.size, flushes: file.counters.flushes };
  const disk = await openQcow2(viewOf(file));
  for (let cluster = 0; cluster < 1000; cluster++) await disk.write(cluster * CLUSTER + 4096, pattern(512));
  expect(file.counters.flushes - before.flushes).toBeLessThan(10);
  await disk.close();
  expect(file.size).toBe(before.size + 1001 * CLUSTER);
  expect(await checkQcow2(file)).toMatchObject(CLEAN);
});

test("copies from a backing file share flushes, and writes over its holes need none", async () => {
  const file = await newImage({ backing: { name: "base" } });
  const base = ramDisk(GiB);
  await base.write(0, pattern(8 * CLUSTER));
  await using disk = await openQcow2(viewOf(file), { openBacking: async () => base });
  await disk.write(100 * CLUSTER, pattern(512));
  const before = file.counters.flushes;
  for (const cluster of [101, 102, 103]) await disk.write(cluster * CLUSTER, pattern(512));
  expect(file.counters.flushes).toBe(before);
  await Promise.all(Array.from({ length: 8 }, (_, cluster) => disk.write(cluster * CLUSTER, pattern(512))));
  expect(file.counters.flushes - before).toBeGreaterThan(0);
  expect(file.counters.flushes - before).toBeLessThan(8);
});

test("with a flush after each small write and discard, the file grows only with live data", async () => {
  const file = await newImage({ clusterSize: 4 * KiB });
  await using disk = await openQcow2(viewOf(file));
  const random = seededRandom(1);
  for (let step = 0; step < 2000; step++) {
    const offset = random.below(64) * 4 * KiB;
    await (step % 2 ? disk.discard(offset, 4 * KiB) : disk.write(offset, pattern(512)));
    await disk.flush();
  }
  expect(file.size).toBeLessThan(3 * MiB);
});

test("a discard gives the space back to the host, without a flush", async () => {
  const file = await newImage();
  await using disk = await openQcow2(viewOf(file));
  const stored = async () => (await file.extents()).reduce((sum, run) => sum + (run.allocated ? run.length : 0), 0);
  await disk.write(0, pattern(4 * MiB));
  const full = await stored();
  await disk.discard(0, GiB);
  expect(full - (await stored())).toBe(4 * MiB);
});

test("a freed cluster gets no new owner while its hole is being punched", async () => {
  const punch = gate(await newImage(), ({ kind }) => kind === "discard");
  await using disk = await openQcow2(punch.disk);
  await disk.write(0, pattern(2 * MiB));
  await disk.discard(0, 2 * MiB);
  punch.isArmed = true;
  const flushed = disk.flush();
  await punch.reached;
  const written = disk.write(8 * MiB, pattern(4 * MiB, 1));
  await letOthersRun();
  punch.release();
  await Promise.all([flushed, written]);
  expectSame(await contentsOf(disk, 8 * MiB, 4 * MiB), pattern(4 * MiB, 1));
});

test("a freed cluster gets no new owner while a write to it is still under way", async () => {
  const slow = gate(await newImage(), ({ kind }) => kind === "write");
  await using disk = await openQcow2(slow.disk);
  await disk.write(0, pattern(CLUSTER));
  slow.isArmed = true;
  const late = disk.write(0, pattern(CLUSTER, 2));
  await slow.reached;
  await disk.discard(0, CLUSTER);
  await disk.flush();
  await disk.write(8 * MiB, pattern(4 * MiB, 1));
  slow.release();
  await late;
  expectSame(await contentsOf(disk, 8 * MiB, 4 * MiB), pattern(4 * MiB, 1));
});

test("a second write to a new cluster is not acknowledged before the mapping is in the file", async () => {
  const file = await newImage();
  const entry = gate(file, ({ kind, buffers }) => kind === "write" && buffers.length === 4096);
  await using disk = await openQcow2(entry.disk);
  await disk.write(5 * CLUSTER, pattern(1024));
  entry.isArmed = true;
  const first = disk.write(0, pattern(1024));
  await entry.reached;
  let isAcknowledged = false;
  const second = disk.write(4096, pattern(1024, 1)).then(() => {
    isAcknowledged = true;
  });
  await letOthersRun();
  expect(isAcknowledged).toBe(false);
  entry.release();
  await Promise.all([first, second]);
  expectSame(await contentsOf(await openQcow2(viewOf(file, { readOnly: true })), 4096, 1024), pattern(1024, 1));
});

test("many allocating writes at once give no cluster two owners", async () => {
  const file = await newImage({ clusterSize: 512, refcountBits: 64 });
  const disk = await openQcow2(viewOf(file), { cacheSize: 4 * KiB });
  const offsets = Array.from({ length: 1500 }, (_, index) => ((index * 7919) % 1500) * 20 * KiB);
  const dataFor = (offset) => Buffer.alloc(1024, `${offset} `);
  await Promise.all(offsets.map((offset) => disk.write(offset, dataFor(offset))));
  for (const offset of offsets) expectSame(await contentsOf(disk, offset, 1024), dataFor(offset));
  await disk.close();
  expect(await checkQcow2(file)).toMatchObject(CLEAN);
});

test("a device that is full refuses new clusters, and takes them again after a discard", async () => {
  const device = viewOf(ramDisk(2 * MiB), { resizable: false });
  await using disk = await openQcow2(await newImage({}, device), { keepOpen: true });
  await disk.write(0, pattern(27 * CLUSTER));
  await expect(disk.write(100 * CLUSTER, pattern(512))).rejects.toMatchObject({ code: "DISK_NO_SPACE" });
  await disk.write(0, pattern(512, 1));
  await disk.discard(CLUSTER, CLUSTER);
  await disk.write(100 * CLUSTER, pattern(512, 2));
  expectSame(await contentsOf(disk, 100 * CLUSTER, CLUSTER), Buffer.concat([pattern(512, 2)], CLUSTER));
  expect(await checkQcow2(device)).toMatchObject(CLEAN);
});

test.for(["before it lands", "after it has landed"])(
  "any one request may fail %s, and nothing acknowledged is lost",
  async (when) => {
    const base = pattern(64 * KiB, 9);
    const open = (file) => openQcow2(file, { openBacking: () => diskOf(base) });
    const steps = [
      (disk) => disk.write(512, pattern(2048, 1)),
      (disk) => disk.writeZeroes(0, 4096),
      (disk) => disk.flush(),
      (disk) => disk.resize(64 * MiB),
      (disk) => disk.write(128 * KiB, pattern(4096, 2)),
    ];
    for (let victim = 0, count = 1; victim < count; victim++) {
      const file = await newImage({ size: MiB, clusterSize: 4 * KiB, backing: { name: "base" } });
      count = 0;
      const flaky = intercepted(file, async ({ kind }, forward) => {
        const fails = kind !== "read" && count++ === victim;
        if (!fails || when !== "before it lands") await forward();
        if (fails) throw new Error("the device failed");
      });
      const disk = await open(flaky);
      for (const step of steps) await step(disk).catch(() => {});
      const acknowledged = [];
      for (const offset of [0, 128 * KiB, MiB - 512]) {
        await disk.write(offset, pattern(512, 3)).then(
          () => acknowledged.push(offset),
          () => {},
        );
      }
      await disk.close().catch(() => {});
      expect({ victim, ...(await checkQcow2(file)) }).toMatchObject({ victim, errors: [] });
      const reopened = await open(viewOf(file));
      for (const offset of acknowledged) expectSame(await contentsOf(reopened, offset, 512), pattern(512, 3));
      expectSame(await contentsOf(reopened, 4096, 60 * KiB), base.subarray(4096));
    }
  },
);

test("copies that fail for lack of space leak nothing", async () => {
  const file = await newImage({ backing: { name: "base" } });
  const full = intercepted(file, (request, forward) =>
    request.kind === "write" && request.buffers.length === 1024
      ? Promise.reject(Object.assign(new Error("full"), { code: "ENOSPC" }))
      : forward(),
  );
  const disk = await openQcow2(full, { openBacking: () => diskOf(pattern(CLUSTER)) });
  for (let attempt = 0; attempt < 50; attempt++) {
    await expect(disk.write(0, pattern(1024, 1))).rejects.toMatchObject({ code: "DISK_NO_SPACE" });
  }
  expectSame(await contentsOf(disk, 0, CLUSTER), pattern(CLUSTER));
  await disk.close();
  expect(await checkQcow2(file)).toMatchObject(CLEAN);
});

test("tables are read once while the cache has room, and again when it has not", async () => {
  const file = await newImage({ clusterSize: 4 * KiB });
  const offsets = Array.from({ length: 40 }, (_, table) => table * 2 * MiB);
  await using writer = await openQcow2(viewOf(file));
  for (const offset of offsets) await writer.write(offset, pattern(512));
  const readsOfSecondPass = async (cacheSize) => {
    await using disk = await openQcow2(viewOf(file, { readOnly: true }), { cacheSize });
    for (const offset of offsets) await contentsOf(disk, offset, 512);
    const before = file.counters.reads;
    for (const offset of offsets) await contentsOf(disk, offset, 512);
    return file.counters.reads - before;
  };
  expect(await readsOfSecondPass(MiB)).toBe(40);
  expect(await readsOfSecondPass(32 * KiB)).toBeGreaterThanOrEqual(80);
});

test("a check frees what a killed writer had reserved", async () => {
  const file = await newImage();
  const abandoned = await openQcow2(viewOf(file));
  await abandoned.write(0, pattern(512));
  expect(await checkQcow2(file)).toMatchObject({ errorCount: 0, leakedClusters: 14, repairedClusters: 0 });
  expect(await checkQcow2(file, { repair: true })).toMatchObject({ leakedClusters: 0, repairedClusters: 14 });
  expect(await checkQcow2(file)).toMatchObject(CLEAN);
  expectSame(await contentsOf(await openQcow2(file), 0, 512), pattern(512));
});

test("the L1 table grows past clusters that a crash left counted beyond the file's end", async () => {
  const file = await newImage();
  const end = file.size + 2 * CLUSTER;
  await using killed = await openQcow2(viewOf(file));
  await killed.write(0, pattern(512));
  // The refcounts of the whole batch have landed, but the file has kept only the L2 table and the data.
  const left = ramDisk(end);
  await left.write(0, (await contentsOf(file)).subarray(0, end));

  const disk = await openQcow2(viewOf(left));
  await disk.resize(8192 * GiB);
  const found = new Uint8Array(512);
  await disk.read(0, found);
  expectSame(found, pattern(512));
  await disk.close();
  expect(left.size).toBeLessThan(2 * MiB);
  expect((await checkQcow2(left)).errors).toEqual([]);
});
