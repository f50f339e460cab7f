import { readFileSync, statSync, truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { scratchFile, scratchFolder } from "../../../../test/support/scratch.ts";
import { openFile, seededRandom } from "../../../disk/src/index.ts";
import { checkQcow2, createQcow2, describeQcow2 } from "../../src/index.ts";
import {
  contentsOf,
  expectSame,
  GiB,
  KiB,
  MiB,
  openQcow2File,
  pattern,
  qemuCheck,
  qemuContents,
  qemuImg,
  qemuIo,
  scribble,
  testWithQemu as test,
} from "../support.ts";

const CLUSTER_SIZES = Array.from({ length: 13 }, (_, power) => 512 * 2 ** power);
const WIDTHS = [1, 2, 4, 8, 16, 32, 64];
const LAYOUTS = CLUSTER_SIZES.map((clusterSize, index) => ({
  clusterSize,
  refcountBits: WIDTHS[index % 7],
  version: 3,
}));
LAYOUTS.push(
  { clusterSize: 512, refcountBits: 64, version: 3 },
  { clusterSize: 4 * KiB, refcountBits: 16, version: 2 },
);

const sizeFor = ({ clusterSize }) => Math.max(MiB, 3 * clusterSize);

const qemuOptions = ({ clusterSize, refcountBits, version }) =>
  `cluster_size=${clusterSize},refcount_bits=${refcountBits},compat=${version === 2 ? "0.10" : "1.1"}`;

async function expectClean(path) {
  expect(await qemuCheck(path)).toEqual({ corruptions: 0, leaks: 0 });
  await using file = await openFile(path, { readOnly: true });
  expect(await checkQcow2(file)).toMatchObject({ errors: [], leakedClusters: 0 });
}

/** We read what QEMU reads, and after our changes it reads what we wrote. */
async function expectRoundTrip(path) {
  await expectClean(path);
  const model = await qemuContents(path);
  const disk = await openQcow2File(path);
  expectSame(await contentsOf(disk), model);
  await scribble(disk, model, seededRandom(1));
  expectSame(await contentsOf(disk), model);
  await disk.close();
  await expectClean(path);
  expectSame(await qemuContents(path), model);
}

async function convertedImage(size, ...flags) {
  const path = scratchFile("image.qcow2");
  writeFileSync(`${path}.source`, pattern(size).fill(0, size / 2, (size * 3) / 4));
  await qemuImg("convert", "-f", "raw", "-O", "qcow2", ...flags, `${path}.source`, path);
  return path;
}

async function ourImage(options) {
  const path = scratchFile("image.qcow2");
  writeFileSync(path, "");
  await using file = await openFile(path);
  await createQcow2(file, options);
  return path;
}

test.for(LAYOUTS)("QEMU's image: %o", async (layout) => {
  const path = await convertedImage(sizeFor(layout), "-o", qemuOptions(layout));
  await qemuIo(path, ["write -z 0 100k", "discard 256k 200k", "write -P 7 600k 3k"]);
  await expectRoundTrip(path);
});

test.for(LAYOUTS)("our image: %o", async (layout) => {
  const path = await ourImage({ size: sizeFor(layout) + 512, ...layout });
  expect(JSON.parse(await qemuImg("info", "--output=json", path))).toMatchObject({
    "virtual-size": sizeFor(layout) + 512,
    "cluster-size": layout.clusterSize,
    "format-specific": { data: { "refcount-bits": layout.refcountBits } },
  });
  await expectRoundTrip(path);
  await qemuIo(path, ["write -P 9 100k 800k"]);
  await expectClean(path);
});

test.for(["zlib", "zstd"].flatMap((type) => [512, 64 * KiB, 2 * MiB].map((size) => [type, size])))(
  "%s clusters of %i bytes are read and written over",
  async ([type, size]) => {
    const path = await convertedImage(
      Math.max(256 * KiB, 3 * size) + 4 * KiB,
      "-c",
      "-o",
      `compression_type=${type},cluster_size=${size}`,
    );
    expect(JSON.parse(await qemuImg("check", "--output=json", path))["compressed-clusters"]).toBeGreaterThan(0);
    await expectRoundTrip(path);
  },
);

test.for(["metadata", "falloc"])("an image with %s preallocation", async (mode) => {
  const path = scratchFile("image.qcow2");
  await qemuImg("create", "-f", "qcow2", "-o", `preallocation=${mode}`, path, "4M");
  await qemuIo(path, ["write -P 1 0 2M", "write -z 512k 1M"]);
  await expectRoundTrip(path);
});

test("a file that ends within its last data cluster", async () => {
  const path = await convertedImage(MiB);
  truncateSync(path, statSync(path).size - 40 * KiB);
  const model = await qemuContents(path);
  await using disk = await openQcow2File(path);
  expectSame(await contentsOf(disk), model);
  await disk.write(MiB - 512, pattern(512, 5));
  expectSame(await contentsOf(disk, MiB - 512), pattern(512, 5));
});

test.for(["0.10", "1.1"])("a chain on a raw file that ends within a sector, compat=%s", async (compat) => {
  const folder = scratchFolder();
  const [base, middle, top] = ["base.img", "middle.qcow2", "top.qcow2"].map((name) => join(folder, name));
  writeFileSync(base, pattern(MiB + 512).subarray(0, MiB + 100));
  await qemuImg("create", "-f", "qcow2", "-o", "cluster_size=4k", "-b", "base.img", "-F", "raw", middle, "2050k");
  await qemuIo(middle, ["write -P 1 100k 10k", "write -z 200k 64k", "write -P 2 2040k 10k"]);
  await qemuImg("create", "-f", "qcow2", "-o", `compat=${compat}`, "-b", "middle.qcow2", "-F", "qcow2", top, "3M");
  await qemuIo(top, ["write -P 3 105k 1k"]);
  const before = [readFileSync(base), readFileSync(middle)];
  await expectRoundTrip(top);
  expectSame(Buffer.concat([readFileSync(base), readFileSync(middle)]), Buffer.concat(before));
});

test.for([[], ["-c"], ["-o", "cluster_size=512,refcount_bits=4"], ["-o", "compat=0.10"]].map((flags) => ({ flags })))(
  "writes leave snapshots as they were: $flags",
  async ({ flags }) => {
    const path = await convertedImage(2 * MiB, ...flags);
    const snapshots = {};
    for (const name of ["first", "second"]) {
      snapshots[name] = await qemuContents(path);
      await qemuImg("snapshot", "-c", name, path);
      await qemuIo(path, [`write -P ${name.length} 100k 200k`]);
    }
    await expectRoundTrip(path);
    for (const [name, contents] of Object.entries(snapshots)) {
      await qemuImg("snapshot", "-a", name, path);
      expectSame(await qemuContents(path), contents);
    }
  },
);

test("offsets beyond 4 GiB, in the guest and in the file", async () => {
  const path = scratchFile("image.qcow2");
  await qemuImg("create", "-f", "qcow2", "-o", "preallocation=metadata,cluster_size=1M", path, "5G");
  await qemuImg("resize", path, "16T");
  const places = [2 ** 31 - 512, 2 ** 32 - 512, 5 * GiB - 512, 2 ** 44 - 2048];
  await qemuIo(
    path,
    places.map((offset, index) => `write -P ${index + 1} ${offset} 1k`),
  );
  const disk = await openQcow2File(path);
  for (const [index, offset] of places.entries()) {
    expectSame(await contentsOf(disk, offset, 1024), Buffer.alloc(1024, index + 1));
    await disk.write(offset + 1024, Buffer.alloc(1024, 50 + index));
  }
  await disk.write(2 ** 43, Buffer.alloc(512, 99));
  await disk.close();
  await qemuIo(path, [
    ...places.map((offset, index) => `read -P ${50 + index} ${offset + 1024} 1k`),
    `read -P 99 ${2 ** 43} 512`,
  ]);
  await expectClean(path);
});

test.for([
  { clusterSize: 512, refcountBits: 64, to: 2 * GiB },
  { clusterSize: 512, refcountBits: 1, to: 64 * MiB },
  { clusterSize: 64 * KiB, refcountBits: 16, to: 2 ** 44 },
])("growing moves the L1 table: %o", async ({ to, ...layout }) => {
  const path = await ourImage({ size: 0, ...layout });
  const disk = await openQcow2File(path);
  await disk.resize(MiB);
  await Promise.all([disk.write(0, pattern(MiB)), disk.resize(to / 2), disk.resize(to)]);
  await disk.write(to - 512, Buffer.alloc(512, 7));
  expectSame(await contentsOf(disk, 0, MiB), pattern(MiB));
  await expect(disk.resize(MiB)).rejects.toMatchObject({ code: "DISK_UNSUPPORTED" });
  await disk.close();
  await qemuIo(path, [`read -P 7 ${to - 512} 512`, "read -P 0 1M 1M"]);
  await expectClean(path);
  expect(statSync(path).size).toBeLessThan(8 * MiB);
});

test.for(["0.10", "1.1"])("growing shows zeroes, not the rest of a longer backing file, compat=%s", async (compat) => {
  const top = scratchFile("top.qcow2");
  writeFileSync(join(top, "../base.img"), pattern(MiB));
  await qemuImg("create", "-f", "qcow2", "-o", `compat=${compat}`, "-b", "base.img", "-F", "raw", top, "100k");
  const disk = await openQcow2File(top);
  await disk.write(99 * KiB, pattern(MiB).subarray(99 * KiB, 100 * KiB));
  await disk.resize(500 * KiB);
  await disk.resize(2 * MiB);
  await disk.close();
  expectSame(await qemuContents(top), Buffer.concat([pattern(100 * KiB)], 2 * MiB));
  await expectClean(top);
});

test("extents agree with QEMU's map", async () => {
  const top = scratchFile("top.qcow2");
  await qemuImg("create", "-f", "qcow2", join(top, "../base.qcow2"), "2M");
  await qemuIo(join(top, "../base.qcow2"), ["write 128k 256k", "write -c 1M 64k"]);
  await qemuImg("create", "-f", "qcow2", "-b", "base.qcow2", "-F", "qcow2", top, "2G");
  await qemuIo(top, ["write -z -u 192k 64k", "write 1G 64k"]);
  const theirs = JSON.parse(await qemuImg("map", "--output=json", top)).filter(({ zero }) => !zero);
  await using disk = await openQcow2File(top, { readOnly: true });
  const ours = (await disk.extents()).filter(({ zero }) => !zero);
  expect(ours).toEqual(theirs.map(({ start, length }) => ({ offset: start, length, allocated: true, zero: false })));
});

test("clusters that were only preallocated count as zeroes", async () => {
  const path = scratchFile("image.qcow2");
  await qemuImg("create", "-f", "qcow2", "-o", "preallocation=metadata", path, "1G");
  await qemuIo(path, ["write 100M 1M"]);
  await using disk = await openQcow2File(path, { readOnly: true });
  const data = (await disk.extents(0, GiB / 4)).filter(({ zero }) => !zero);
  expect(data).toMatchObject([{ offset: 100 * MiB, length: MiB }]);
});

test.for([
  ["data_file=DATA", /external data file/],
  ["encrypt.format=aes,encrypt.key-secret=key", /encryption/],
])("%s is refused by name", async ([options, message]) => {
  const path = scratchFile("image.qcow2");
  await qemuImg(
    "create",
    "--object",
    "secret,id=key,data=x",
    "-f",
    "qcow2",
    "-o",
    options.replace("DATA", `${path}.data`),
    path,
    "1M",
  );
  await expect(openQcow2File(path, { readOnly: true })).rejects.toMatchObject({
    code: "DISK_UNSUPPORTED",
    message: expect.stringMatching(message),
  });
});

test("an image that QEMU left dirty stays so when it is only read", async () => {
  const path = scratchFile("image.qcow2");
  await qemuImg("create", "-f", "qcow2", "-o", "lazy_refcounts=on", path, "1M");
  await expect(qemuIo(path, ["write -P 5 0 4k", "flush", "sigraise 9"])).rejects.toThrow("SIGKILL");
  await using disk = await openQcow2File(path, { readOnly: true });
  expectSame(await contentsOf(disk, 0, 4096), Buffer.alloc(4096, 5));
  await using file = await openFile(path, { readOnly: true });
  expect(await describeQcow2(file)).toMatchObject({ dirty: true });
});
