// Opens the formats that came after 0.1.0. The version that brought each wrote its file, which is never made again.
// The states of virtio-blk, the transports and NVMe are kept beside the tests of those packages.
import { deepStrictEqual } from "node:assert";
import { linkSync, readdirSync, readFileSync, realpathSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { gunzipSync } from "node:zlib";
import { expect, test } from "vitest";
import { openCrashState, readWriteLog } from "../../entries/crash.ts";
import { cache, createDisk, fileOverlay, openDisk } from "../../entries/disk.ts";
import { ScsiCdrom, ScsiTarget } from "../../entries/scsi.ts";
import { VirtioScsiDevice } from "../../entries/virtio.ts";
import { driverOf, pattern, ranged, testDisk } from "../../packages/scsi/test/support.ts";
import { guestio } from "../support/run.ts";
import { scratchFile, scratchFolder } from "../support/scratch.ts";

const stored = (name) => readFileSync(new URL(`after-0.1.0/${name}`, import.meta.url));

function unpacked(name) {
  const path = scratchFile();
  writeFileSync(path, gunzipSync(stored(`${name}.gz`)));
  return path;
}

async function diskOf(size, byte) {
  const disk = await openDisk(`ram:${size}`);
  await disk.write(0, Buffer.alloc(size, byte));
  return disk;
}

async function contentsOf(disk) {
  const bytes = Buffer.alloc(disk.size);
  await disk.read(0, bytes);
  return bytes;
}

/** Puts a note of the server's, whose paths are in /srv, into a new folder. */
function folderWith(note, name) {
  const folder = realpathSync(scratchFolder());
  writeFileSync(join(folder, name), stored(note).toString().replaceAll("/srv", folder));
  return folder;
}

async function serveOnce(cwd, source) {
  const { status, stderr } = await guestio(["serve", source, "--nbd", "./socket", "--run", "true"], { cwd });
  expect(status, stderr).toBe(0);
}

test("an overlay that grew and was killed has its size, and the changes that only its journal knows", async () => {
  const path = unpacked("overlay-grown-and-killed");
  const expected = Buffer.alloc(2 ** 17).fill(1, 0, 2 ** 16);
  expected.fill(2, 512, 1536).fill(3, 69632, 70144).fill(4, 8192, 9216).fill(0, 16384, 20480);
  for (const offset of [4096, 2 ** 16]) {
    await using disk = await fileOverlay(await diskOf(2 ** 16, 1), { path });
    deepStrictEqual(await contentsOf(disk), expected);
    await disk.write(offset, Buffer.alloc(512, 5));
    expected.fill(5, offset, offset + 512);
  }
});

test("a cache serves the two blocks that it holds, and fetches the others", async () => {
  await using disk = await cache(await diskOf(16384, 9), { path: unpacked("cache"), version: "one", blockSize: 4096 });
  deepStrictEqual(await contentsOf(disk), Buffer.alloc(16384, 9).fill(1, 0, 4096).fill(2, 8192, 12288));
});

test("a write log has each kind of entry, and its flush does not cover the write that overtook it", async () => {
  const path = unpacked("write-log");
  expect((await readWriteLog(path)).entries).toMatchObject([
    { kind: "write", offset: 0, length: 1024 },
    { kind: "flush" },
    { kind: "write", offset: 1024, length: 512 },
    { kind: "mark", text: "committed" },
    { kind: "zeroes", offset: 2048, length: 512, fua: true },
    { kind: "discard", offset: 3072, length: 1024 },
  ]);
  await using base = await diskOf(4096, 1);
  await using early = await openCrashState(base, path, "3:0");
  deepStrictEqual(await contentsOf(early), Buffer.alloc(4096, 1).fill(3, 1024, 1536));
  await using late = await openCrashState(base, path, "5:2");
  deepStrictEqual(await contentsOf(late), Buffer.alloc(4096, 1).fill(2, 0, 1024).fill(0, 2048, 2560));
});

test("a server finishes the move that a record describes", async () => {
  const folder = folderWith("move-record", "old.img.moved");
  writeFileSync(join(folder, "new.img.0123abcd.partial"), Buffer.alloc(4096, 1));
  await serveOnce(folder, "old.img");
  expect(readdirSync(folder).sort()).toEqual(["new.img", "old.img.moved"]);
});

test("a server undoes the half of a snapshot that a note describes", async () => {
  const folder = folderWith("snapshot-intent", "disk.qcow2.snapshotting");
  await (await createDisk(join(folder, "disk.qcow2"), 2 ** 20)).close();
  linkSync(join(folder, "disk.qcow2"), join(folder, "snapshot.qcow2"));
  writeFileSync(join(folder, "disk.qcow2.0123abcd.partial"), "");
  await serveOnce(folder, "disk.qcow2");
  expect(readdirSync(folder)).toEqual(["disk.qcow2"]);
});

test("a snapshot's intent of a later version is refused and kept", async () => {
  const folder = scratchFolder();
  await (await createDisk(join(folder, "disk.qcow2"), 2 ** 20)).close();
  writeFileSync(join(folder, "disk.qcow2.snapshotting"), '{"version":2}');
  await expect(serveOnce(folder, "disk.qcow2")).rejects.toThrow("this version cannot read it");
  expect(readdirSync(folder)).toEqual(["disk.qcow2", "disk.qcow2.snapshotting"]);
});

test("a virtio-scsi host comes back with its disk's cache on and its CD-ROM's tray locked", async () => {
  const disk = testDisk({ size: 2 ** 16, serial: "one" });
  const cdrom = driverOf(new ScsiCdrom(await openDisk("ram:4k")));
  new VirtioScsiDevice(new ScsiTarget([disk.unit, cdrom.unit])).restore(JSON.parse(stored("virtio-scsi-state")));
  expect([await disk.send(ranged(0x2a, 0, 1), pattern(512)), disk.take()]).toEqual(["good", ["write"]]);
  expect(await cdrom.send("1b 00 0000 02 00")).toBe("5/53/02");
});
