import { expect, test } from "vitest";
import { forwardAtOnce } from "../../../test/support/promises.ts";
import { backendOver, Disk, ramDisk } from "../../disk/src/index.ts";
import { createQcow2, createVhd, openQcow2, openVhd } from "../src/index.ts";
import { contentsOf, expectSame, intercepted, KiB, MiB, pattern } from "./support.ts";

const AT_ONCE = { outcome: "done", promises: 0 };

async function qcow2On(backing, options = {}) {
  const file = ramDisk(0);
  await createQcow2(file, {
    size: backing?.size ?? 8 * MiB,
    ...(backing && { backing: { name: "base" } }),
    ...options,
  });
  return openQcow2(file, { openBacking: async () => backing });
}

async function vhd(options) {
  const file = ramDisk(0);
  await createVhd(file, { size: 8 * MiB, ...options });
  return openVhd(file);
}

test.each([
  ["within a qcow2 cluster", qcow2On, 4 * KiB],
  ["over adjacent qcow2 clusters", qcow2On, 128 * KiB],
  ["in a dynamic VHD", () => vhd({}), 4 * KiB],
  ["in a fixed VHD", () => vhd({ type: "fixed" }), 4 * KiB],
])("a read or a write of stored data %s makes no promise", async (_, open, length) => {
  await using disk = await open();
  await disk.write(0, pattern(256 * KiB));
  const bytes = Buffer.alloc(length);
  expect(forwardAtOnce(disk, "write", 8 * KiB, pattern(length, 1))).toEqual(AT_ONCE);
  expect(forwardAtOnce(disk, "read", 8 * KiB, bytes)).toEqual(AT_ONCE);
  expectSame(bytes, pattern(length, 1));
  expect(forwardAtOnce(disk, "read", 4 * MiB, bytes)).toEqual(AT_ONCE);
  expectSame(bytes, Buffer.alloc(length));
});

test("a read that falls through a chain makes no promise", async () => {
  const base = ramDisk(MiB);
  await base.write(0, pattern(4 * KiB));
  await using disk = await qcow2On(await qcow2On(base));
  await contentsOf(disk, 0, 512);
  const bytes = Buffer.alloc(4 * KiB);
  expect(forwardAtOnce(disk, "read", 0, bytes)).toEqual(AT_ONCE);
  expectSame(bytes, pattern(4 * KiB));
});

test.each([1, 64, Number.POSITIVE_INFINITY])(
  "mapping a chain %d extents at a time maps its base once",
  async (limit) => {
    const fragmented = await qcow2On(undefined, { clusterSize: 4 * KiB });
    for (let offset = 0; offset < fragmented.size; offset += 32 * KiB) await fragmented.write(offset, pattern(512));
    const expected = await fragmented.extents();
    let runsFound = 0;
    let disk = intercepted(fragmented, async (request, forward) => {
      await forward();
      runsFound += request.runs.length;
    });
    for (let depth = 0; depth < 6; depth++) disk = await qcow2On(disk, { clusterSize: 4 * KiB });
    const found = [];
    for (let at = 0; at < disk.size; at = found.at(-1).offset + found.at(-1).length) {
      found.push(...(await disk.extents(at, disk.size - at, { limit })));
    }
    expect(found).toEqual(expected);
    expect(runsFound).toBeLessThan(1.2 * expected.length);
  },
);

test("a qcow2 image on a full device goes on when the device has been made larger", async () => {
  const volume = ramDisk(2 * MiB);
  const device = new Disk(backendOver(volume, { supports: ["discard", "writeZeroes"] }));
  await createQcow2(device, { size: 8 * MiB });
  await using disk = await openQcow2(device);
  await expect(disk.write(0, pattern(4 * MiB))).rejects.toMatchObject({ code: "DISK_NO_SPACE" });
  await volume.resize(8 * MiB);
  disk.refreshSize();
  await disk.write(0, pattern(4 * MiB));
  expectSame(await contentsOf(disk, 0, 4 * MiB), pattern(4 * MiB));
});
