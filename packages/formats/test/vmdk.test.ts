import { createWriteStream, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { buffer } from "node:stream/consumers";
import { pipeline } from "node:stream/promises";
import { expect, test } from "vitest";
import { scratchFolder } from "../../../test/support/scratch.ts";
import { openFile } from "../../disk/src/index.ts";
import { describeVmdk, encodeVmdkStream, openVmdk } from "../src/index.ts";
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
  testWithQemu,
} from "./support.ts";

const SIZE = 33 * MiB + 1536;
const PIECES = [
  { offset: 512, bytes: pattern(200 * KiB, 1) },
  { offset: 32 * MiB - 1024, bytes: pattern(4096, 2) },
  { offset: SIZE - 512, bytes: pattern(512, 3) },
];
const MODEL = Buffer.alloc(SIZE);
for (const { offset, bytes } of PIECES) MODEL.set(bytes, offset);

async function openIn(folder, name) {
  const openExtent = (extent) => openFile(join(folder, extent), { readOnly: true });
  const file = await openExtent(name);
  return openVmdk(file, { openExtent, openBacking: (parent) => openIn(folder, parent.name) }).catch(async (error) => {
    await file.close();
    throw error;
  });
}

const descriptor = (...lines) => diskOf(Buffer.from(['createType="custom"', ...lines].join("\r\n")));
const streamOf = (size, pieces) => buffer(encodeVmdkStream(size, pieces));

testWithQemu.for([
  "monolithicSparse",
  "monolithicFlat",
  "twoGbMaxExtentSparse",
  "twoGbMaxExtentFlat",
  "streamOptimized",
])("QEMU's %s image reads as its source", async (vmdkType) => {
  const folder = scratchFolder();
  writeFileSync(join(folder, "raw"), MODEL);
  await qemuImg("convert", "-O", "vmdk", "-o", `subformat=${vmdkType}`, join(folder, "raw"), join(folder, "a b.vmdk"));
  await using disk = await openIn(folder, "a b.vmdk");
  expectSame(await contentsOf(disk), MODEL);
  for (const { offset, bytes } of PIECES) expectSame(await contentsOf(disk, offset, bytes.length), bytes);
  const ranges = await dataRangesOf(disk);
  for (const { offset, bytes } of PIECES) {
    expect(ranges.some(([start, end]) => start <= offset && offset + bytes.length <= end)).toBe(true);
  }
  expect(ranges.reduce((sum, [start, end]) => sum + end - start, 0)).toBeLessThan(4 * MiB);
  await using file = await openFile(join(folder, "a b.vmdk"), { readOnly: true });
  expect(await describeVmdk(file)).toMatchObject({ size: SIZE, vmdkType });
});

testWithQemu.for(["twoGbMaxExtentSparse", "twoGbMaxExtentFlat"])("a read crosses the files of %s", async (type) => {
  const folder = scratchFolder();
  const path = join(folder, "split.vmdk");
  await qemuImg("create", "-f", "vmdk", "-o", `subformat=${type}`, path, 5 * GiB);
  await qemuIo(path, [`write -P 1 ${2 * GiB - 512} 1k`, `write -P 2 ${4 * GiB - 512} 1k`], "vmdk");
  await using disk = await openIn(folder, "split.vmdk");
  expect(disk.size).toBe(5 * GiB);
  for (const fill of [1, 2]) {
    expectSame(await contentsOf(disk, fill * 2 * GiB - 1024, 2048), Buffer.alloc(2048).fill(fill, 512, 1536));
  }
});

testWithQemu("a snapshot shows its parent but for zeroed grains, until the parent is changed", async () => {
  const folder = scratchFolder();
  const [base, top] = [join(folder, "base.vmdk"), join(folder, "top.vmdk")];
  await qemuImg("create", "-f", "vmdk", base, MiB);
  await qemuIo(base, ["write -P 1 0 1M"], "vmdk");
  await qemuImg("create", "-f", "vmdk", "-o", "zeroed_grain=on", "-b", "base.vmdk", "-F", "vmdk", top, 2 * MiB);
  await qemuIo(top, ["write -P 2 70k 1k", "write -z 256k 128k"], "vmdk");
  await using disk = await openIn(folder, "top.vmdk");
  expectSame(await contentsOf(disk), await qemuContents(top, "vmdk"));
  expect(await dataRangesOf(disk)).toEqual([
    [0, 256 * KiB],
    [384 * KiB, MiB],
  ]);
  await disk.close();
  await qemuIo(base, ["write -P 3 0 512"], "vmdk");
  await expect(openIn(folder, "top.vmdk")).rejects.toThrow(/"base.vmdk", was changed after this image was made/);
});

testWithQemu("an ESX sparse extent reads as in QEMU", async () => {
  const folder = scratchFolder();
  const extent = Buffer.alloc(40 * 512);
  extent.write("COWD");
  // Version, flags, sectors, sectors in a grain, the directory's sector, its entries, and the first free sector.
  for (const [index, value] of [1, 3, 8192, 1, 4, 2, 40].entries()) extent.writeUInt32LE(value, 4 + 4 * index);
  extent.writeUInt32LE(5, 4 * 512 + 4);
  for (const [index, sector] of [38, 39, 0, 37].entries()) extent.writeUInt32LE(sector, 5 * 512 + 4 * index);
  extent.set(pattern(1536), 37 * 512);
  writeFileSync(join(folder, "delta"), extent);
  const text = 'version=1\nCID=1\nparentCID=ffffffff\ncreateType="vmfsSparse"\nRW 8192 VMFSSPARSE "delta"\n';
  writeFileSync(join(folder, "a.vmdk"), text);
  await using disk = await openIn(folder, "a.vmdk");
  expectSame(await contentsOf(disk), await qemuContents(join(folder, "a.vmdk"), "vmdk"));
  expectSame(await contentsOf(disk, 2 * MiB + 1536, 512), pattern(512));
});

test("flat extents may share a file, which has its name in the descriptor's encoding", async () => {
  const lines = ['encoding="windows-1252"', 'createType="custom"', 'RW 1 FLAT "é" 2', "RW 1 ZERO", 'RDONLY 1 VMFS "é"'];
  const opened = [];
  const openExtent = (name) => opened.push(name) && diskOf(pattern(1536));
  await using disk = await openVmdk(await diskOf(Buffer.from(lines.join("\n"), "latin1")), { openExtent });
  expectSame(await contentsOf(disk), Buffer.concat([pattern(1536).subarray(1024), Buffer.alloc(512), pattern(512)]));
  expect(opened).toEqual(["é"]);
});

test.for([
  [['RW 8 SESPARSE "x"'], /seSparse extent is not supported/],
  [['RW 8 VMFSRDM "x"'], /VMFSRDM extent is not supported/],
  [['NOACCESS 8 FLAT "x" 0'], /NOACCESS/],
  [['RW 8 FLAT "x" 0', 'RW 8 FLAT "y" 1'], /cut short/],
  [['RW 8 SPARSE "x"'], /not a sparse VMDK extent/],
  [['RW -8 FLAT "x" 0'], /malformed/],
  [['RW 8 FLAT "x" 0', 'R 8 FLAT "y" 0'], /makes no sense/],
  [[`RW ${"9".repeat(400)} ZERO`], /malformed/],
  [Array(2049).fill("RW 1 ZERO"), /2049 extents/],
  [["RW 8 ZERO", "parentCID=1234"], /does not name it/],
  [["RW 8 ZERO", 'parentFileNameHint="p"'], /needs the openBacking option/],
  [[], /lists no extent/],
])("descriptor %# is refused, and leaves no extent open", async ([lines, message]) => {
  const extents = [];
  const openExtent = async () => extents[extents.push(await diskOf(pattern(4096))) - 1];
  await expect(openVmdk(await descriptor(...lines), { openExtent })).rejects.toThrow(message);
  for (const extent of extents) await expect(contentsOf(extent)).rejects.toMatchObject({ code: "DISK_CLOSED" });
});

test("a seSparse image is described", async () => {
  const file = await diskOf(Buffer.from('createType="seSparse"\nRW 8 SESPARSE "a-sesparse.vmdk"'));
  expect(await describeVmdk(file)).toMatchObject({
    size: 4096,
    vmdkType: "seSparse",
    extentFiles: ["a-sesparse.vmdk"],
  });
});

testWithQemu.for([
  ["data", PIECES, MODEL],
  ["nothing", [], Buffer.alloc(SIZE)],
])("QEMU checks and reads a stream of %s", async ([, pieces, model]) => {
  const folder = scratchFolder();
  const [path, raw] = [join(folder, "a.vmdk"), join(folder, "raw")];
  await pipeline(encodeVmdkStream(SIZE, pieces), createWriteStream(path));
  writeFileSync(raw, model);
  await qemuImg("check", path);
  await qemuImg("compare", "-F", "raw", path, raw);
  const info = JSON.parse(await qemuImg("info", "--output=json", path));
  expect([info["virtual-size"], info["format-specific"].data["create-type"]]).toEqual([SIZE, "streamOptimized"]);
  await using disk = await openIn(folder, "a.vmdk");
  expectSame(await contentsOf(disk), model);
  expect(readFileSync(path).length).toBeLessThan(100 * KiB);
});

test("a stream can be followed by its markers alone, as VMware's importer does", async () => {
  const stream = await streamOf(SIZE, PIECES);
  const parts = [];
  for (let at = 64 * KiB; at < stream.length; ) {
    const [value, size, type] = [0, 8, 12].map((field) => stream.readUInt32LE(at + field));
    parts.push(size > 0 ? value / 128 : ["end", "table", "directory", "footer"][type]);
    at += 512 * (size > 0 ? Math.ceil((12 + size) / 512) : 1 + value);
  }
  expect(parts).toEqual([0, 1, 2, 3, 511, "table", 512, 528, "table", "directory", "footer", "end"]);
});

test("pieces may share a buffer, and zeroes in them take no space", async () => {
  function* inOneBuffer() {
    const bytes = Buffer.alloc(100_001);
    for (let offset = 0; offset < SIZE; offset += bytes.length) {
      yield { offset, bytes: bytes.subarray(0, MODEL.copy(bytes, 0, offset)) };
    }
  }
  const afterDescriptor = async (pieces) => (await streamOf(SIZE, pieces)).subarray(64 * KiB);
  expectSame(await afterDescriptor(inOneBuffer()), await afterDescriptor(PIECES));
});

test.for([
  [0, [], /size of 0/],
  [1000, [], /multiple of 512/],
  [SIZE, PIECES.toReversed(), /are not between/],
  [SIZE - 512, PIECES, /are not between/],
])("stream %# is refused", ([size, pieces, message]) => expect(streamOf(size, pieces)).rejects.toThrow(message));

test.for([
  ["is cut short", (stream) => stream.subarray(0, -512), /cut short/],
  ["went through a transfer in text mode", (stream) => stream.fill(10, 75, 76), /text mode/],
  ["has a flipped bit in a grain", (stream) => stream.fill(stream[65600] ^ 1, 65600, 65601), /cannot be read/],
  ["has a grain in the wrong place", (stream) => stream.fill(128, 65536, 65537), /marked as that of sector 128/],
  ["claims a huge grain", (stream) => stream.fill(255, 65544, 65548), /claims 4294967295/],
])("a stream that %s is corrupt", async ([, damage, message]) => {
  const reading = openVmdk(await diskOf(damage(await streamOf(SIZE, PIECES)))).then((disk) => contentsOf(disk, 0, 512));
  await expect(reading).rejects.toMatchObject({ code: "DISK_CORRUPT", message: expect.stringMatching(message) });
});

test("small reads in a row share a grain", async () => {
  let reads = 0;
  const file = intercepted(await diskOf(await streamOf(SIZE, PIECES)), (_, forward) => ++reads && forward());
  await using disk = await openVmdk(file);
  await contentsOf(disk, 0, 512);
  reads = 0;
  for (let offset = 0; offset < 128 * KiB; offset += 4096) await contentsOf(disk, offset, 4096);
  expect(reads).toBe(1);
});
