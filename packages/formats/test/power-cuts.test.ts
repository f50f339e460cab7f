import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { scratchFolder } from "../../../test/support/scratch.ts";
import { ramDisk, seededRandom } from "../../disk/src/index.ts";
import { overlay, volatile } from "../../layers/src/index.ts";
import { checkQcow2, checkVhd, createVhd, openQcow2, openVhd } from "../src/index.ts";
import { History } from "./history.ts";
import {
  contentsOf,
  diskOf,
  intercepted,
  KiB,
  MiB,
  pattern,
  qemuCheck,
  qemuImg,
  qemuIo,
  save,
  testWithQemu as test,
  viewOf,
} from "./support.ts";

/** For all qcow2 images together. `POWER_CUTS=1000` is the full run. */
const CUTS = Number(process.env.POWER_CUTS ?? 60);
const SIZE = 512 * KiB;
const BASE = pattern(SIZE - 100 * KiB, 1);

/** Runs requests on an image until the power fails, and leaves in `file` what survived. */
async function cutPower(file, open, history, seed, traffic) {
  const random = seededRandom(seed);
  const cache = volatile(file, { seed, cutAfter: random.below(random.chance(0.3) ? 30 : 400), keepOpen: true });
  // The cache keeps every change of length, but a file system may forget one that was not flushed.
  let flushedLength = file.size;
  const watched = intercepted(cache, async ({ kind }, forward) => {
    const length = file.size;
    await forward();
    if (kind === "flush") flushedLength = length;
  });
  const disk = await open(watched);
  const failure = await history.run(disk, random, traffic);
  if (cache.hasPower) expect(failure).toBeUndefined();
  await disk.close().catch((error) => expect(cache.hasPower, error.message).toBe(false));
  await cache.powerCut(seed, { stayOff: true });
  await cache.close();
  if (random.chance(0.5) && flushedLength < file.size) await file.resize(flushedLength);
}

const create = (path, options, ...flags) => qemuImg("create", "-f", "qcow2", "-o", options, ...flags, path, SIZE);
const onBase = (path, options) => create(path, options, "-b", "base.img", "-F", "raw");

const IMAGES = {
  "empty, in a file that holds garbage": async (path) => {
    await create(path, "cluster_size=4k");
    writeFileSync(path, Buffer.concat([Buffer.concat([readFileSync(path)], 16 * KiB), pattern(2 * MiB, 2)]));
  },
  "in clusters so small that the refcount table moves": (path) => create(path, "cluster_size=512,refcount_bits=64"),
  "on a backing file": (path) => onBase(path, "cluster_size=8k,refcount_bits=1"),
  "of version 2 on a backing file": (path) => onBase(path, "cluster_size=2k,compat=0.10"),
  "with compressed clusters and a snapshot": async (path) => {
    await qemuImg("convert", "-c", "-O", "qcow2", "-o", "cluster_size=1k", join(path, "../base.img"), path);
    await qemuImg("resize", path, SIZE);
    await qemuIo(path, ["write -P 1 100k 200k"]);
    await qemuImg("snapshot", "-c", "before", path);
    await qemuIo(path, ["write -P 2 200k 20k"]);
  },
};

async function prepare(name) {
  const folder = scratchFolder();
  const path = join(folder, "image.qcow2");
  writeFileSync(join(folder, "base.img"), BASE);
  await IMAGES[name](path);
  return { folder, path };
}

const open = (file) => openQcow2(file, { openBacking: () => diskOf(BASE), cacheSize: 16 * KiB });

test.for(Object.keys(IMAGES))(
  "a qcow2 image %s survives power cuts",
  { timeout: 30_000 + CUTS * 1000 },
  async (name) => {
    const { folder, path } = await prepare(name);
    const template = readFileSync(path);
    let file;
    let contents;
    let leaks = 0;
    for (let seed = 0; seed < CUTS / Object.keys(IMAGES).length; seed++) {
      // Each image goes through several cuts, so that what one leaves behind is written to again.
      if (seed % 3 === 0) {
        file = await diskOf(template);
        contents = await contentsOf(await open(viewOf(file, { readOnly: true })), 0, SIZE);
      }
      const history = new History(contents, BASE);
      await cutPower(file, open, history, seed, { requests: 100, grows: true });
      await save(file, path);
      const verdict = await qemuCheck(path);
      expect({ seed, ...verdict }).toEqual({ seed, corruptions: 0, leaks: verdict.leaks });
      expect({ seed, ...(await checkQcow2(file)) }).toMatchObject({ seed, errors: [], leakedClusters: verdict.leaks });
      contents = await history.verify(await open(viewOf(file, { readOnly: true })));
      leaks += verdict.leaks;
    }
    expect(leaks).toBeGreaterThan(0); // Or the cuts came too late to test anything.
    if (name.includes("snapshot")) {
      await qemuImg("convert", "-l", "before", path, join(folder, "snapshot.img"));
      const expected = Buffer.concat([BASE], SIZE).fill(1, 100 * KiB, 300 * KiB);
      expect(readFileSync(join(folder, "snapshot.img")).subarray(0, SIZE).equals(expected)).toBe(true);
    }
  },
);

/** A cut at a random time rarely meets a rare step, such as a table's move. Every step ends in a flush, though. */
test.for(Object.keys(IMAGES))("a qcow2 image %s survives a cut just before any flush", async (name) => {
  const { path } = await prepare(name);
  const [file, durable] = [await diskOf(readFileSync(path)), await diskOf(readFileSync(path))];
  const random = seededRandom(1);
  const history = new History(await contentsOf(await open(viewOf(file, { readOnly: true })), 0, SIZE), BASE);
  let unflushed = [];
  const store = (disk, { offset, length, bytes }) =>
    bytes ? disk.write(offset, bytes) : disk.writeZeroes(offset, length);

  async function tryCuts() {
    const changes = [...unflushed];
    // Late changes without early ones are the likeliest to show a missing flush.
    for (const survivors of [changes.slice(-1), changes.slice(1), changes.filter(() => random.chance(0.5))]) {
      await using crashed = overlay(viewOf(durable));
      for (const change of survivors) await store(crashed, change);
      expect((await checkQcow2(crashed)).errors).toEqual([]);
      await history.verify(await open(viewOf(crashed, { readOnly: true })));
    }
  }

  const recorded = intercepted(file, async (request, forward) => {
    const { kind, offset, length, buffers } = request;
    if (kind === "flush") {
      const covered = unflushed.filter(({ isComplete }) => isComplete);
      await tryCuts();
      for (const change of covered) await store(durable, change);
      unflushed = unflushed.filter((change) => !covered.includes(change));
    }
    if (kind === "resize") await durable.resize(request.size);
    const change = { offset, length, bytes: kind === "write" && buffers.reader().readBytes(buffers.length) };
    if (["write", "writeZeroes", "discard"].includes(kind)) unflushed.push(change);
    await forward();
    change.isComplete = true;
  });
  const disk = await open(recorded);
  expect(await history.run(disk, random, { requests: 50 })).toBeUndefined();
  await disk.resize(64 * MiB);
  await disk.write(SIZE, pattern(1200 * KiB));
  await disk.flush();
  await disk.discard(SIZE, 8 * KiB);
  await disk.flush();
  await disk.close();
  await tryCuts();
});

test("a dynamic VHD survives power cuts", { timeout: 30_000 + CUTS * 1000 }, async () => {
  const path = join(scratchFolder(), "image.vhd");
  for (let seed = 0; seed < CUTS / 5; seed++) {
    const file = ramDisk(0);
    await createVhd(file, { size: 8 * MiB });
    const history = new History(Buffer.alloc(8 * MiB));
    await cutPower(file, openVhd, history, seed, { requests: 20 });
    expect({ seed, ...(await checkVhd(file)) }).toMatchObject({ seed, errors: [] });
    const contents = await history.verify(await openVhd(viewOf(file)));
    if (seed % 6 !== 0) continue;
    await save(file, path);
    writeFileSync(`${path}.raw`, contents);
    await qemuImg("compare", "-f", "vpc", "-F", "raw", path, `${path}.raw`);
  }
});
