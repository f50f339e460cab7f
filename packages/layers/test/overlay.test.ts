import { deepStrictEqual } from "node:assert";
import { readFileSync, statSync, truncateSync, writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { scratchFile } from "../../../test/support/scratch.ts";
import { backendOver, Disk, ramDisk } from "../../disk/src/index.ts";
import { faults, fileOverlay, overlay, readOnlyView, volatile } from "../src/index.ts";
import { FileStore } from "../src/overlay/file-store.ts";
import { overlayWithStore } from "../src/overlay/overlay.ts";
import { bytesOf, diskWith, filled, sectorsOf } from "./disks.ts";

const ones = () => diskWith(filled(6 * 512, 1));
const keepOpen = true;

async function change(disk) {
  await disk.write(512, filled(1024, 2));
  await disk.writeZeroes(1024, 512);
  await disk.discard(2048, 512);
}
const [UNCHANGED, CHANGED] = [
  [1, 1, 1, 1, 1, 1],
  [1, 2, 0, 1, 0, 1],
];

for (const [where, open] of Object.entries({
  RAM: async (base) => overlay(base),
  "a file": (base) => fileOverlay(base, { path: scratchFile() }),
})) {
  test(`changes in ${where} leave the base alone until they are committed`, async () => {
    const base = await ones();
    await using disk = await open(base);
    await change(disk);
    await disk.flush();
    expect([await sectorsOf(disk), await sectorsOf(base)]).toEqual([CHANGED, UNCHANGED]);
    await disk.commit();
    await disk.discardChanges();
    expect([await sectorsOf(disk), await sectorsOf(base)]).toEqual([CHANGED, CHANGED]);
  });

  test(`changes in ${where} can go to a copy of a read-only base, or be thrown away`, async () => {
    await using disk = await open(readOnlyView(await ones()));
    await change(disk);
    await expect(disk.commit()).rejects.toMatchObject({ code: "DISK_READ_ONLY" });
    await expect(disk.commit(ramDisk(512))).rejects.toMatchObject({ code: "INVALID_ARGUMENT" });
    const copy = volatile(await ones());
    await disk.commit(copy);
    await copy.powerCut(1);
    expect([await sectorsOf(disk), await sectorsOf(copy)]).toEqual([CHANGED, CHANGED]);
    await disk.discardChanges();
    expect(await sectorsOf(disk)).toEqual(UNCHANGED);
  });
}

test("a commit that fails keeps the changes, and a write during a commit is not lost", async () => {
  const base = faults(await ones(), { rules: [{ fault: "io-error", on: ["flush"], times: 1 }] });
  const disk = overlay(base);
  await change(disk);
  await expect(disk.commit()).rejects.toMatchObject({ code: "DISK_IO" });
  await base.write(0, filled(6 * 512, 1));
  await Promise.all([disk.commit(), disk.write(0, filled(512, 3))]);
  expect([await sectorsOf(disk), await sectorsOf(base)]).toEqual([CHANGED.with(0, 3), CHANGED]);
});

test("zeroing a huge disk takes no room for its data, and lasts", async () => {
  const base = ramDisk(2 ** 37);
  await base.write(2 ** 36, filled(1024, 1));
  const path = scratchFile();
  const first = await fileOverlay(base, { path, keepOpen });
  await first.writeZeroes(512, 2 ** 36);
  await first.close();
  expect(statSync(path).blocks * 512).toBeLessThan(2 ** 36 / 2048);
  await using second = await fileOverlay(base, { path });
  deepStrictEqual(await bytesOf(second, 2 ** 36, 1024), filled(1024, 1).fill(0, 0, 512));
});

test("a file that is not this base's overlay is refused, and left as it is", async () => {
  const path = scratchFile();
  const refusal = async (base, code, message) => {
    const before = readFileSync(path);
    await expect(fileOverlay(base, { path })).rejects.toMatchObject({ code, message: expect.stringMatching(message) });
    deepStrictEqual(readFileSync(path), before);
  };
  const open = await fileOverlay(await ones(), { path });
  await refusal(await ones(), "DISK_LOCKED", /./);
  await open.close();
  await refusal(ramDisk(512), "DISK_OPEN_FAILED", /for a base of 3072 bytes .* but ram:512 has 512/);
  truncateSync(path, 8192);
  await refusal(await ones(), "DISK_CORRUPT", /cut short/);
  writeFileSync(path, readFileSync(path).fill(3, 16, 17));
  await refusal(await ones(), "DISK_UNSUPPORTED", /version 3/);
  writeFileSync(path, "someone's notes");
  await refusal(await ones(), "DISK_OPEN_FAILED", /not an overlay file/);
});

test("a power cut at any point keeps what was flushed, and throws away all of the changes or none", async () => {
  // The sectors are so far apart that each has its own page of the bitmap.
  const places = [0, 2 ** 24, 2 ** 25];
  const base = ramDisk(2 ** 26);
  for (const offset of places) await base.write(offset, filled(512, 1));
  const open = async (file) => overlayWithStore(base, await FileStore.open(file, base), { keepOpen });
  const writeAll = (disk, value) => Promise.all(places.map((offset) => disk.write(offset, filled(512, value))));
  const steps = [
    [/^[12]{3}$/, (disk) => writeAll(disk, 2)],
    [/^[12]{3}$/, (disk) => disk.flush()],
    [/^(222|111)$/, (disk) => disk.discardChanges()],
    [/^[13]{3}$/, (disk) => writeAll(disk, 3)],
    [/^[13]{3}$/, (disk) => disk.flush()],
    [/^333$/, (disk) => disk.flush()],
  ];
  const interrupted = new Set();
  for (let seed = 0; seed < 360; seed++) {
    const medium = ramDisk(0);
    await FileStore.open(medium, base);
    const file = volatile(medium, { seed, cutAfter: seed % 36 });
    const disk = await open(file);
    for (const [index, [allowed, step]] of steps.entries()) {
      if (
        await step(disk).then(
          () => true,
          () => false,
        )
      )
        continue;
      await file.powerOn();
      const after = await open(medium);
      const found = await Promise.all(places.map(async (offset) => (await bytesOf(after, offset, 512))[0]));
      expect(found.join(""), `seed ${seed}`).toMatch(allowed);
      interrupted.add(index);
      break;
    }
  }
  expect(interrupted.size).toBe(steps.length);
});

test.each([2, 8192])("with a journal of %i records, a killed process loses no acknowledged change", async (slots) => {
  const [base, file] = [await ones(), ramDisk(0)];
  const open = async () => overlayWithStore(base, await FileStore.open(file, base, slots), { keepOpen });
  await change(await open());
  const second = await open();
  expect(await sectorsOf(second)).toEqual(CHANGED);
  await second.write(512, filled(512, 3));
  await second.write(2560, filled(512, 0));
  expect(await sectorsOf(await open())).toEqual([1, 3, 0, 1, 0, 0]);
});

test("first writes cost no flush, and later ones neither a record nor a copy", async () => {
  const [base, file] = [await ones(), ramDisk(0)];
  const disk = overlayWithStore(base, await FileStore.open(file, base), { keepOpen });
  await change(disk);
  expect([file.counters.flushes, disk.counters.bytesBounced]).toEqual([0, 1024]);
  await disk.flush();
  const before = file.counters.writes;
  await disk.write(512, filled(1024, 3));
  expect([file.counters.writes - before, disk.counters.bytesBounced]).toEqual([1, 1024]);
});

test("a closed overlay has no journal, and one with a damaged journal is refused", async () => {
  const path = scratchFile();
  const disk = await fileOverlay(await ones(), { path });
  const { size } = statSync(path);
  await change(disk);
  const killed = readFileSync(path);
  await disk.close();
  expect(statSync(path).size).toBe(size);
  writeFileSync(path, killed.fill(0xff, size, size + 8));
  await expect(fileOverlay(await ones(), { path })).rejects.toThrow(/journal has a damaged record/);
});

test("an overlay on a device, which has no room for a journal, loses no acknowledged change", async () => {
  const [base, file] = [await ones(), ramDisk(0)];
  await FileStore.open(file, base);
  const device = new Disk(backendOver(file, { supports: [] }));
  const open = async () => overlayWithStore(base, await FileStore.open(device, base), { keepOpen });
  await change(await open());
  expect(await sectorsOf(await open())).toEqual(CHANGED);
});

test("a file that got its length and no header is set up again, unless it holds something", async () => {
  const path = scratchFile();
  await (await fileOverlay(await ones(), { path })).close();
  const blank = readFileSync(path).fill(0);
  writeFileSync(path, blank.with(-1, 1));
  await expect(fileOverlay(await ones(), { path })).rejects.toThrow(/not an overlay file/);
  writeFileSync(path, blank);
  await using disk = await fileOverlay(await ones(), { path });
  expect(await sectorsOf(disk)).toEqual(UNCHANGED);
});
