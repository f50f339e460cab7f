import { expect, test } from "vitest";
import { ramDisk } from "../../disk/src/index.ts";
import { volatile } from "../../layers/src/index.ts";
import { checkQcow2, checkVhd, createQcow2, createVhd, openQcow2, openVhd } from "../src/index.ts";
import { contentsOf, diskOf, expectSame, intercepted, KiB, MiB, pattern, viewOf } from "./support.ts";

const FORMATS = {
  qcow2: { create: createQcow2, open: openQcow2, check: checkQcow2 },
  VHD: { create: createVhd, open: openVhd, check: checkVhd },
};
const noSpace = () => Object.assign(new Error("no space left"), { code: "ENOSPC" });

/** A disk that can lose its cache, and says so to one flush. */
function forgetful(file) {
  const cache = volatile(file, { keepOpen: true });
  let owesReport = false;
  const disk = intercepted(cache, async ({ kind }, forward) => {
    if (kind !== "flush" || !owesReport) return forward();
    owesReport = false;
    throw new Error("the cache was lost");
  });
  async function lose(seed) {
    await cache.powerCut(seed);
    owesReport = true;
  }
  return { disk, lose };
}

test.for(Object.keys(FORMATS))("%s: what is written again after a loss is kept", async (format) => {
  const { create, open, check } = FORMATS[format];
  for (let seed = 0; seed < 8; seed++) {
    const file = ramDisk(0);
    await create(file, { size: 64 * MiB });
    const store = forgetful(file);
    const disk = await open(store.disk);
    await disk.write(0, pattern(4 * KiB, 1));
    await disk.flush();
    await disk.write(8 * MiB, pattern(4 * KiB, 2));
    await store.lose(seed);
    await expect(disk.flush()).rejects.toThrow("the cache was lost");
    await disk.write(8 * MiB, pattern(4 * KiB, 2));
    await disk.flush();
    expect((await check(file)).errors).toEqual([]);
    expectSame(await contentsOf(await open(viewOf(file, { readOnly: true })), 8 * MiB, 4 * KiB), pattern(4 * KiB, 2));
  }
});

test.for(Object.keys(FORMATS))("%s: a flush of its own does not use up the report of a loss", async (format) => {
  const { create, open } = FORMATS[format];
  const file = ramDisk(0);
  await create(file, { size: 64 * MiB });
  const store = forgetful(file);
  const disk = await open(store.disk);
  await disk.write(0, pattern(4 * KiB));
  await store.lose(0);
  await expect(disk.write(8 * MiB, pattern(2 * MiB))).rejects.toThrow("the cache was lost");
  await expect(disk.flush()).rejects.toThrow(/an earlier flush failed.*the cache was lost/);
  await disk.flush();
});

test.for(Object.keys(FORMATS).flatMap((format) => ["write", "flush"].map((kind) => [format, kind])))(
  "%s: the file does not grow while each %s fails for lack of space",
  async ([format, failing]) => {
    const { create, open, check } = FORMATS[format];
    const file = ramDisk(0);
    await create(file, { size: 64 * MiB });
    let isFull = false;
    const disk = await open(
      intercepted(file, ({ kind }, forward) => (isFull && kind === failing ? Promise.reject(noSpace()) : forward())),
    );
    await disk.write(0, pattern(4 * KiB));
    await disk.flush();
    isFull = true;
    for (let attempt = 0; attempt < 50; attempt++) {
      await expect(disk.write(8 * MiB, pattern(2 * MiB))).rejects.toMatchObject({ code: "DISK_NO_SPACE" });
    }
    expectSame(await contentsOf(disk, 0, 4 * KiB), pattern(4 * KiB));
    expect(file.size).toBeLessThan(6 * MiB);
    if (format === "VHD") expect(String(await contentsOf(file, file.size - 512))).toMatch(/^conectix/);
    isFull = false;
    await disk.write(8 * MiB, pattern(4 * KiB));
    await disk.close();
    expect(await check(file)).toMatchObject({ errors: [], leakedClusters: 0 });
  },
);

test("a VHD that a crash left without its footer gets it back", async () => {
  const file = ramDisk(0);
  await createVhd(file, { size: 64 * MiB });
  const footer = await contentsOf(file, 0, 512);
  await file.resize(2 * MiB);
  await (await openVhd(viewOf(file))).close();
  expectSame(await contentsOf(file, 2 * MiB - 512), footer);
});

test("a qcow2 image is sound after any write that failed but landed, and a close", async () => {
  const template = ramDisk(0);
  await createQcow2(template, { size: 64 * MiB, clusterSize: 4 * KiB, refcountBits: 64 });
  for (let victim = 0, count = 1; victim < count; victim++) {
    const file = await diskOf(await contentsOf(template));
    count = 0;
    const disk = await openQcow2(
      intercepted(file, async ({ kind }, forward) => {
        await forward();
        if (kind === "write" && count++ === victim) throw new Error("the device failed");
      }),
    );
    for (let offset = 0; offset < 3 * MiB && count <= victim; offset += MiB) {
      await disk.write(offset, new Uint8Array(MiB)).catch(() => {});
    }
    await disk.close().catch(() => {});
    expect({ victim, ...(await checkQcow2(file)) }).toMatchObject({ victim, errors: [] });
    count += Number(count > victim);
  }
});

test("a qcow2 image whose new L1 entry is lost before any flush tells of it keeps its header", async () => {
  const file = ramDisk(0);
  await createQcow2(file, { size: MiB, clusterSize: 4 * KiB });
  let losses = 0;
  const losing = intercepted(file, ({ kind, offset }, forward) =>
    kind === "write" && offset === 4 * KiB && losses++ === 0 ? undefined : forward(),
  );
  await using disk = await openQcow2(losing, { cacheSize: 0 });
  await disk.write(0, pattern(4 * KiB));
  expect(losses).toBe(2);
  expect((await checkQcow2(file)).errors).toEqual([]);
  expectSame(await contentsOf(disk, 0, 4 * KiB), pattern(4 * KiB));
});

test("a qcow2 image on a full device that has no room for a larger L1 table is full, and not corrupt", async () => {
  const device = viewOf(ramDisk(256 * KiB), { resizable: false });
  await createQcow2(device, { size: MiB, clusterSize: 16 * KiB, refcountBits: 1 });
  await using disk = await openQcow2(device);
  await disk.write(0, pattern(512));
  await expect(disk.resize(64 * MiB)).rejects.toMatchObject({ code: "DISK_NO_SPACE" });
});
