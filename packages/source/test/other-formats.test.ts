import { copyFileSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { samplesOf, testWith } from "../../../test/support/peers.ts";
import { outputOf } from "../../../test/support/run.ts";
import { scratchFolder } from "../../../test/support/scratch.ts";
import {
  contentsOf,
  dataRangesOf,
  expectSame,
  MiB,
  pattern,
  qemuImg,
  testWithQemu,
} from "../../formats/test/support.ts";
import { createDisk, formatEntry, openDisk } from "../src/index.ts";

function inScratch() {
  const folder = scratchFolder();
  return (name) => join(folder, name);
}

async function contentsAt(source, options = {}) {
  await using disk = await openDisk(source, options);
  return await contentsOf(disk);
}

async function described(path, format) {
  await using file = await openDisk(path, { format: "raw", readOnly: true });
  return await formatEntry(format).describe(file);
}

/** Writes a sector, and expects it in front of the rest of `data`. */
async function expectWritableOver(opening, data) {
  await using disk = await opening;
  await disk.write(0, pattern(512, 1));
  expectSame(await contentsOf(disk), Buffer.concat([pattern(512, 1), data.subarray(512)]));
}

testWithQemu.for([
  ["vhdx", "block_size=1M"],
  ["vmdk", "subformat=streamOptimized"],
  ["vmdk", "subformat=twoGbMaxExtentFlat"],
  ["vdi", "static=off"],
])("%s with %s is a source, a backing file and the base of an overlay", async ([format, options]) => {
  const at = inScratch();
  const [data, base] = [pattern(MiB), at(`base.${format}`)];
  writeFileSync(at("raw"), data);
  await qemuImg("convert", "-O", format, "-o", options, at("raw"), base);
  const stored = readFileSync(base);
  expectSame(await contentsAt(base), data);
  await expectWritableOver(openDisk(base, { layers: ["overlay"] }), data);
  await expectWritableOver(createDisk(at("clone.qcow2"), undefined, { backing: base }), data);
  await qemuImg("check", at("clone.qcow2"));
  expectSame(readFileSync(base), stored);

  // The bytes never choose the format.
  copyFileSync(base, at("disguised.img"));
  await expect(openDisk(at("disguised.img"))).rejects.toThrow(`--format ${format} or --format raw`);
  expectSame((await contentsAt(at("disguised.img"), { format: "raw" })).subarray(0, stored.length), stored);
});

testWith({ cryptsetup: "cryptsetup-bin" })(
  "a LUKS volume stays raw, and its layer goes on a clone or under an overlay",
  async () => {
    const at = inScratch();
    writeFileSync(at("volume.img"), Buffer.alloc(3 * MiB));
    writeFileSync(at("pass"), "secret");
    const format = "-q luksFormat --type luks1 --pbkdf-force-iterations 1000 volume.img pass".split(" ");
    await outputOf("cryptsetup", format, { cwd: at(""), env: { PATH: `${process.env.PATH}:/usr/sbin` } });
    const stored = readFileSync(at("volume.img"));
    expectSame(await contentsAt(at("volume.img")), stored);
    expect(await described(at("volume.img"), "raw")).toMatchObject({ format: "raw", luksVersion: 1 });

    const luks = `luks:passphrase-file=${at("pass")}`;
    const data = await contentsAt(at("volume.img"), { layers: [luks] });
    await expectWritableOver(openDisk(at("volume.img"), { layers: [luks, "overlay"] }), data);
    await (await createDisk(at("clone.qcow2"), undefined, { backing: "volume.img" })).close();
    await expectWritableOver(openDisk(at("clone.qcow2"), { layers: [luks] }), data);
    expectSame(readFileSync(at("volume.img")), stored);
    await expect(openDisk(at("volume.img"), { layers: ["luks:passphrase=secret"] })).rejects.toThrow(
      /no key "passphrase"/,
    );
  },
);

const descriptorOf = (lines) => `createType="monolithicFlat"\n${lines}\n`;

test("a VMDK's extents and parent are paths in its folder, unless it is trusted", async () => {
  const at = inScratch();
  mkdirSync(at("vm"));
  writeFileSync(at("secret"), pattern(512));
  writeFileSync(at("parent.vmdk"), descriptorOf('RW 1 FLAT "secret" 0'));
  symlinkSync(at("secret"), at("vm/link"));
  const naming = (lines) => writeFileSync(at("vm/a.vmdk"), descriptorOf(lines)) ?? at("vm/a.vmdk");
  for (const name of [at("secret"), "../secret", "link"]) {
    const path = naming(`RW 1 FLAT "${name}" 0`);
    await expect(openDisk(path), name).rejects.toThrow(/its extent .* is outside.*--trust-backing/);
    expectSame(await contentsAt(path, { trustBacking: true }), pattern(512));
  }
  for (const [lines, message] of [
    ['RW 1 ZERO\nparentFileNameHint="../parent.vmdk"', /its backing file .* is outside/],
    ['RW 1 ZERO\nparentFileNameHint="a.vmdk"', /already in the chain/],
    ['RW 1 FLAT "a.vmdk" 0', /already in the chain/],
    ['RW 1 FLAT "ram:1M" 0', /ENOENT/],
  ]) {
    await expect(openDisk(naming(lines)), lines).rejects.toThrow(message);
  }
});

test("a descriptor that a guest wrote into its raw disk or flat extent is not followed", async () => {
  const at = inScratch();
  writeFileSync(at("neighbour"), pattern(512));
  const written = Buffer.concat([Buffer.from(descriptorOf('RW 1 FLAT "neighbour" 0'))], 4096);
  for (const name of ["guest.img", "guest-flat.vmdk", "guest-f001.vmdk"]) writeFileSync(at(name), written);
  expectSame(await contentsAt(at("guest.img")), written);
  for (const name of ["guest-flat.vmdk", "guest-f001.vmdk"])
    await expect(openDisk(at(name))).rejects.toThrow(/raw extent/);
});

testWithQemu("a qcow2 image with an external data file is described, and refused by name", async () => {
  const at = inScratch();
  await qemuImg("create", "-f", "qcow2", "-o", `data_file=${at("data")}`, at("a.qcow2"), MiB);
  expect(await described(at("a.qcow2"), "qcow2")).toMatchObject({ size: MiB, dataFile: at("data") });
  await expect(openDisk(at("a.qcow2"))).rejects.toThrow(/external data file is not supported/);
});

const samples = samplesOf("images");
const testWithSamples = samples ? testWith({ "qemu-img": "qemu-utils", xz: "xz-utils" }) : test.skip;

async function unpacked(archive, ...names) {
  const at = inScratch();
  await outputOf("tar", ["-xf", join(samples, `${archive}.tar.xz`), "-C", at(""), ...names]);
  return at(names[0]);
}

testWithSamples.for([
  ["iotest-dynamic-1G.vhdx", "qemu"],
  ["iotest-dirtylog-10G-4M.vhdx", "qemu"],
  ["iotest-version3.vmdk", "qemu"],
  ["fixed.vhdx", "dissect"],
  ["ext2.vmdk", "dfvfs"],
  ["flat.vmdk", "vmdk-forensic", "flat-f001.vmdk"],
  ["stream_opt.vmdk", "vmdk-forensic"],
  ["compressed_stream_opt.vmdk", "vmdk-forensic"],
])("the sample %s reads as in QEMU", async ([name, archive, ...extents]) => {
  const path = await unpacked(archive, name, ...extents);
  const format = name.split(".")[1];
  await using disk = await openDisk(path, { readOnly: true });
  // QEMU reads every hole of a VHDX, which takes long, and these have all their blocks at the start.
  const size = format === "vhdx" ? Math.min(disk.size, 128 * MiB) : disk.size;
  await using copy = await createDisk(`${path}.raw`, size);
  for (const [start, end] of await dataRangesOf(disk))
    await copy.write(start, await contentsOf(disk, start, end - start));
  await Promise.all([disk.close(), copy.close()]);
  if (name.includes("dirtylog")) {
    copyFileSync(path, `${path}.ours`);
    await (await openDisk(`${path}.ours`, { format })).close();
    await qemuImg("check", "-r", "all", path);
    expectSame(readFileSync(`${path}.ours`).subarray(MiB), readFileSync(path).subarray(MiB));
  }
  expect(JSON.parse(await qemuImg("info", "--output=json", path))["virtual-size"]).toBe(disk.size);
  const start = `driver=raw,size=${size},file.driver=${format},file.file.filename=${path}`;
  await qemuImg("compare", "--image-opts", start, `driver=raw,file.filename=${path}.raw`);
});

testWithSamples.for([
  ["differencing.avhdx", "dissect", "vhdx"],
  ["fat-differential.vhd", "dfvfs", "vhd"],
])("the sample %s is described, and refused by name", async ([name, archive, format]) => {
  const path = await unpacked(archive, name);
  expect(await described(path, format)).toMatchObject({ vhdType: "differencing" });
  await expect(openDisk(path, { format })).rejects.toThrow(/a differencing VHDX? is not supported/);
});
