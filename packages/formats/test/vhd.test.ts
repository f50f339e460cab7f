import { statSync, writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { scratchFile } from "../../../test/support/scratch.ts";
import { openFile, ramDisk, seededRandom } from "../../disk/src/index.ts";
import { checkVhd, createVhd, openVhd } from "../src/index.ts";
import { checksumOf } from "../src/vhd/headers.ts";
import {
  contentsOf,
  diskOf,
  expectSame,
  GiB,
  MiB,
  pattern,
  qemuContents,
  qemuImg,
  qemuIo,
  scribble,
  testWithQemu,
  viewOf,
} from "./support.ts";

const qemuSize = async (path) => JSON.parse(await qemuImg("info", "-f", "vpc", "--output=json", path))["virtual-size"];

async function expectRoundTrip(path) {
  await qemuIo(path, ["write -P 1 1k 3k", "write -P 2 2040k 16k"], "vpc");
  const model = await qemuContents(path, "vpc");
  const file = await openFile(path);
  const disk = await openVhd(file, { keepOpen: true });
  expectSame(await contentsOf(disk), model);
  await scribble(disk, model, seededRandom(1), 6);
  expect(await checkVhd(file)).toMatchObject({ errors: [] });
  await file.close();
  // QEMU has to find where our blocks end.
  await qemuIo(path, [`write -P 3 ${model.length - 512} 512`], "vpc");
  expectSame(await qemuContents(path, "vpc"), model.fill(3, model.length - 512));
}

testWithQemu.for(
  ["dynamic", "fixed"].flatMap((type) => [
    [type, "on"],
    [type, "off"],
  ]),
)("QEMU's %s image, with force_size=%s", async ([type, force]) => {
  const path = scratchFile("image.vhd");
  await qemuImg("create", "-f", "vpc", "-o", `subformat=${type},force_size=${force}`, path, "6M");
  await expectRoundTrip(path);
});

testWithQemu.for(["dynamic", "fixed"])("our %s image has exactly the size asked for", async (type) => {
  const path = scratchFile("image.vhd");
  writeFileSync(path, "");
  const file = await openFile(path);
  await createVhd(file, { size: 7 * MiB, type });
  await file.close();
  expect(await qemuSize(path)).toBe(7 * MiB);
  expect(statSync(path).size).toBe(type === "fixed" ? 7 * MiB + 512 : 2560);
  await expectRoundTrip(path);
});

testWithQemu("the last sector of the largest image", async () => {
  const path = scratchFile("image.vhd");
  writeFileSync(path, "");
  const file = await openFile(path);
  await createVhd(file, { size: 2040 * GiB });
  const disk = await openVhd(file);
  await disk.write(disk.size - 512, Buffer.alloc(512, 9));
  expect((await disk.extents()).map(({ length }) => length)).toEqual([2040 * GiB - 2 * MiB, 2 * MiB]);
  await disk.close();
  await qemuIo(path, [`read -P 9 ${2040 * GiB - 512} 512`], "vpc");
  await expect(createVhd(ramDisk(0), { size: 2041 * GiB })).rejects.toThrow(/at most/);
});

const [HEADER, TABLE, FIRST_BITMAP] = [512, 1536, 3584];

/** An image of 4 MiB whose first sectors are written, after `change`. Its checksums are then made right again. */
async function sample(type, change = () => {}) {
  const file = ramDisk(0);
  await createVhd(file, { size: 4 * MiB, type });
  await (await openVhd(file)).write(0, pattern(4096));
  const bytes = await contentsOf(file);
  const footer = bytes.subarray(-512);
  change({ bytes, footer });
  footer.writeUInt32BE(checksumOf(footer, 64), 64);
  if (type === "dynamic") bytes.writeUInt32BE(checksumOf(bytes.subarray(HEADER, TABLE), 36), HEADER + 36);
  return diskOf(bytes);
}

test.for([
  ["vpc ", 120 * 4 * 17 * 512],
  ["qemu", 120 * 4 * 17 * 512],
  ["win ", 4 * MiB],
  ["wa\0\0", 4 * MiB],
])("the size of an image that %j made is %i", async ([creator, size]) => {
  const file = await sample("fixed", ({ footer }) => {
    footer.write(creator, 28, "latin1");
    footer.set([0, 120, 4, 17], 56);
  });
  expect((await openVhd(file)).size).toBe(size);
});

test("a guest cannot turn a fixed image into a dynamic one", async () => {
  const file = await sample("fixed");
  const disguise = await contentsOf(await sample("dynamic"), 0, 4096);
  await (await openVhd(file)).write(0, disguise);
  expectSame(await contentsOf(await openVhd(file), 0, 4096), disguise);
});

test("a write marks its sectors in a bitmap that another program left partly empty", async () => {
  const file = await sample("dynamic", ({ bytes }) => bytes.fill(0, FIRST_BITMAP + 1, FIRST_BITMAP + 512));
  await (await openVhd(file)).write(MiB, pattern(512));
  expect((await contentsOf(file, FIRST_BITMAP, 512))[MiB / 512 / 8] & 0x80).toBe(0x80);
});

test("a dynamic image that has lost its footer opens by the copy", async () => {
  const file = await sample("dynamic");
  await file.resize(file.size - 512);
  const disk = await openVhd(file);
  await disk.write(3 * MiB, pattern(512, 1));
  expectSame(await contentsOf(disk, 0, 4096), pattern(4096));
  expectSame(await contentsOf(file, file.size - 512), await contentsOf(file, 0, 512));
});

test.for([
  ["dynamic", ({ footer }) => footer.writeUInt32BE(4, 60), /differencing/],
  ["fixed", ({ footer }) => footer.writeBigUInt64BE(2n ** 63n, 48), /but 4194304 precede/],
  ["dynamic", ({ footer }) => footer.writeBigUInt64BE(2n ** 40n, 48), /too few/],
  ["dynamic", ({ footer }) => footer.writeBigUInt64BE(2n ** 60n, 16), /outside the file/],
  ["dynamic", ({ bytes }) => bytes.writeUInt32BE(2 ** 32 - 1, HEADER + 28), /entries, above/],
  ["dynamic", ({ bytes }) => bytes.writeUInt32BE(0, HEADER + 32), /block size/],
  ["dynamic", ({ bytes }) => bytes.writeUInt32BE(1, TABLE), /lies on the dynamic header/],
  ["dynamic", ({ bytes }) => bytes.writeUInt32BE(FIRST_BITMAP / 512, TABLE + 4), /another block/],
  ["dynamic", ({ bytes }) => bytes.writeUInt32BE(2 ** 30, TABLE + 4), /beyond the file's end/],
])("a damaged %s image is refused: %#", async ([type, damage, message]) => {
  await expect(openVhd(await sample(type, damage))).rejects.toThrow(message);
});

test("of an image that was cut short, what is left can be read", async () => {
  const file = await sample("dynamic");
  await (await openVhd(file)).write(3 * MiB, pattern(512));
  await file.resize(3 * MiB);
  const disk = await openVhd(viewOf(file, { readOnly: true }));
  expectSame(await contentsOf(disk, 0, 4096), pattern(4096));
  await expect(contentsOf(disk, 3 * MiB, 512)).rejects.toMatchObject({ code: "DISK_CORRUPT" });
  expect((await checkVhd(file)).errorCount).toBe(1);
});

test("a footer with a wrong checksum is refused", async () => {
  const bytes = await contentsOf(await sample("fixed"));
  bytes[bytes.length - 512 + 50] ^= 1;
  await expect(openVhd(await diskOf(bytes))).rejects.toThrow(/checksum/);
  await expect(openVhd(ramDisk(0))).rejects.toThrow(/not a VHD/);
});
