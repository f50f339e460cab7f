import { randomBytes } from "node:crypto";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { Readable } from "node:stream";
import { expect } from "vitest";
import { createDisk, openDisk } from "../../../entries/disk.ts";
import { convertImage, resizeImage } from "../../../entries/image.ts";
import { CEPH_PROGRAMS, newKey } from "../../support/ceph-cluster.ts";
import { testWith } from "../../support/peers.ts";
import { COMMAND, guestio, outputOf } from "../../support/run.ts";
import { scratchFile, scratchFolder } from "../../support/scratch.ts";
import { startForTest } from "../../support/serve.ts";
import { cluster, exported, imported, MIB, md5, newImage, newName, openForTest, rbd, test, until } from "./support.ts";

const ours = (...args) => outputOf(process.execPath, [COMMAND, ...args]);
const partialImages = async () => (await rbd("ls")).split("\n").filter((name) => name.endsWith(".partial"));

test("images are made, converted in both directions and resized", async () => {
  const folder = scratchFolder();
  const [raw, qcow2] = [join(folder, "disk.img"), join(folder, "disk.qcow2")];
  const bytes = randomBytes(12 * MIB).fill(0, MIB, 11 * MIB);
  writeFileSync(raw, bytes);
  // In Ceph an extension means nothing.
  const image = `${newName()}.qcow2`;
  expect(await guestio(["image", "convert", raw, `rbd:${image}`])).toMatchObject({ status: 0, stderr: "" });
  expect(md5(await exported(image))).toBe(md5(bytes));
  expect(JSON.parse(await rbd("du", image, "--format=json")).images[0].used_size).toBe(8 * MIB);

  const second = newName();
  expect(await ours("image", "create", `rbd:${second}`, "1M")).toBe(`created rbd:${second}: raw, 1 MiB\n`);
  await expect(resizeImage(`rbd:${second}`, 512)).rejects.toThrow(/--shrink/);
  await resizeImage(`rbd:${second}`, 11 * MIB, { relative: true });
  await convertImage(`rbd:${image}`, qcow2);
  await convertImage(qcow2, `rbd:${second}`, { existing: true });
  expect(md5(await exported(second))).toBe(md5(bytes));

  const inCeph = await imported(readFileSync(qcow2));
  await convertImage(`rbd:${inCeph}`, raw, { format: "qcow2", force: true });
  expect(md5(readFileSync(raw))).toBe(md5(bytes));
});

test("convert replaces an image only when forced, and never one that is in use or has snapshots", async () => {
  const image = await imported(Buffer.alloc(512, 1));
  const bytes = randomBytes(5 * MIB);
  const convert = (options) => convertImage(Readable.from([bytes]), `rbd:${image}`, options);
  await expect(createDisk(`rbd:${image}`, MIB)).rejects.toThrow(/it exists/);
  await expect(convert()).rejects.toThrow(/it exists; image convert --force/);
  const writer = await openForTest(`rbd:${image}`);
  await expect(convert({ force: true })).rejects.toMatchObject({ code: "DISK_LOCKED" });
  await writer.createSnapshot("kept");
  await writer.close();
  await expect(convert({ force: true })).rejects.toThrow(/it has snapshots/);
  await rbd("snap", "rm", `${image}@kept`);

  async function* breaking() {
    yield bytes;
    throw new Error("the source broke");
  }
  await expect(convertImage(Readable.from(breaking()), `rbd:${image}`, { force: true })).rejects.toThrow(/broke/);
  expect(await exported(image)).toEqual(Buffer.alloc(512, 1));
  await convert({ force: true });
  expect(md5(await exported(image))).toBe(md5(bytes));
  expect(await partialImages()).toEqual([]);
});

test("an interrupted convert leaves no image, though its source hangs", async () => {
  const image = newName();
  const convert = startForTest(process.execPath, [COMMAND, "image", "convert", "-", `rbd:${image}`], { stdio: "pipe" });
  convert.child.stdin.on("error", () => {}).write(randomBytes(3 * MIB));
  await until(async () => (await partialImages()).length > 0);
  expect(await convert.stop("SIGINT")).toMatchObject({ signal: "SIGINT" });
  expect((await rbd("ls")).split("\n").filter((name) => `rbd/${name}`.split(".")[0] === image)).toEqual([]);
});

test("a mistake is named", async () => {
  const image = await newImage();
  const keyfile = scratchFile();
  writeFileSync(keyfile, newKey());
  for (const [source, message] of [
    ["rbd/missing", "rbd:rbd/missing: there is no such image"],
    ["missing/image", "rbd:missing/image: there is no such pool"],
    [`${image}@missing`, "there is no such image or snapshot"],
    [`${image}:id=reader`, "client.reader may not write it"],
    [`${image}:id=guest:keyfile=${keyfile}`, "the cluster refuses client.guest"],
    [`${image}:conf=${keyfile}.missing`, `cannot read ${keyfile}.missing`],
    [`${image}:rbd_cash=false`, "Ceph has no option rbd_cash"],
    [`${image}:rbd_cache=true`, "safe only with rbd_cache=false"],
  ]) {
    await expect(openDisk(`rbd:${source}`)).rejects.toThrow(message);
  }
  await expect(createDisk("rbd:rbd/missing/image", MIB)).rejects.toThrow("there is no such namespace");
  await expect(createDisk(`rbd:${image}@new`, MIB)).rejects.toThrow("not a snapshot");
  const { status, stderr } = await guestio(["image", "info", `rbd:${image}:id=guest:keyfile=${keyfile}`]);
  expect([status, stderr.split("\n").length]).toEqual([1, 2]);
});

test("options alone can reach a cluster, over an encrypted connection", async () => {
  const setting = (key) => new RegExp(`^${key} = (.*)$`, "m").exec(readFileSync(cluster.conf, "utf8"))[1];
  const options = `conf=/dev/null:mon_host=${setting("mon_host").replaceAll(":", "\\:")}:keyring=${setting("keyring")}`;
  const image = newName();
  await using disk = await createDisk(`rbd:${image}:${options}:ms_client_mode=secure`, 4096);
  const bytes = randomBytes(4096);
  await disk.write(0, bytes);
  expect(disk.name).toBe(`rbd:${image}`);
  expect(await exported(image)).toEqual(bytes);
});

test("doctor finds librbd", async () => {
  const findings = JSON.parse(await ours("doctor", scratchFolder(), "--json"));
  expect(findings).toContainEqual({ subject: "librbd", works: true, detail: "for rbd: sources" });
});

testWith({ ...CEPH_PROGRAMS, fio: "fio" })("a job with ioengine=rbd writes what fio then verifies", async () => {
  const image = await newImage();
  const job = scratchFile("job.fio");
  const options = `ioengine=rbd clientname=guest pool=rbd rbdname=${image.slice(4)} busy_poll=0 rw=write bs=8k iodepth=8`;
  writeFileSync(job, `[job] ${options} verify=crc32c verify_state_save=0`.replaceAll(" ", "\n"));
  const { jobs } = JSON.parse(await ours("bench", job, "--output-format=json"));
  expect([jobs[0].write.io_bytes, jobs[0].read.io_bytes]).toEqual([4 * MIB, 4 * MIB]);
  expect(await outputOf("fio", ["--verify_only", job])).toMatch(/READ:.*io=4096KiB/);
});
