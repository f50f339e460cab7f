import { readFileSync } from "node:fs";
import { expect } from "vitest";
import { scratchFile } from "../../../test/support/scratch.ts";
import { describeVdi, openVdi } from "../src/index.ts";
import {
  contentsOf,
  dataRangesOf,
  diskOf,
  expectSame,
  MiB,
  qemuContents,
  qemuImg,
  qemuIo,
  testWithQemu,
} from "./support.ts";

const SIZE = 5 * MiB + 512;

async function madeByQemu(options = "static=off") {
  const path = scratchFile();
  await qemuImg("create", "-f", "vdi", "-o", options, path, SIZE);
  await qemuIo(path, ["write -P 1 5M 512", `write -P 2 ${2 * MiB - 512} 1k`], "vdi");
  return { path, bytes: readFileSync(path) };
}

testWithQemu.for([
  [
    "static=off",
    "dynamic",
    [
      [MiB, 3 * MiB],
      [5 * MiB, SIZE],
    ],
  ],
  ["static=on", "fixed", [[0, SIZE]]],
])("an image with %s reads as in QEMU", async ([options, vdiType, ranges]) => {
  const { path, bytes } = await madeByQemu(options);
  const file = await diskOf(bytes);
  expect(await describeVdi(file)).toEqual({ format: "vdi", size: SIZE, vdiType, blockSize: MiB });
  await using disk = await openVdi(file);
  expectSame(await contentsOf(disk), await qemuContents(path, "vdi"));
  expect(await dataRangesOf(disk)).toEqual(ranges);
  await expect(disk.write(0, new Uint8Array(512))).rejects.toMatchObject({ code: "DISK_READ_ONLY" });
});

testWithQemu("a differencing image is described, and refused by name", async () => {
  const file = await diskOf((await madeByQemu()).bytes.fill(4, 0x4c, 0x4d));
  expect(await describeVdi(file)).toMatchObject({ vdiType: "differencing", size: SIZE });
  await expect(openVdi(file)).rejects.toThrow(/"differencing".*not supported/);
});

testWithQemu("a block that was cut off is an error, and a discarded one is zeroes", async () => {
  const { bytes } = await madeByQemu();
  bytes.writeUInt32LE(0xffff_fffe, 512 + 4);
  await using disk = await openVdi(await diskOf(bytes.subarray(0, -MiB)));
  expectSame(await contentsOf(disk, MiB, MiB), Buffer.alloc(MiB));
  await expect(contentsOf(disk)).rejects.toThrow(/cut short/);
});
