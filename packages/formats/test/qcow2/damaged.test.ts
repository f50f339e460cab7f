import { deflateRawSync } from "node:zlib";
import { expect, test } from "vitest";
import { scratchFile } from "../../../../test/support/scratch.ts";
import { DiskError, ramDisk, seededRandom } from "../../../disk/src/index.ts";
import { checkQcow2, createQcow2, openQcow2 } from "../../src/index.ts";
import {
  contentsOf,
  diskOf,
  expectSame,
  KiB,
  MiB,
  pattern,
  qemuContents,
  save,
  testWithQemu,
  viewOf,
} from "../support.ts";

const CLUSTER = 4 * KiB;
/** Where `sample` has what. */
const [L1, REFCOUNT_TABLE, REFCOUNT_BLOCK, L2, DATA] = [1, 2, 3, 4, 5].map((cluster) => cluster * CLUSTER);
const COPIED = 1n << 63n;

/** An image of 1 MiB with two clusters of data, after `damage(bytes)`. */
async function sample(damage) {
  const file = ramDisk(0);
  await createQcow2(file, { size: MiB, clusterSize: CLUSTER });
  const disk = await openQcow2(file, { keepOpen: true });
  await disk.write(0, pattern(2 * CLUSTER));
  await disk.close();
  const bytes = await contentsOf(file);
  damage(bytes);
  return diskOf(bytes, { name: "sample" });
}

const set32 = (offset, value) => (bytes) => bytes.writeUInt32BE(value, offset);
const set64 = (offset, value) => (bytes) => bytes.writeBigUInt64BE(BigInt(value), offset);
const setRefcount = (offset, count) => (bytes) => bytes.writeUInt16BE(count, REFCOUNT_BLOCK + (offset / CLUSTER) * 2);
const all =
  (...changes) =>
  (bytes) => {
    for (const change of changes) change(bytes);
  };
const pointTo = (entry, target) => set64(entry, COPIED | BigInt(target));
const readOnly = (file) => openQcow2(viewOf(file, { readOnly: true }));

test.for([
  ["no magic", set32(0, 0), "DISK_OPEN_FAILED", /not a qcow2/],
  ["version 4", set32(4, 4), "DISK_UNSUPPORTED", /version 4/],
  ["clusters of 256 bytes", set32(20, 8), "DISK_CORRUPT", /2\^8/],
  ["clusters of 2^(2^32-1) bytes", set32(20, 2 ** 32 - 1), "DISK_CORRUPT", /clusters of/],
  ["a size of 2^63", set64(24, 2n ** 63n), "DISK_UNSUPPORTED", /size/],
  ["a size beyond its L1 table", set64(24, 2 ** 40), "DISK_CORRUPT", /too small/],
  ["LUKS encryption", set32(32, 2), "DISK_UNSUPPORTED", /encryption/],
  ["a huge L1 table", set32(36, 2 ** 32 - 1), "DISK_CORRUPT", /L1 table has/],
  ["a misaligned L1 table", set64(40, L1 + 512), "DISK_CORRUPT", /L1 table.*multiple/],
  ["an L1 table at 2^64", set64(40, 2n ** 64n - 4096n), "DISK_CORRUPT", /L1 table.*beyond/],
  ["an L1 table on the header", set64(40, 0), "DISK_CORRUPT", /on the header/],
  ["no refcount table", set32(56, 0), "DISK_CORRUPT", /refcount table/],
  ["a huge refcount table", set32(56, 2 ** 32 - 1), "DISK_CORRUPT", /refcount table/],
  ["four billion snapshots", set32(60, 2 ** 32 - 1), "DISK_CORRUPT", /snapshots/],
  ["an unknown incompatible bit", set64(72, 1n << 40n), "DISK_UNSUPPORTED", /bit 40/],
  [
    "an unknown incompatible bit with a name",
    all(set64(72, 1n << 9n), set32(104, 0x6803f857), set32(108, 48), (bytes) => bytes.write("\0\x09time travel", 112)),
    "DISK_UNSUPPORTED",
    /bit 9 \("time travel"\)/,
  ],
  ["an unknown compression", all(set32(100, 112), set32(104, 7 << 24)), "DISK_UNSUPPORTED", /compression type 7/],
  ["refcounts of 128 bits", set32(96, 7), "DISK_CORRUPT", /refcounts/],
  ["a header longer than a cluster", set32(100, 8192), "DISK_CORRUPT", /header's length/],
  ["an endless extension", all(set32(104, 1), set32(108, 2 ** 32 - 8)), "DISK_CORRUPT", /extension/],
  [
    "a backing name beyond the first cluster",
    all(set64(8, CLUSTER - 4), set32(16, 5)),
    "DISK_CORRUPT",
    /first cluster/,
  ],
  ["a huge backing name", all(set64(8, 512), set32(16, 2 ** 32 - 1)), "DISK_CORRUPT", /backing name/],
])("a header with %s is refused", async ([, damage, code, message]) => {
  const failure = await readOnly(await sample(damage)).catch((error) => error);
  expect(failure).toMatchObject({ code, message: expect.stringMatching(message) });
  expect(failure.message).toMatch(/^sample: /);
});

test("an image that is marked as corrupt opens only for reading", async () => {
  const file = await sample(set64(72, 2));
  await expect(openQcow2(file)).rejects.toThrow(/marked as corrupt/);
  expectSame(await contentsOf(await readOnly(file), 0, 512), pattern(512));
});

test.for([
  ["a misaligned data cluster", pointTo(L2, DATA + 512), 0],
  ["a data cluster beyond the end", pointTo(L2, 2 ** 55), 0],
  ["a data cluster on the L1 table", pointTo(L2, L1), 0],
  ["a data cluster on its L2 table", pointTo(L2, L2), 0],
  ["a misaligned L2 table", pointTo(L1, L2 + 512), 0],
  ["an L2 table on a refcount block", pointTo(L1, REFCOUNT_BLOCK), 0],
  ["a misaligned refcount block", set64(REFCOUNT_TABLE, REFCOUNT_BLOCK + 512), MiB / 2],
  ["no refcount block", set64(REFCOUNT_TABLE, 0), MiB / 2],
  ["a header that is counted as free", setRefcount(0, 0), MiB / 2],
  ["an L2 table that is counted as free", setRefcount(L2, 0), MiB / 2],
])("%s is reported before anything is written", async ([, damage, offset]) => {
  const file = await sample(damage);
  const before = await contentsOf(file);
  const writing = openQcow2(viewOf(file)).then((disk) =>
    disk.write(offset, pattern(512, 1)).finally(() => disk.close()),
  );
  await expect(writing).rejects.toMatchObject({ code: "DISK_CORRUPT" });
  expectSame(await contentsOf(file), before);
  expect((await checkQcow2(file)).errorCount).toBeGreaterThan(0);
});

test.for([
  [setRefcount(DATA, 0), /at 20480 has a refcount of 0, but 1 references/],
  [setRefcount(DATA, 2), /at 20480 is marked as writable/],
  [set64(L2, DATA), /at 20480 is marked as shared/],
  [pointTo(L2 + 8, DATA), /at 20480 has a refcount of 1, but 2 references/],
  [pointTo(L2, DATA + 2), /reserved bits/],
])("a check finds a fault, and then repairs nothing: %#", async ([damage, message]) => {
  const file = await sample(damage);
  const before = await contentsOf(file);
  expect((await checkQcow2(file, { repair: true })).errors).toEqual([expect.stringMatching(message)]);
  expectSame(await contentsOf(file), before);
});

test("a file that was cut short gives an error, not zeroes", async () => {
  const file = await sample(() => {});
  await file.resize(DATA + CLUSTER);
  await expect(contentsOf(await readOnly(file))).rejects.toThrow(/offset 4096 is at 24576, but the file ends/);
});

/** Makes the first guest cluster a compressed one, with these bytes. */
const compressed = (stream) =>
  all(set64(L2, (1n << 62n) | (7n << 58n) | BigInt(DATA)), (bytes) => bytes.set(stream, DATA));
const zstd = (...frame) =>
  all(set64(72, 8), set32(100, 112), set32(104, 1 << 24), compressed([0x28, 0xb5, 0x2f, 0xfd, ...frame]));
const runOf = (length) => [((length << 3) | 3) & 255, (length >> 5) & 255, length >> 13, 7];

const FRAME = [0x28, 0xb5, 0x2f, 0xfd, 0, 0x50];
const SKIPPABLE_FRAME = [0x53, 0x2a, 0x4d, 0x18, 2, 0, 0, 0, 1, 2];

testWithQemu.for([
  ["a deflate stream that runs past it", compressed(deflateRawSync(pattern(3 * CLUSTER)))],
  ["a deflate stream of 3 MiB", compressed(deflateRawSync(Buffer.alloc(3 * MiB, 7)))],
  ["two zstd frames", zstd(0, 0x50, ...runOf(1000), ...FRAME, ...runOf(CLUSTER - 1000).with(3, 8))],
  [
    "empty and skippable zstd frames among others",
    zstd(0, 0x50, 1, 0, 0, ...FRAME, ...runOf(96), ...SKIPPABLE_FRAME, ...FRAME, ...runOf(4000).with(3, 8)),
  ],
])("a cluster with %s reads as in QEMU", async ([, damage]) => {
  const [file, path] = [await sample(damage), scratchFile("image.qcow2")];
  await save(file, path);
  expectSame(await contentsOf(await readOnly(file)), await qemuContents(path));
});

test.for([
  ["zlib", compressed(deflateRawSync(Buffer.alloc(CLUSTER, 7)))],
  ["zstd", zstd(0, 0x50, ...runOf(CLUSTER))],
])("a %s cluster is read although other bytes follow it", async ([, damage]) => {
  expectSame(await contentsOf(await readOnly(await sample(damage)), 0, CLUSTER), Buffer.alloc(CLUSTER, 7));
});

test.for([
  ["garbage", compressed([255, 255, 255])],
  ["zlib of too few bytes", compressed(deflateRawSync(Buffer.alloc(100)))],
  ["a bad zstd frame before a good one", zstd(0, 0x50, 0x0d, 0, 0, 0xff, ...FRAME, ...runOf(CLUSTER))],
  ["zstd frames that end beyond it", zstd(0, 0x50, ...runOf(1000), ...FRAME, ...runOf(CLUSTER))],
  ["zstd that claims 2 GB", zstd(0xa0, 0, 0, 0, 0x70, ...runOf(CLUSTER))],
  ["zstd of too many bytes", zstd(0, 0x50, ...runOf(100_000))],
  ["zstd of too few bytes", zstd(0, 0x50, ...runOf(100))],
  ["zstd without an end", zstd(0, 0x50, 0xf8, 0xff, 0x0f)],
])("a compressed cluster that holds %s is corrupt", async ([, damage]) => {
  await expect(contentsOf(await readOnly(await sample(damage)), 0, 512)).rejects.toMatchObject({
    code: "DISK_CORRUPT",
  });
});

test("random damage gives nothing worse than our own errors", async () => {
  const random = seededRandom(1);
  const tolerate = (error) => {
    if (!(error instanceof DiskError) || error.code === "DISK_IO") throw error;
  };
  const intact = await contentsOf(await sample(() => {}));
  for (let round = 0; round < 300; round++) {
    const bytes = Buffer.from(intact);
    for (let count = 1 + random.below(3); count > 0; count--) {
      const table = [0, L1, REFCOUNT_TABLE, REFCOUNT_BLOCK, L2][random.below(5)];
      bytes[table + random.below(table === 0 ? 112 : 16)] ^= 1 << random.below(8);
    }
    const file = await diskOf(bytes);
    await checkQcow2(file).catch(tolerate);
    const disk = await openQcow2(file).catch(tolerate);
    await disk?.read(0, new Uint8Array(3 * CLUSTER)).catch(tolerate);
    await disk?.write(CLUSTER / 2, pattern(3 * CLUSTER)).catch(tolerate);
    await disk?.discard(0, 3 * CLUSTER).catch(tolerate);
    await disk?.close().catch(tolerate);
  }
});

test.for([
  [{ size: 1000 }, /multiple of 512.*1024/],
  [{ size: -512 }, /multiple of 512/],
  [{ size: 2 ** 38, clusterSize: 512 }, /at most 137438953472/],
  [{ size: 0, clusterSize: 3000 }, /power of two/],
  [{ size: 0, refcountBits: 8, version: 2 }, /16 in version 2/],
  [{ size: 0, clusterSize: 512, backing: { name: "x".repeat(500) } }, /400 fit/],
])("no image is made with %o", async ([options, message]) => {
  await expect(createQcow2(ramDisk(0), options)).rejects.toMatchObject({
    code: "INVALID_ARGUMENT",
    message: expect.stringMatching(message),
  });
});
