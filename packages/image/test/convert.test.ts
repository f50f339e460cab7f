import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { chownSync, readdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { join } from "node:path";
import { PassThrough, Readable } from "node:stream";
import { buffer } from "node:stream/consumers";
import zlib, { gzipSync } from "node:zlib";
import { openFile, ramDisk } from "@guestio/disk";
import { describe, expect, onTestFinished, test } from "vitest";
import { loopDevice, testAsRoot } from "../../../test/support/devices.ts";
import { testWith } from "../../../test/support/peers.ts";
import { outputOf } from "../../../test/support/run.ts";
import { scratchFolder } from "../../../test/support/scratch.ts";
import { expectSame, KiB, MiB, qemuCheck, qemuImg, testWithQemu } from "../../formats/test/support.ts";
import { convertImage } from "../src/index.ts";

const testWithPackers = testWith({ xz: "xz-utils", zstd: "zstd", "qemu-img": "qemu-utils" });

/** Noise, text and holes, with an end that is no whole sector. */
const CONTENT = Buffer.concat([
  randomBytes(100 * KiB),
  Buffer.alloc(5 * MiB),
  Buffer.from(randomBytes(300 * KiB).toString("hex")),
  randomBytes(200 * KiB),
  Buffer.alloc(3 * MiB + 100),
]);
const PADDED = Buffer.concat([CONTENT, Buffer.alloc(412)]);

function folderWithDisk() {
  const folder = scratchFolder();
  const at = (name) => join(folder, name);
  writeFileSync(at("disk.raw"), CONTENT);
  return { folder, at };
}

/** A server that knows nothing of ranges. */
async function serving(body, claimedLength = body.length) {
  const server = createServer((_, response) => {
    response.writeHead(200, { "content-length": claimedLength, connection: "close" }).end(body);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void server.close());
  return `http://127.0.0.1:${server.address().port}`;
}

describe.each([
  ["gzip", ".gz"],
  ["xz", ".xz"],
  ["zstd", ".zst"],
])("%s", (program, extension) => {
  const pack = (path) => outputOf(program, ["-1", "-k", "-q", path]).then(() => `${path}${extension}`);

  testWithPackers("a raw disk and a qcow2 image are unpacked, with their holes", async () => {
    const { folder, at } = folderWithDisk();
    await qemuImg("convert", "-O", "qcow2", at("disk.raw"), at("disk.qcow2"));
    expect(await convertImage(await pack(at("disk.raw")), at("a.qcow2"))).toMatchObject({ size: PADDED.length });
    await qemuImg("compare", "-s", at("a.qcow2"), at("disk.qcow2"));
    expect(await qemuCheck(at("a.qcow2"))).toEqual({ corruptions: 0, leaks: 0 });
    await convertImage(await pack(at("disk.qcow2")), at("b.img"));
    expectSame(readFileSync(at("b.img")), PADDED);
    expect(statSync(at("b.img")).blocks * 512).toBeLessThan(2 * MiB);
    expect(readdirSync(folder).filter((name) => name.startsWith("."))).toEqual([]);
  });

  testWithPackers("streams in a row are all unpacked, and one that is cut short or damaged is an error", async () => {
    const { folder, at } = folderWithDisk();
    const packed = readFileSync(await pack(at("disk.raw")));
    await convertImage(Readable.from([packed, packed]), at("twice.img"));
    expectSame(readFileSync(at("twice.img")).subarray(CONTENT.length, 2 * CONTENT.length), CONTENT);
    const damaged = Buffer.from(packed);
    damaged[5000] ^= 1;
    for (const bytes of [packed.subarray(0, -3), damaged]) {
      await expect(convertImage(Readable.from([bytes]), at("bad.img"))).rejects.toThrow(
        `cannot unpack it as ${program}`,
      );
    }
    expect(readdirSync(folder).filter((name) => name.startsWith("bad"))).toEqual([]);
  });
});

test("a URL is read without ranges, packed or not, and a download that ends early is an error", async () => {
  const { at } = folderWithDisk();
  await convertImage(`${await serving(gzipSync(CONTENT))}/disk.raw.gz?signature=1`, at("a.img"));
  await convertImage(`${await serving(CONTENT)}/disk.raw`, at("b.img"));
  for (const name of ["a.img", "b.img"]) expectSame(readFileSync(at(name)), PADDED);
  const short = `${await serving(CONTENT, CONTENT.length + 1)}/disk.raw`;
  await expect(convertImage(short, at("c.img"))).rejects.toThrow("cannot read it");
});

testWithQemu("bytes that disagree with the name are refused, packed or in a pipe, and never decide", async () => {
  const { at } = folderWithDisk();
  await qemuImg("create", "-f", "qcow2", "-b", at("disk.raw"), "-F", "raw", at("top.qcow2"));
  const image = readFileSync(at("top.qcow2"));
  writeFileSync(at("cloud.img.gz"), gzipSync(image));
  await expect(convertImage(at("cloud.img.gz"), at("a.img"))).rejects.toThrow("--format qcow2");
  await expect(convertImage(Readable.from([image]), at("a.img"))).rejects.toThrow("--format qcow2");
  await expect(convertImage(at("cloud.img.gz"), at("a.img"), { format: "qcow2" })).rejects.toThrow("is outside");

  const packed = gzipSync(CONTENT);
  writeFileSync(at("guest.img"), packed);
  await expect(convertImage(at("guest.img"), at("a.img"))).rejects.toThrow("--unpack gzip");
  await convertImage(at("guest.img"), at("a.img"), { unpack: "gzip" });
  await convertImage(at("guest.img"), at("b.img"), { unpack: "none" });
  await convertImage(at("guest.img"), at("c.img"), { format: "raw" });
  expectSame(readFileSync(at("a.img")), PADDED);
  for (const name of ["b.img", "c.img"]) expectSame(readFileSync(at(name)).subarray(0, packed.length), packed);
});

testWithPackers("a packed file with an image's name, and formats that are not read, are refused by name", async () => {
  const { at } = folderWithDisk();
  writeFileSync(at("packed.qcow2"), gzipSync(CONTENT));
  await expect(convertImage(at("packed.qcow2"), at("a.img"))).rejects.toThrow("--unpack gzip");
  await outputOf("xz", ["-0", "--format=lzma", "--keep", at("disk.raw")]);
  await expect(convertImage(at("disk.raw.lzma"), at("a.img"))).rejects.toThrow("xz -dk");
  await qemuImg("create", "-f", "parallels", at("disk.hds"), "1M");
  await expect(convertImage(at("disk.hds"), at("a.img"))).rejects.toThrow("qemu-img convert -f parallels");
});

const LUKS_START = Buffer.concat([Buffer.from("LUKS\xba\xbe\0\x01", "latin1")], 4 * KiB);

test("a LUKS volume or a fixed VHD that is copied as raw gets a warning, from a stream too", async () => {
  const { at } = folderWithDisk();
  async function notesOn(source) {
    const notes = [];
    await convertImage(source, at("a.img"), { force: true, onNote: (text) => notes.push(text) });
    return notes;
  }
  writeFileSync(at("volume.img"), LUKS_START);
  for (const source of [at("volume.img"), Readable.from([LUKS_START])]) {
    expect(await notesOn(source)).toEqual([expect.stringContaining("--layer luks")]);
  }
  // With the second size, the footer ends a part of the copy, and the stream's end shows only in the next.
  for (const size of [MiB, 2 * MiB - 512]) {
    await convertImage(ramDisk(size), at("fixed.vhd"), { vhdType: "fixed", force: true });
    const stream = Readable.from([readFileSync(at("fixed.vhd"))]);
    expect(await notesOn(stream)).toEqual([expect.stringContaining("--format vhd")]);
  }
  expect(await notesOn(Readable.from([CONTENT]))).toEqual([]);
});

test("an existing LUKS volume or archive is written over only if the format is stated", async () => {
  const { at } = folderWithDisk();
  for (const [name, refusal] of [
    ["volume.img", "--target-layer luks"],
    ["old.gz", "its name says gzip"],
  ]) {
    writeFileSync(at(name), LUKS_START);
    await expect(convertImage(ramDisk(KiB), at(name), { existing: true })).rejects.toThrow(refusal);
    expectSame(readFileSync(at(name)), LUKS_START);
    await convertImage(ramDisk(KiB), at(name), { existing: true, to: "raw" });
    expectSame(readFileSync(at(name)), Buffer.alloc(4 * KiB));
  }
});

test("a file that is being written is read through layers if it is shared", async () => {
  const { at } = folderWithDisk();
  const writer = await openFile(at("disk.raw"));
  onTestFinished(() => writer.close());
  await convertImage(at("disk.raw"), at("a.img"), { shared: true, layers: ["slice:start=1k,size=4k"] });
  expectSame(readFileSync(at("a.img")), CONTENT.subarray(KiB, 5 * KiB));
});

test("archives are refused with the command that unpacks them, and so are names that promise one", async () => {
  const { folder, at } = folderWithDisk();
  for (const [name, flags] of [
    ["vm.ova", "-cf"],
    ["disk.tar.gz", "-czf"],
  ]) {
    await outputOf("tar", ["-C", folder, flags, at(name), "disk.raw"]);
    await expect(convertImage(at(name), at("a.img"))).rejects.toThrow(`tar -xf ${at(name)}`);
  }
  for (const name of ["a.luks", "a.ova", "a.img.gz"]) {
    await expect(convertImage(at("disk.raw"), at(name))).rejects.toThrow("which convert does not write");
  }
});

testWithQemu.each([
  [{}, "zlib"],
  [{ clusterSize: 512, refcountBits: 1 }, "zlib"],
  [{ clusterSize: 2 * MiB, refcountBits: 2 }, "zlib"],
  [{ clusterSize: 4 * KiB, qcow2Version: 2 }, "zlib"],
  ...(zlib.zstdCompress ? [[{ refcountBits: 64 }, "zstd"]] : []),
])("compressed clusters with %j in %s are QEMU's, and it can go on writing", async (layout, compress) => {
  const { at } = folderWithDisk();
  await convertImage(at("disk.raw"), at("a.qcow2"), { ...layout, compress });
  await qemuImg("compare", at("a.qcow2"), at("disk.raw"));
  expect(JSON.parse(await qemuImg("check", "--output=json", at("a.qcow2")))["compressed-clusters"]).toBeGreaterThan(0);
  await outputOf("qemu-io", ["-c", "write 5M 1M", at("a.qcow2")]);
  expect(await qemuCheck(at("a.qcow2"))).toEqual({ corruptions: 0, leaks: 0 });
});

testWithQemu("raw and VMDK go to a pipe, which ends at a failure and does not skip it", async () => {
  const { at } = folderWithDisk();
  async function piped(options) {
    const pipe = new PassThrough();
    const bytes = buffer(pipe.map((chunk) => Buffer.from(chunk), { highWaterMark: 0 }));
    const error = await convertImage(at("disk.raw"), pipe, options).then(() => undefined, String);
    pipe.end();
    return { error, bytes: await bytes };
  }
  expectSame((await piped({})).bytes, PADDED);
  writeFileSync(at("a.vmdk"), (await piped({ to: "vmdk" })).bytes);
  await convertImage(at("disk.raw"), at("b.vmdk"));
  for (const name of ["a.vmdk", "b.vmdk"]) await qemuImg("compare", at(name), at("disk.raw"));
  const { error, bytes } = await piped({ layers: ["faults:io-error,on=read,offset=5500k,length=512"] });
  expect(error).toMatch(/DiskError/);
  expect(bytes.length).toBeLessThanOrEqual(4 * MiB);
  expect((await piped({ to: "qcow2" })).error).toMatch("only raw and vmdk");
});

testWithQemu(
  "writing into what exists zeroes the holes, keeps what lies beyond, and refuses what is too small",
  async () => {
    const { at } = folderWithDisk();
    const old = Buffer.alloc(10 * MiB, 7);
    writeFileSync(at("old.img"), old);
    await qemuImg("convert", "-O", "qcow2", at("old.img"), at("old.qcow2"));
    for (const name of ["old.img", "old.qcow2"]) await convertImage(at("disk.raw"), at(name), { existing: true });
    expectSame(readFileSync(at("old.img")), Buffer.concat([PADDED, old.subarray(PADDED.length)]));
    await qemuImg("compare", at("old.img"), at("old.qcow2"));
    writeFileSync(at("small.img"), old.subarray(0, MiB));
    await expect(convertImage(at("disk.raw"), at("small.img"), { existing: true })).rejects.toThrow("the source has");
    expectSame(readFileSync(at("small.img")), old.subarray(0, MiB));
    await expect(convertImage(at("old.img"), at("old.img"), { existing: true })).rejects.toThrow("locked");
  },
);

testAsRoot("a block device is written with -n alone, and --force keeps a file's owner", async () => {
  const { at } = folderWithDisk();
  writeFileSync(at("device.img"), Buffer.alloc(10 * MiB, 7));
  const device = await loopDevice(at("device.img"));
  await expect(convertImage(at("disk.raw"), device, { force: true })).rejects.toThrow("-n writes into a device");
  await convertImage(at("disk.raw"), device, { existing: true });
  expectSame(readFileSync(at("device.img")).subarray(0, PADDED.length), PADDED);

  writeFileSync(at("theirs.img"), "");
  chownSync(at("theirs.img"), 1234, 5678);
  await convertImage(at("disk.raw"), at("theirs.img"), { force: true });
  expect(statSync(at("theirs.img"))).toMatchObject({ uid: 1234, gid: 5678, size: PADDED.length });
});

test.each([1, 4096])("a disk with sectors of %i bytes is copied whole", async (sectorSize) => {
  const { at } = folderWithDisk();
  const bytes = CONTENT.subarray(0, sectorSize === 1 ? 70_001 : 20 * 4096);
  const disk = ramDisk(bytes.length, { sectorSize });
  await disk.write(0, bytes);
  const { size } = await convertImage(disk, at("a.img"));
  expect(size).toBe(Math.ceil(bytes.length / 512) * 512);
  expectSame(readFileSync(at("a.img")), Buffer.concat([bytes], size));
});
