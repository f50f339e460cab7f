import {
  appendFileSync,
  existsSync,
  mkdirSync,
  readdirSync,
  renameSync,
  rmSync,
  statSync,
  writeFileSync,
} from "node:fs";
import { chmod, copyFile } from "node:fs/promises";
import { describeImage } from "@guestio/image";
import { createDisk, openDisk } from "@guestio/source";
import { expect, test } from "vitest";
import { contentOf, expectImage, MIB, site, Writer } from "./support.ts";

const HELD = { rate: 1, detach: true };

/** Takes a copy's instant, lets the guest overwrite the disk before anything is copied, and then lets the copy race it. */
async function copyUnderLoad(service, writer, kind, options) {
  const from = writer.time;
  await service[kind]({ ...options, ...HELD });
  const to = writer.time;
  await writer.progress();
  await service.limit({ rate: "off" });
  const status = await service.wait();
  expect(status).toMatchObject({ state: "done", error: undefined });
  return { from, to, status };
}

test.each(["disk.qcow2", "disk.img"])(
  "on %s, each copy is the disk at its instant while writes go on",
  async (name) => {
    const { at, first, serve } = await site(name, 4 * MIB);
    await chmod(at(name), 0o600);
    const { service, client } = await serve();
    const writer = new Writer(first).start(client);
    const copies = {};
    for (const [kind, file, options] of [
      ["backup", "full.img"],
      ["snapshot", "snap.qcow2"],
      ["backup", "one.qcow2", { since: at("full.img") }],
      ["move", "moved.qcow2"],
      ["backup", "two.qcow2", { since: at("one.qcow2") }],
      ["move", "again.vhdx"],
      ["backup", "since-full.qcow2", { since: at("full.img") }],
      ["backup", "small.qcow2", { compress: "zlib" }],
    ]) {
      await writer.progress();
      copies[file] = await copyUnderLoad(service, writer, kind, { file: at(file), ...options });
      if (file === "one.qcow2") await service.resize({ size: "+1M" });
    }
    await writer.stop();
    await service.close();
    for (const [file, { from, to, status }] of Object.entries(copies)) {
      expect(statSync(at(file)).mode & 0o077).toBe(0);
      if (status.kind !== "move") writer.expectInstant(await contentOf(at(file)), from, to);
    }
    writer.expectLatest(await contentOf(at("again.vhdx")));
    expect((await describeImage(at("two.qcow2"))).backingFile).toBe("one.qcow2");
    expect(readdirSync(at(".")).filter((file) => /partial|snapshotting/.test(file))).toEqual([]);
  },
);

test("a snapshot of a qcow2 copies nothing, and is at once the base of clones", async () => {
  const { at, first, serve } = await site();
  await chmod(at("disk.qcow2"), 0o640);
  const { service, client } = await serve();
  const expected = Buffer.from(first);
  for (const [index, name] of ["a.qcow2", "b.qcow2"].entries()) {
    expect(await service.snapshot({ file: at(name) })).toMatchObject({ method: "backing", bytesCopied: 0 });
    await client.write(512, Buffer.alloc(512, index + 1));
    await (await createDisk(at(`clone-${name}`), undefined, { backing: name })).close();
    await expectImage(at(`clone-${name}`), expected);
    await expect(openDisk(at(name))).rejects.toThrow(/locked|permission denied/);
    expected.fill(index + 1, 512, 1024);
  }
  await service.close();
  await expectImage(at("disk.qcow2"), expected, { trustBacking: false });
  expect([statSync(at("disk.qcow2")).mode & 0o777, statSync(at("a.qcow2")).mode & 0o777]).toEqual([0o640, 0o440]);
});

test("a snapshot that a restart could not follow is a standalone copy", async () => {
  const { at, first, serve } = await site();
  const elsewhere = await site();
  const { service } = await serve();
  const { method } = await service.snapshot({ file: elsewhere.at("snap.qcow2") });
  expect(["copy", "reflink"]).toContain(method);
  await service.close();
  expect((await describeImage(at("disk.qcow2"))).backingFile).toBeUndefined();
  await expectImage(elsewhere.at("snap.qcow2"), first);
});

test("an incremental backup holds only what changed, across a clean restart and on a disk of 1 TiB", async () => {
  const { at, serve } = await site();
  await (await createDisk(at("huge.qcow2"), 2 ** 40)).close();
  const before = await serve({ source: at("huge.qcow2") });
  await before.client.write(0, Buffer.alloc(MIB, 1));
  await before.service.backup({ file: at("full.qcow2") });
  await before.client.write(2 ** 39, Buffer.alloc(512, 2));
  await before.client.writeZeroes(0, 65536);
  await before.service.close();
  const { service } = await serve({ source: at("huge.qcow2") });
  const status = await service.backup({ file: at("next.qcow2"), since: at("full.qcow2") });
  expect(status).toMatchObject({ method: "incremental", total: 2 * 65536 });
  await using copy = await openDisk(at("next.qcow2"), { readOnly: true });
  const seen = [];
  for (const offset of [0, 65536, 2 ** 39]) {
    const sector = Buffer.alloc(512);
    await copy.read(offset, sector);
    seen.push(sector[0]);
  }
  expect(seen).toEqual([0, 1, 2]);
});

test("an incremental backup is refused if the one before is not what it was", async () => {
  const { at, serve } = await site("disk.img");
  const { service } = await serve();
  const refused = async (from, since, problem) => {
    const attempt = from.backup({ file: at("refused.qcow2"), since: at(since) });
    await expect(attempt).rejects.toMatchObject({
      code: "SERVICE_CHANGES_UNKNOWN",
      message: expect.stringMatching(problem),
    });
    expect(existsSync(at("refused.qcow2"))).toBe(false);
  };
  await service.backup({ file: at("full.img") });
  await service.backup({ file: at("one.qcow2"), since: at("full.img") });
  await refused(service, "missing.img", /no such file/);
  await copyFile(at("full.img"), at("copy.img"));
  await refused(service, "copy.img", /changed or copied/);
  renameSync(at("one.qcow2"), at("renamed.qcow2"));
  await service.backup({ file: at("two.qcow2"), since: at("renamed.qcow2") });
  appendFileSync(at("full.img"), Buffer.alloc(512));
  await refused(service, "full.img", /changed or copied/);
  await refused(service, "two.qcow2", /backing files has been changed/);
  await service.backup({ file: at("new.img") });
  await service.close();
  await refused((await serve()).service, "new.img", /since this server opened it/);
});

test("the latest full backup stays a base for others, however many follow", async () => {
  const { at, serve } = await site("disk.qcow2", MIB);
  const { service } = await serve();
  await service.backup({ file: at("0.qcow2") });
  for (let day = 1; day <= 9; day++) await service.backup({ file: at(`${day}.qcow2`), since: at("0.qcow2") });
  await expect(service.backup({ file: at("x.qcow2"), since: at("2.qcow2") })).rejects.toThrow("latest backups");
  await service.backup({ file: at("x.qcow2"), since: at("3.qcow2") });
});

test.each(["backup", "move"])("a cancelled %s leaves nothing, and the disk and its history carry on", async (kind) => {
  const { at, first, serve } = await site();
  const { service, client } = await serve();
  await service.backup({ file: at("full.qcow2") });
  const names = readdirSync(at("."));
  const writer = new Writer(first).start(client);
  await service[kind]({ file: at("copy.qcow2"), ...HELD });
  await writer.progress();
  await expect(service.snapshot({ file: at("other.qcow2") })).rejects.toMatchObject({ code: "SERVICE_BUSY" });
  expect(await service.cancel()).toMatchObject({ state: "cancelled", kind });
  expect(readdirSync(at("."))).toEqual(names);
  await writer.progress();
  await writer.stop();
  await service.backup({ file: at("next.qcow2"), since: at("full.qcow2") });
  writer.expectLatest(await contentOf(at("next.qcow2")));
});

test.each([
  ["backup", "no-space,after=1"],
  ["move", "no-space,after=1"],
  ["move", "io-error,on=flush"],
  ["backup", "hang,on=write"],
  ["move", "hang,on=write"],
])("a %s to a target with the fault %s neither fails nor stalls the guest", async (kind, rule) => {
  const { at, first, serve } = await site();
  const { service, client } = await serve();
  const { exports } = await service.add({ name: "target", source: "ram:8M", nbd: at("target.sock") });
  await service.fault({ disk: "target", rule });
  const writer = new Writer(first).start(client);
  await service[kind]({ disk: "vm", file: exports[0].address, existing: true, detach: true });
  await writer.progress(100);
  const ended = rule.startsWith("hang") ? service.cancel({ disk: "vm" }) : service.wait({ disk: "vm" });
  expect((await ended).state).toBe(rule.startsWith("hang") ? "cancelled" : "failed");
  await service.fault({ disk: "target", rule: "clear" });
  await writer.progress();
  await writer.stop();
  await service.close();
  expect(existsSync(at("disk.qcow2.moved"))).toBe(false);
  writer.expectLatest(await contentOf(at("disk.qcow2")));
});

test("copies of an encrypted disk stay encrypted, and hold what a volatile cache had", async () => {
  const { at, serve } = await site("disk.qcow2", MIB);
  writeFileSync(at("key"), Buffer.from(Array.from({ length: 64 }, (_, index) => index)));
  const layers = [`crypt:key-file=${at("key")}`];
  const { service, client } = await serve({ layers: [...layers, "volatile"] });
  const secret = Buffer.alloc(MIB, "secret");
  await client.write(0, secret);
  await service.backup({ file: at("backup.img") });
  await service.move({ file: at("moved.img") });
  await service.powerCut();
  expect(await service.resize({ size: "2M" })).toMatchObject({ size: 2 * MIB });
  await service.close();
  for (const name of ["backup.img", "moved.img"]) {
    expect((await contentOf(at(name))).includes("secret")).toBe(false);
    expect((await contentOf(at(name), { layers })).subarray(0, MIB).equals(secret)).toBe(true);
  }
});

test("an encrypted disk grows without a write to its new space", async () => {
  const { at, serve } = await site("disk.qcow2", MIB);
  writeFileSync(at("key"), Buffer.from(Array.from({ length: 64 }, (_, index) => index)));
  const { service } = await serve({ layers: [`crypt:key-file=${at("key")}`] });
  expect(await service.resize({ size: "256M" })).toMatchObject({ size: 256 * MIB });
  expect(statSync(at("disk.qcow2")).size).toBeLessThan(4 * MIB);
});

test("the same settings find the disk after each move, also once the old files are gone, and back at home", async () => {
  const { at, first, serve } = await site("disk.img", MIB);
  mkdirSync(at("between"));
  const expected = Buffer.from(first);
  let left = at("disk.img");
  for (const [index, name] of ["between/b.qcow2", "c.vhd", "disk.img", "d.img", "e.img", undefined].entries()) {
    const { service, client } = await serve();
    const seen = Buffer.alloc(MIB);
    await client.read(0, seen);
    expect(seen.equals(expected)).toBe(true);
    if (name === undefined) break;
    await service.move({ file: at(name) });
    await client.write(
      512 * index,
      expected
        .fill(index + 1, 512 * index, 512 * (index + 1))
        .subarray(512 * index)
        .subarray(0, 512),
    );
    await service.close();
    rmSync(left.includes("between") ? at("between") : left, { recursive: true });
    left = at(name);
  }
});

test("a start refuses, and says where the disk is, if it cannot be sure of a move", async () => {
  const { at, serve } = await site("disk.img", MIB);
  const { service } = await serve();
  await service.move({ file: at("new.img") });
  await service.close();
  const refused = (problem) =>
    expect(serve()).rejects.toMatchObject({ code: "SERVICE_DISK_MOVED", message: expect.stringContaining(problem) });
  renameSync(at("new.img"), at("away.img"));
  await refused(`moved to ${at("new.img")}, which is not there`);
  renameSync(at("away.img"), at("new.img"));
  await copyFile(at("disk.img"), at("other.img"));
  renameSync(at("other.img"), at("disk.img"));
  await refused(`another file has its name now; serve ${at("new.img")}`);
  writeFileSync(at("disk.img.moved"), '{"version":2}');
  await refused("cannot read it");
});

test("no copy takes the name from which another disk was moved, or a restart would serve it as that disk", async () => {
  const { at, serve } = await site("disk.img", MIB);
  const { service } = await serve();
  await service.move({ file: at("new.img") });
  rmSync(at("disk.img"));
  await (await createDisk(at("other.img"), MIB)).close();
  await service.add({ name: "other", source: at("other.img"), nbd: at("other.sock") });
  for (const kind of ["move", "backup", "snapshot"]) {
    await expect(service[kind]({ disk: "other", file: at("disk.img") })).rejects.toThrow("disk.img.moved");
  }
  expect([existsSync(at("disk.img")), existsSync(at("disk.img.moved"))]).toEqual([false, true]);
});

test("a disk goes back to its first name only in the format that a restart expects there", async () => {
  const { at, serve } = await site("disk.img", MIB);
  const { service } = await serve({ format: "raw" });
  await service.move({ file: at("new.qcow2") });
  rmSync(at("disk.img"));
  await expect(service.move({ file: at("disk.img"), to: "qcow2" })).rejects.toThrow("a restart would open it as raw");
});

test("a disk keeps its sector size in a VHDX, and is not moved to where a restart would find another", async () => {
  const { at, serve } = await site("small.img", MIB);
  await (await createDisk(at("large.vhdx"), MIB, { sectorSize: 4096 })).close();
  const small = await serve();
  await expect(small.service.move({ file: at("large.vhdx"), existing: true })).rejects.toThrow("sectors of 4096");
  await small.service.close();
  const { service } = await serve({ source: at("large.vhdx") });
  await expect(service.move({ file: at("new.qcow2") })).rejects.toThrow("sectors of 512");
  await service.backup({ file: at("backup.vhdx") });
  await service.move({ file: at("new.vhdx") });
  await service.close();
  for (const name of ["backup.vhdx", "new.vhdx"]) expect((await describeImage(at(name))).sectorSize).toBe(4096);
  expect(readdirSync(at(".")).filter((name) => name.includes("qcow2"))).toEqual([]);
});

test("a source that cannot be made is not taken for a file's name", async () => {
  const { service } = await (await site("disk.img", MIB)).serve();
  await expect(service.backup({ file: "ram:1M" })).rejects.toThrow("only a file");
});

test.each(["snapshot", "backup", "move"])("a %s can be cancelled while the disk's flush hangs", async (kind) => {
  const { at, serve } = await site("disk.qcow2", MIB);
  const { service } = await serve({ layers: ["faults:hang,on=flush"] });
  const names = readdirSync(at("."));
  const refused = expect(service[kind]({ file: at("copy.qcow2") })).rejects.toMatchObject({
    code: "SERVICE_CANCELLED",
  });
  await expect.poll(() => readdirSync(at(".")).some((name) => name.endsWith(".partial"))).toBe(true);
  await service.cancel();
  await refused;
  expect(readdirSync(at("."))).toEqual(names);
});

test("a disk with an overlay moves only with a record of its own, and its base stays as it was", async () => {
  const { at, first, serve } = await site("base.qcow2", MIB);
  const layers = [`overlay:file=${at("changes")}`];
  const plain = await serve({ layers });
  await expect(plain.service.move({ file: at("new.img") })).rejects.toThrow("--move-record");
  await plain.service.close();
  const settings = { layers, moveRecord: at("record") };
  const { service, client } = await serve(settings);
  await client.write(0, Buffer.alloc(512, 1));
  await service.move({ file: at("new.img") });
  await client.write(512, Buffer.alloc(512, 2));
  await service.close();
  const seen = Buffer.alloc(1024);
  await (await serve(settings)).client.read(0, seen);
  expect([seen[0], seen[512], existsSync(at("base.qcow2.moved"))]).toEqual([1, 2, false]);
  await expectImage(at("base.qcow2"), first);
});

test.each([
  ["backup", { file: "disk.qcow2" }, /exists, and is never replaced/],
  ["snapshot", { file: "disk.qcow2" }, /exists, and is never replaced/],
  ["move", { file: "nowhere/new.img" }, /no such file or directory/],
  ["move", { file: "new.vmdk" }, /cannot write a vmdk/],
  ["backup", { file: "new.img", since: "/old.img" }, /is a qcow2 image/],
  ["backup", { file: "new.qcow2", since: "s3://backups/old.qcow2" }, /is a local file/],
  ["backup", { file: "missing.img", existing: true }, /no such file/],
  ["backup", { file: "new.img.gz" }, /its name says gzip/],
  ["backup", { file: "new.img", rate: "fast" }, /not a size/],
  ["backup", { file: "new.img", sinc: "x" }, /did you mean "since"/],
  ["backup", { file: "new.img", disk: "vn" }, /did you mean "vm"/],
])("%s refuses %j at once, even when detached", async (kind, options, problem) => {
  const { at, serve } = await site("disk.qcow2", MIB);
  const { service } = await serve();
  await expect(service[kind]({ ...options, file: at(options.file), detach: true })).rejects.toThrow(problem);
  expect(readdirSync(at(".")).sort()).toEqual(["disk.qcow2", "nbd.sock"]);
});
