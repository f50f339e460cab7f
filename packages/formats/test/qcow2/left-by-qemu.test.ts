import { copyFileSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { openFile, seededRandom } from "@guestio/disk";
import { expect } from "vitest";
import { run } from "../../../../test/support/run.ts";
import { scratchFolder } from "../../../../test/support/scratch.ts";
import { checkQcow2, describeQcow2, openQcow2 } from "../../src/index.ts";
import { contentsOf, expectSame, KiB, MiB, pattern, qemuCheck, qemuImg, qemuIo, testWithQemu } from "../support.ts";

const CLEAN = { corruptions: 0, leaks: 0 };

async function rawOf(path) {
  await qemuImg("convert", path, `${path}.raw`);
  return readFileSync(`${path}.raw`);
}

testWithQemu.each([
  ["16k", "preallocation=off", 1],
  ["128k", "preallocation=metadata", 2],
  ["64k", "preallocation=off", 3],
])("subclusters in clusters of %s with %s are read and written as QEMU does", async (clusterSize, more, seed) => {
  const folder = scratchFolder();
  const [base, path, size] = [join(folder, "base.img"), join(folder, "a.qcow2"), 17 * MiB + 512];
  writeFileSync(base, pattern(MiB + 1024));
  const options = `extended_l2=on,cluster_size=${clusterSize},${more}`;
  await qemuImg("create", "-f", "qcow2", "-o", options, "-b", base, "-F", "raw", path, size);
  const random = seededRandom(seed);
  // Most land near the backing file's end, and some in the second L2 table.
  const range = () => [(random.chance(0.2) ? 15 * MiB : 0) + 512 * random.below(3800), 512 * (1 + random.below(200))];
  const commands = (count) =>
    Array.from({ length: count }, (_, n) => `write ${n % 3 ? `-P ${n}` : "-z"} ${range().join(" ")}`);
  await qemuIo(path, [`write -c -P 9 2M ${clusterSize}`, ...commands(15)].slice(more.endsWith("off") ? 0 : 1));
  await qemuImg("snapshot", "-c", "before", path);
  const before = await rawOf(path);
  await qemuIo(path, commands(15));
  const model = await rawOf(path);

  const disk = await openQcow2(await openFile(path), { openBacking: () => openFile(base, { readOnly: true }) });
  expectSame(await contentsOf(disk), model);
  for (const { offset, length, zero } of await disk.extents()) {
    if (zero) expectSame(model.subarray(offset, offset + length), Buffer.alloc(length));
  }
  for (let step = 0; step < 40; step++) {
    const [offset, length] = range();
    const value = step % 3 ? step + 100 : 0;
    model.fill(value, offset, offset + length);
    await (value ? disk.write(offset, Buffer.alloc(length, value)) : disk.writeZeroes(offset, length));
  }
  await disk.resize(40 * MiB);
  await disk.flush();
  await disk.close();
  expectSame(await rawOf(path), Buffer.concat([model], 40 * MiB));
  expect(await qemuCheck(path)).toEqual(CLEAN);
  await using file = await openFile(path, { readOnly: true, shared: true });
  expect(await checkQcow2(file)).toMatchObject({ errorCount: 0, leakedClusters: 0 });
  await qemuImg("snapshot", "-a", "before", path);
  expectSame(await rawOf(path), before);
});

testWithQemu.each(["cluster_size=64k", "cluster_size=512,refcount_bits=64"])(
  "an image with %s that a killed QEMU left dirty is rebuilt by a writer, and by a repair",
  async (options) => {
    const folder = scratchFolder();
    const [path, twin] = [join(folder, "a.qcow2"), join(folder, "b.qcow2")];
    await qemuImg("create", "-f", "qcow2", "-o", `lazy_refcounts=on,${options}`, path, "4M");
    await qemuIo(path, ["write -P 1 0 256k"]);
    await qemuImg("snapshot", "-c", "before", path);
    await run("qemu-io", ["-c", "write -P 7 128k 512k", "-c", "flush", "-c", "sigraise 9", path]);
    copyFileSync(path, twin);
    const expected = Buffer.alloc(4 * MiB)
      .fill(1, 0, 128 * KiB)
      .fill(7, 128 * KiB, 640 * KiB);

    await using file = await openFile(twin);
    expect(await describeQcow2(file)).toMatchObject({ dirty: true, lazyRefcounts: true });
    expect((await checkQcow2(file)).errorCount).toBeGreaterThan(0);
    expect(await checkQcow2(file, { repair: true })).toMatchObject({ errorCount: 0, leakedClusters: 0 });
    await file.close();
    expectSame(await rawOf(twin), expected);

    await using disk = await openQcow2(await openFile(path));
    await disk.write(3 * MiB, expected.fill(9, 3 * MiB).subarray(3 * MiB));
    await disk.close();
    expectSame(await rawOf(path), expected);
    for (const image of [path, twin]) expect(await qemuCheck(image)).toEqual(CLEAN);
  },
);

testWithQemu("an image with an external data file is described, and refused by name", async () => {
  const folder = scratchFolder();
  await qemuImg("create", "-f", "qcow2", "-o", `data_file=${folder}/data`, `${folder}/a.qcow2`, "4M");
  await using file = await openFile(`${folder}/a.qcow2`);
  expect(await describeQcow2(file)).toMatchObject({ size: 4 * MiB, dataFile: `${folder}/data` });
  await expect(openQcow2(file)).rejects.toThrow("external data file");
});
