import { readFileSync, writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { scratchFile } from "../../../test/support/scratch.ts";
import { openFile, ramDisk, seededRandom } from "../../disk/src/index.ts";
import { checkVhdx, createVhdx, describeVhdx, openVhdx } from "../src/index.ts";
import { withChecksum } from "../src/vhdx/header.ts";
import { encodeEntry } from "../src/vhdx/log-entry.ts";
import {
  contentsOf,
  dataRangesOf,
  diskOf,
  expectSame,
  GiB,
  intercepted,
  KiB,
  MiB,
  pattern,
  qemuContents,
  qemuImg,
  qemuIo,
  scribble,
  testWithQemu,
  viewOf,
} from "./support.ts";

const SIZE = 6 * MiB + 512;
const [HEADER, REGIONS, LOG, METADATA, BAT] = [64 * KiB, 192 * KiB, MiB, 2 * MiB, 3 * MiB];
const ITEMS = METADATA + 64 * KiB;

async function created(options = {}, file = ramDisk(0)) {
  await createVhdx(file, { size: SIZE, blockSize: MiB, ...options });
  return file;
}

async function createdAt(path, options) {
  writeFileSync(path, "");
  await (await created(options, await openFile(path))).close();
}

const readOnly = (file) => openVhdx(viewOf(file, { readOnly: true }));

testWithQemu.for([
  ["guestio", "dynamic"],
  ["guestio", "fixed"],
  ["QEMU", "dynamic"],
  ["QEMU", "fixed"],
])("guestio and QEMU take turns on what %s made %s", async ([maker, type]) => {
  const path = scratchFile();
  if (maker === "QEMU") await qemuImg("create", "-f", "vhdx", "-o", `subformat=${type},block_size=1M`, path, SIZE);
  else await createdAt(path, { type });
  const model = Buffer.alloc(SIZE);
  for (const turn of [1, 2]) {
    await qemuIo(path, [`write -P ${turn} ${turn * MiB - 512} 1k`], "vhdx");
    model.fill(turn, turn * MiB - 512, turn * MiB + 512);
    await using disk = await openVhdx(await openFile(path));
    expectSame(await contentsOf(disk), model);
    await scribble(disk, model, seededRandom(turn), 2);
    await disk.close();
    await qemuImg("check", "-f", "vhdx", path);
    expectSame(await qemuContents(path, "vhdx"), model);
  }
});

testWithQemu("blocks beyond the first chunk, in many pages of the table at once, are where QEMU looks", async () => {
  const path = scratchFile();
  await createdAt(path, { size: 20 * GiB });
  const offsets = Array.from({ length: 40 }, (_, index) => index * 512 * MiB);
  await using disk = await openVhdx(await openFile(path));
  await Promise.all(offsets.map((offset, index) => disk.write(offset, Buffer.alloc(4096, index + 1))));
  expect((await dataRangesOf(disk)).map(([start]) => start)).toEqual(offsets);
  await disk.close();
  await qemuIo(
    path,
    offsets.map((offset, index) => `read -P ${index + 1} ${offset} 4k`),
    "vhdx",
  );
});

test("with 4096-byte sectors, a chunk is 32 GiB", async () => {
  const file = await created({ size: 33 * GiB, sectorSize: 4096 });
  await using disk = await openVhdx(viewOf(file));
  for (const offset of [32 * GiB - MiB, 32 * GiB]) await disk.write(offset, pattern(4096));
  const entries = await contentsOf(file, BAT + 8 * 32768 - 512, 1024);
  expect([504, 512, 520].map((at) => entries.readUInt32LE(at))).toEqual([4 * MiB + 6, 0, 5 * MiB + 6]);
  await expect(disk.write(512, pattern(512))).rejects.toMatchObject({ code: "DISK_MISALIGNED" });
});

testWithQemu("after a kill at any write, guestio and QEMU replay the log to the same disk", async () => {
  const file = await created({ size: 2 * MiB });
  const states = [];
  let acknowledged = 0;
  const watched = intercepted(file, async (request, forward) => {
    await forward();
    const isMetadata = request.kind === "write" && request.offset < 4 * MiB;
    if (isMetadata) states.push({ acknowledged, bytes: await contentsOf(file) });
  });
  const disk = await openVhdx(watched);
  for (; acknowledged < 2; acknowledged++) await disk.write(acknowledged * MiB, pattern(4096));
  await disk.close();
  const dirty = [];
  for (const { acknowledged, bytes } of states) {
    const model = Buffer.alloc(2 * MiB);
    for (let block = 0; block < acknowledged; block++) model.set(pattern(4096), block * MiB);
    const left = await diskOf(bytes);
    dirty.push((await describeVhdx(left)).dirty);
    expectSame(await contentsOf(await readOnly(left)), model);
    const path = scratchFile();
    writeFileSync(path, bytes);
    await qemuImg("check", "-r", "all", "-f", "vhdx", path);
    expectSame(await qemuContents(path, "vhdx"), model);
    await checkVhdx(left, { repair: true });
    expect((await describeVhdx(left)).dirty).toBe(false);
    expectSame((await contentsOf(left)).subarray(BAT), readFileSync(path).subarray(BAT));
  }
  // The header; the first entry, the header and the table; the second entry and the table; the header on closing.
  expect(dirty).toEqual([false, false, true, true, true, true, false]);
});

/** An image with data in its first two blocks, after `damage`, and with checksums that hide it. */
async function sample(damage) {
  const file = await created();
  const disk = await openVhdx(viewOf(file));
  await disk.write(0, pattern(MiB));
  await disk.write(MiB, pattern(MiB));
  await disk.close();
  const bytes = await contentsOf(file);
  damage(bytes);
  withChecksum(bytes.subarray(HEADER, HEADER + 4096));
  withChecksum(bytes.subarray(REGIONS, REGIONS + 64 * KiB));
  return diskOf(bytes);
}

/** Gives the image a log. Each entry fills one page of the file with its own sequence number. */
const withLog = (entries, change = () => {}) =>
  sample((bytes) => {
    const logGuid = Buffer.alloc(16, 7);
    bytes.set(logGuid, HEADER + 48);
    for (const { at, tail, sequence, offset, flushed = bytes.length, needed = bytes.length } of entries) {
      const lengths = { flushedFileLength: BigInt(flushed), neededFileLength: BigInt(needed) };
      const page = Buffer.alloc(4096, sequence);
      const entry = Buffer.from(
        encodeEntry({ tail, sequence: BigInt(sequence), logGuid, ...lengths }, [[offset, page]]),
      );
      change(entry, sequence);
      for (const done of [0, 4096]) bytes.set(entry.subarray(done, done + 4096), LOG + ((at + done) % MiB));
    }
  });

const pageAt = (index) => 4 * MiB + index * 4096;
/** Those of the first four pages, which are 0, 8, 16 and 24 before the replay. */
const firstBytesOf = async (disk) => [...(await contentsOf(disk, 0, 16384)).filter((_, at) => at % 4096 === 0)];

test.for([
  ["a whole sequence", () => {}, [0, 2, 3, 4]],
  ["a torn head", (entry, sequence) => sequence === 4 && entry.fill(9, 5000, 5001), [0, 2, 3, 24]],
  ["a hole, as if it ended before that", (entry, sequence) => sequence === 3 && entry.fill(0), [1, 2, 16, 24]],
  [
    "a descriptor of zeroes",
    (entry, sequence) => {
      if (sequence !== 4) return;
      entry.write("zero", 64);
      entry.writeBigUInt64LE(8192n, 72);
      entry.writeBigUInt64LE(BigInt(pageAt(2)), 80);
      withChecksum(entry);
    },
    [0, 2, 0, 0],
  ],
])("a log that wraps is replayed from its tail, with %s", async ([, change, expected]) => {
  const places = [MiB - 20480, MiB - 12288, MiB - 4096, 4096];
  const entries = places.map((at, index) => ({
    at,
    tail: places[index < 2 ? 0 : 1],
    sequence: index + 1,
    offset: pageAt(index),
  }));
  const file = await withLog(entries, change);
  expect(await firstBytesOf(await readOnly(file))).toEqual(expected);
  const disk = await openVhdx(viewOf(file));
  await disk.write(5 * MiB, pattern(512));
  expect(await firstBytesOf(disk)).toEqual(expected);
  await disk.close();
  expect((await describeVhdx(file)).dirty).toBe(false);
  expect(await firstBytesOf(await readOnly(file))).toEqual(expected);
});

test.for([
  [{ offset: HEADER }, /which it may not/],
  [{ offset: LOG }, /which it may not/],
  [{ offset: 2 ** 50 }, /which it may not/],
  [{ flushed: 7 * MiB }, /cut short/],
  [{ needed: 2 ** 60 }, /asks for a file/],
])("a log entry with %o is refused", async ([fields, message]) => {
  const file = await withLog([{ at: 0, tail: 0, sequence: 1, offset: pageAt(0), ...fields }]);
  await expect(openVhdx(file)).rejects.toThrow(message);
});

test.for([
  [(bytes) => bytes.writeUInt16LE(2, HEADER + 66), /version 2 is not supported/],
  [(bytes) => bytes.writeBigUInt64LE(BigInt(BAT), HEADER + 72), /BAT lies on the log/],
  [(bytes) => bytes.writeUInt32LE(2 ** 32 - 1, REGIONS + 8), /entries, above 2047/],
  [(bytes) => bytes.fill(1, REGIONS + 16, REGIONS + 17), /needs a region that is not known/],
  [(bytes) => bytes.fill(1, METADATA + 32, METADATA + 33), /needs a metadata item that is not known/],
  [(bytes) => bytes.writeUInt32LE(3 * MiB, ITEMS), /block size/],
  [(bytes) => bytes.writeUInt32LE(2, ITEMS + 4), /differencing VHDX is not supported/],
  [(bytes) => bytes.writeBigUInt64LE(2n ** 40n, ITEMS + 8), /BAT is too short/],
  [(bytes) => bytes.writeBigUInt64LE(2n ** 46n, ITEMS + 8), /may have 4194304 blocks/],
  [(bytes) => bytes.writeUInt32LE(4 * MiB + 6, BAT + 8), /lies on another block/],
  [(bytes) => bytes.writeUInt32LE(METADATA + 6, BAT + 8), /lies on the metadata/],
  [(bytes) => bytes.writeUInt32LE(6 * MiB + 6, BAT + 8), /cut short/],
  [(bytes) => bytes.writeUInt32LE(5 * MiB + 7, BAT + 8), /partly present/],
])("a damaged image is refused: %#", async ([damage, message]) => {
  await expect(openVhdx(await sample(damage))).rejects.toThrow(message);
});

test.for([HEADER, 2 * HEADER, REGIONS])("an image opens without the copy at %i", async (offset) => {
  const file = await sample(() => {});
  await file.write(offset + 512, pattern(512));
  expectSame(await contentsOf(await openVhdx(file), MiB, MiB), pattern(MiB));
});

test("on a device that cannot grow, new blocks hide what it held, until it is full", async () => {
  const device = viewOf(await diskOf(pattern(5 * MiB)), { resizable: false });
  await using disk = await openVhdx(await created({}, device));
  await disk.write(MiB, pattern(512));
  await expect(disk.write(0, pattern(512))).rejects.toMatchObject({ code: "DISK_NO_SPACE" });
  expectSame(await contentsOf(disk, MiB), Buffer.concat([pattern(512)], SIZE - MiB));
});

test("reading changes nothing, concurrent first writes share their flushes, and later ones need none", async () => {
  const counts = { write: 0, flush: 0 };
  const file = intercepted(await created(), ({ kind }, forward) => {
    if (kind in counts) counts[kind]++;
    return forward();
  });
  await using disk = await openVhdx(file);
  await contentsOf(disk);
  await disk.discard(0, SIZE);
  expect(counts).toEqual({ write: 0, flush: 0 });
  await disk.write(0, pattern(512));
  for (const flushes of [3, 0]) {
    counts.flush = 0;
    await Promise.all([1, 2, 3, 4].map((block) => disk.write(block * MiB, pattern(512))));
    expect(counts.flush).toBe(flushes);
  }
});

test.for([
  [{ size: 0 }, /one or more sectors/],
  [{ sectorSize: 4096 }, /sectors of 4096/],
  [{ sectorSize: 1024 }, /512 or 4096/],
  [{ blockSize: 512 * KiB }, /block size/],
  [{ size: 5 * 2 ** 40 }, /in blocks of 1 MiB holds at most/],
  [{ type: "differencing" }, /dynamic or fixed/],
])("an image with %o is not made", ([options, message]) => expect(created(options)).rejects.toThrow(message));
