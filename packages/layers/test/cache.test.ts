import { deepStrictEqual } from "node:assert";
import { subscribe } from "node:diagnostics_channel";
import { readFileSync, statSync, writeFileSync } from "node:fs";
import { setImmediate } from "node:timers/promises";
import fc from "fast-check";
import { expect, test } from "vitest";
import { scratchFile } from "../../../test/support/scratch.ts";
import { ManualClock } from "../../clock/src/index.ts";
import { backendOver, Disk, ramDisk } from "../../disk/src/index.ts";
import { checkDisk } from "../../testing/src/index.ts";
import { cache, cacheInFile, faults, overlay, volatile } from "../src/index.ts";
import { bytesOf, diskWith, noise } from "./disks.ts";

const KiB = 1024;
const MiB = 2 ** 20;
const newPath = () => scratchFile("disk.cache");
const fetched = (source) => source.counters.bytesRead;
const keptOpen = (disk) => new Disk(backendOver(disk, { keepOpen: true }));

const notices = [];
subscribe("guestio:layers", ({ message }) => notices.push(message));

async function until(condition) {
  while (!condition()) await setImmediate();
}

/** Reads all of a cache on `bytes`, and gives how much came from the source. */
async function readAll(bytes, options) {
  const source = await diskWith(bytes);
  const disk = await cache(source, options);
  deepStrictEqual(await bytesOf(disk), bytes);
  await disk.close();
  return fetched(source);
}

test("it conforms, alone and under an overlay, on a source that fails and answers out of order", async () => {
  const contents = noise(MiB + 512);
  const open = async ({ unreliable }) =>
    cache(unreliable(await diskWith(contents)), { path: newPath(), blockSize: 4096 });
  await checkDisk(open, { contents, requests: 100 });
  await checkDisk(async (setup) => overlay(await open(setup)), { contents, requests: 100 });
});

test("the second time nothing is fetched, unless the version, size or block size differs or is unknown", async () => {
  const path = newPath();
  const [first, second] = [noise(MiB + 512, 1), noise(MiB + 512, 2)];
  second.fill(0, 0, 256 * KiB); // Zeroes are not written, so what was there before must be gone.
  expect(await readAll(first, { path, version: "a" })).toBe(first.length);
  expect(await readAll(first, { path, version: "a" })).toBe(0);
  expect(await readAll(second, { path, version: "b" })).toBe(second.length);
  expect(await readAll(second, { path, version: "b" })).toBe(0);
  expect(await readAll(second, { path, version: "b", blockSize: 4096 })).toBe(second.length);
  expect(await readAll(first.slice(0, MiB), { path, version: "b", blockSize: 4096 })).toBe(MiB);
  expect(await readAll(first, { path })).toBe(first.length);
  expect(await readAll(second, { path })).toBe(second.length);
  expect(statSync(path).mode & 0o777).toBe(0o600);
});

test("reads of one block at the same time share a fetch", async () => {
  const source = await diskWith(noise(MiB));
  await using disk = await cache(source, { path: newPath() });
  await Promise.all([8192, 0, 4096 * 4].map((offset) => bytesOf(disk, offset, 512)));
  expect(source.counters).toMatchObject({ reads: 1, bytesRead: 64 * KiB });
});

test("sequential reads are fetched ahead in long runs, by no more than has been read", async () => {
  const source = await diskWith(noise(32 * MiB));
  await using disk = await cache(source, { path: newPath() });
  for (let offset = 0; offset < 16 * MiB; offset += 16 * KiB) {
    await bytesOf(disk, offset, 16 * KiB);
    expect(fetched(source)).toBeLessThanOrEqual(2 * offset + 64 * KiB);
  }
  expect(fetched(source)).toBeGreaterThan(17 * MiB);
  expect(source.counters.reads).toBeLessThan(40);
});

test("reads that the cache serves fetch nothing ahead, in whatever order they first came", async () => {
  const source = await diskWith(noise(2 * MiB));
  const options = { path: newPath(), version: "a", keepOpen: true };
  for (const length of [MiB, 16 * KiB]) {
    await using disk = await cache(source, options);
    for (let offset = 0; offset < MiB; offset += length) await bytesOf(disk, offset, length);
  }
  expect(fetched(source)).toBe(MiB);
});

test("a bad sector fails only the reads that touch it", async () => {
  const bytes = noise(MiB);
  const source = faults(await diskWith(bytes), { rules: [{ fault: "bad-sector", offset: 4096, length: 512 }] });
  await using disk = await cache(source, { path: newPath() });
  deepStrictEqual(await bytesOf(disk, 0, 4096), bytes.slice(0, 4096));
  await expect(bytesOf(disk, 4096, 512)).rejects.toMatchObject({ code: "DISK_IO" });
});

test.each(["write", "flush", "read"])("reads go on when each %s of the file fails", async (operation) => {
  const bytes = noise(MiB);
  const file = faults(ramDisk(0));
  await using disk = await cacheInFile(await diskWith(bytes), file, { version: "a" });
  await bytesOf(disk, 0, 512);
  await until(() => file.counters.writes === 4);
  file.inject({ fault: "io-error", on: [operation] });
  for (let round = 0; round < 3; round++) {
    deepStrictEqual(await bytesOf(disk, 0, 512), bytes.slice(0, 512));
    deepStrictEqual(await bytesOf(disk), bytes);
    await setImmediate();
  }
  expect(file.counters.errors).toBeGreaterThan(0);
});

test("after a power cut at any moment, every block is that of the current version", async () => {
  const versions = [noise(64 * KiB, 1), noise(64 * KiB, 2).fill(0, 8192, 32768)];
  const run = fc.record({
    version: fc.nat(1),
    cutAfter: fc.integer({ min: 1, max: 16 }),
    seed: fc.nat(),
    blocks: fc.array(fc.nat(15), { maxLength: 8 }),
  });
  const property = fc.asyncProperty(fc.array(run, { minLength: 2, maxLength: 5 }), async (runs) => {
    const storage = ramDisk(0);
    const open = async (file, version) =>
      cacheInFile(await diskWith(versions[version]), file, { version: String(version), blockSize: 4096 });
    for (const { version, cutAfter, seed, blocks } of runs) {
      const file = volatile(storage, { keepOpen: true, cutAfter, seed });
      const disk = await open(file, version).catch(() => undefined);
      for (const block of disk ? blocks : []) {
        deepStrictEqual(
          await bytesOf(disk, block * 4096, 4096),
          versions[version].slice(block * 4096, block * 4096 + 4096),
        );
      }
      await disk?.close().catch(() => {});
    }
    const { version } = runs.at(-1);
    await using disk = await open(keptOpen(storage), version);
    deepStrictEqual(await bytesOf(disk), versions[version]);
  });
  await fc.assert(property, { numRuns: 300 });
});

test("fill fetches the data of a thin terabyte, skips its holes, and tries again after a failure", async () => {
  const path = newPath();
  const bytes = noise(5 * MiB);
  const thin = ramDisk(2 ** 40);
  await thin.write(2 ** 39 + 512, bytes);
  const source = faults(keptOpen(thin), { rules: [{ fault: "io-error", on: ["read"], times: 1 }] });
  const clock = new ManualClock();
  const disk = await cache(source, { path, version: "a", fill: true, clock });
  await until(() => {
    clock.advance(1000);
    return notices.includes(`${path}: the cache now holds the whole disk`);
  });
  await disk.close();
  expect(source.faultCount).toBe(1);
  expect(fetched(source)).toBeLessThan(6 * MiB);

  const again = keptOpen(thin);
  await using reopened = await cache(again, { path, version: "a" });
  deepStrictEqual(await bytesOf(reopened, 2 ** 39 + 512, bytes.length), bytes);
  deepStrictEqual(await bytesOf(reopened, 2 ** 38, 512), new Uint8Array(512));
  expect(fetched(again)).toBe(0);
  expect(statSync(path).blocks * 512).toBeLessThan(10 * MiB);
});

test.each([
  ["a raw image that starts with zeroes", new Uint8Array(8192), /is not a cache file/],
  ["a short text", Buffer.from("notes"), /is not a cache file/],
  ["a later cache", Buffer.from("guestio cache\0\0\0\x02"), /has version 2, not 1/],
])("%s is refused and left as it is", async (_, content, message) => {
  const path = newPath();
  writeFileSync(path, content);
  await expect(cache(ramDisk(MiB), { path })).rejects.toThrow(message);
  deepStrictEqual(readFileSync(path), Buffer.from(content));
});

test.each([
  [{ blockSize: 5000 }, /blockSize must be a power of two from 4096 to 4 MiB, not 5000/],
  [{ readAhead: 2 ** 30 }, /readAhead must be at most 32 MiB/],
  [{ version: 7 }, /version must be a text/],
])("%o is refused", (options, message) =>
  expect(cache(ramDisk(MiB), { path: newPath(), ...options })).rejects.toThrow(message),
);
