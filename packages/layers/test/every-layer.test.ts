import { expect, onTestFinished, test, vi } from "vitest";
import { forwardAtOnce } from "../../../test/support/promises.ts";
import { scratchFile } from "../../../test/support/scratch.ts";
import { RangeMap, ramDisk, withSectorSize } from "../../disk/src/index.ts";
import {
  delay,
  faults,
  fileOverlay,
  overlay,
  readOnlyView,
  record,
  slice,
  stripe,
  throttle,
  trace,
  trackChanges,
  volatile,
} from "../src/index.ts";
import { overlayWithStore } from "../src/overlay/overlay.ts";
import { SECTORS_PER_PAGE, SectorSet } from "../src/sector-set.ts";
import { bytesOf, diskWith, filled, noise, watched } from "./disks.ts";

const MiB = 2 ** 20;

/** `start` is where a layer's first byte lies on the disk below. */
const LAYERS = [
  { name: "slice", open: (disk) => slice(disk, { start: 4096 }), start: 4096, resizes: true },
  { name: "read-only", open: readOnlyView, writesAtOnce: false },
  { name: "stripe", open: (disk) => stripe([disk], { resizable: true }), resizes: true },
  { name: "delay", open: (disk) => delay(disk, { flush: 1 }), resizes: true },
  { name: "throttle", open: (disk) => throttle(disk, { iops: 1e6 }), resizes: true },
  { name: "trace", open: (disk) => trace(disk, { path: scratchFile() }), resizes: true },
  { name: "faults", open: (disk) => faults(disk, { rules: [{ fault: "io-error", on: ["flush"] }] }), resizes: true },
  { name: "volatile", open: volatile, resizes: true, writesAtOnce: false },
  { name: "overlay", open: overlay, resizes: true, sparesBelow: true },
  { name: "tracking", open: trackChanges, resizes: true },
  { name: "record", open: (disk) => record(disk, { path: scratchFile() }), resizes: true, writesAtOnce: false },
  { name: "smaller sectors", open: (disk) => withSectorSize(disk, 1), resizes: true },
  { name: "larger sectors", open: (disk) => withSectorSize(disk, 4096), resizes: true },
];

test.each(LAYERS)(
  "$name passes a plain request without a promise",
  async ({ open, start = 0, writesAtOnce = true }) => {
    const stored = noise(MiB);
    await using disk = open(await diskWith(stored));
    const bytes = new Uint8Array(4096);
    expect(forwardAtOnce(disk, "read", 8192, bytes)).toEqual({ outcome: "done", promises: 0 });
    expect(Buffer.compare(bytes, stored.subarray(start + 8192, start + 12288))).toBe(0);
    if (!writesAtOnce) return;
    expect(forwardAtOnce(disk, "write", 8192, filled(4096, 7))).toEqual({ outcome: "done", promises: 0 });
    expect(forwardAtOnce(disk, "read", 8192, bytes)).toEqual({ outcome: "done", promises: 0 });
    expect(Buffer.compare(bytes, filled(4096, 7))).toBe(0);
  },
);

test.each(LAYERS)(
  "$name follows the size of the disk below",
  async ({ open, start = 0, resizes = false, sparesBelow }) => {
    const below = ramDisk(MiB);
    await using disk = open(below);
    await below.resize(2 * MiB);
    await below.write(2 * MiB - 4096, filled(4096, 1));
    disk.refreshSize();
    expect(disk.size).toBe(2 * MiB - start);
    expect((await bytesOf(disk, disk.size - 4096))[0]).toBe(1);
    if (!disk.readOnly) {
      await disk.write(disk.size - 4096, filled(4096, 2));
      expect((await bytesOf(disk, disk.size - 4096))[0]).toBe(2);
    }
    expect(disk.supports("resize")).toBe(resizes);
    if (!resizes) return;
    await disk.resize(3 * MiB);
    expect([disk.size, below.size]).toEqual([3 * MiB, sparesBelow ? 2 * MiB : 3 * MiB + start]);
  },
);

test.each(LAYERS)("$name passes on a limit on extents", async ({ open }) => {
  const below = watched(ramDisk(MiB));
  await using disk = open(below);
  await disk.extents(0, disk.size, { limit: 1 });
  expect(below.seen).toMatchObject([{ kind: "extents", limit: 1 }]);
});

test("a slice of a given size, and an overlay in a file, never outgrow their room or the disk below", async () => {
  const below = ramDisk(MiB);
  const window = slice(below, { start: 4096, size: 8192, keepOpen: true });
  await using inFile = await fileOverlay(below, { path: scratchFile() });
  const sizesAt = async (size) => {
    await below.resize(size);
    for (const disk of [window, inFile]) disk.refreshSize();
    return [window.size, inFile.size];
  };
  expect(await sizesAt(2 * MiB)).toEqual([8192, MiB]);
  expect(await sizesAt(8192)).toEqual([4096, 8192]);
  expect(window.supports("resize")).toBe(false);
});

function countCalls(owner, method) {
  const spy = vi.spyOn(owner, method);
  onTestFinished(() => spy.mockRestore());
  return () => spy.mock.calls.length;
}

test("volatile does not go through its whole log for each flush, nor for each extent", async () => {
  const count = 500;
  const below = faults(ramDisk(MiB), { rules: [{ fault: "hang", on: ["write"], times: 1 }] });
  await using disk = volatile(below);
  const [sets, searches] = [countCalls(RangeMap.prototype, "set"), countCalls(RangeMap.prototype, "first")];
  const flushes = [];
  for (let index = 0; index < count; index++) {
    await disk.write(index * 1024, filled(512, 1));
    flushes.push(disk.flush());
  }
  expect(await disk.extents()).toHaveLength(2 * count);
  expect(below.release()).toBe(1);
  await Promise.all(flushes);
  expect(sets() + searches()).toBeLessThan(40 * count);
});

test("a commit maps the store once, however many runs have changed", async () => {
  const data = watched(ramDisk(MiB));
  const store = { data, changed: new SectorSet(), async flush() {}, async clear() {}, close: () => data.close() };
  const base = await diskWith(noise(MiB));
  await using disk = overlayWithStore(base, store, {});
  for (let offset = 0; offset < MiB; offset += 1024) await disk.write(offset, filled(512, 1));
  const expected = await bytesOf(disk);
  await disk.commit();
  expect(Buffer.compare(await bytesOf(base), expected)).toBe(0);
  expect(data.seen.filter(({ kind }) => kind === "extents")).toHaveLength(1);
});

test("the end of a run of sectors is found without a look at each page", () => {
  const set = new SectorSet();
  const [start, end] = [2 ** 30 * SECTORS_PER_PAGE + 5, (2 ** 30 + 1000) * SECTORS_PER_PAGE + 7];
  // In two parts, so that one page fills up bit by bit.
  set.add(start, start + 3.5 * SECTORS_PER_PAGE);
  set.add(start + 3.5 * SECTORS_PER_PAGE, end);
  const searches = countCalls(RangeMap.prototype, "first");
  expect([0, start, end].map((from) => set.endOfRun(from, 2 ** 50))).toEqual([start, end, 2 ** 50]);
  expect(searches()).toBeLessThan(10);
});
