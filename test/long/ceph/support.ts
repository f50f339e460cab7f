import { createHash } from "node:crypto";
import { readFileSync, writeFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { afterAll, beforeAll, onTestFinished, test as plainTest } from "vitest";
import { openDisk } from "../../../entries/disk.ts";
import { CEPH_PROGRAMS, startCeph } from "../../support/ceph-cluster.ts";
import { testWith } from "../../support/peers.ts";
import { CHECKOUT } from "../../support/run.ts";
import { scratchFile } from "../../support/scratch.ts";
import { printed, startForTest, suspend } from "../../support/serve.ts";

export const MIB = 2 ** 20;
export const test = testWith(CEPH_PROGRAMS);
export let cluster;

if (test === plainTest) {
  beforeAll(async () => {
    cluster = await startCeph();
    // Every client here inherits this, so that none looks for a cluster in the default files or in DNS.
    process.env.CEPH_CONF = cluster.conf;
  }, 300_000);
  afterAll(() => cluster?.stop());
}

export const md5 = (bytes) => createHash("md5").update(bytes).digest("hex");
export const rbd = (...args) => cluster.run("rbd", ...args);

let images = 0;
export const newName = () => `rbd/image${images++}`;

/** Has Ceph's own tool make an image. Objects of 64 KiB make short requests span several. */
export async function newImage(size = "4M", ...flags) {
  const image = newName();
  await rbd("create", image, "--size", size, "--object-size", "64K", ...flags);
  return image;
}

export async function imported(bytes, ...flags) {
  const [image, path] = [newName(), scratchFile()];
  writeFileSync(path, bytes);
  await rbd("import", path, image, ...flags);
  return image;
}

export async function exported(image) {
  const path = scratchFile();
  await rbd("export", image, path);
  return readFileSync(path);
}

export async function openForTest(source, options) {
  const disk = await openDisk(source, options);
  onTestFinished(() => disk.close());
  return disk;
}

export async function contentsOf(disk) {
  const bytes = Buffer.alloc(disk.size, 0xee);
  await disk.read(0, bytes);
  return bytes;
}

export async function until(condition) {
  while (!(await condition())) await sleep(50);
}

/** Stops the OSD, until the result is called or the test ends. */
export async function stall() {
  const resume = () => void cluster.osd.kill("SIGCONT");
  onTestFinished(resume);
  await suspend(cluster.osd);
  return resume;
}

/** Runs a module that has `openDisk`, in another process. */
export function startProgram(text) {
  const path = scratchFile("program.mjs");
  writeFileSync(path, `import { openDisk } from "${CHECKOUT}dist/disk.js";\n${text}`);
  return startForTest(process.execPath, [path]);
}

/** Another process that has written ones to the first sector, and tries twos on SIGUSR2. */
export async function startWriter(source) {
  const writer = startProgram(`
    const disk = await openDisk(${JSON.stringify(source)});
    await disk.write(0, Buffer.alloc(512, 1));
    process.on("SIGUSR2", () => disk.write(0, Buffer.alloc(512, 2)).then(
      () => console.log("result: written"),
      (error) => console.log("result:", error.message),
    ));
    setInterval(() => {}, 1000);
    console.log("ready");`);
  await printed(writer, "stdout", /ready/);
  return writer;
}
