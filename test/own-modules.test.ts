// A user's own layer and source, in each command that opens a disk.
import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { openDisk } from "../entries/disk.ts";
import { CHECKOUT, guestio } from "./support/run.ts";
import { scratchFolder } from "./support/scratch.ts";
import { guestioServe, printed } from "./support/serve.ts";

const COUNT = /^```js\n(import[^`]*Save this as count\.js.*?)^```$/ms.exec(
  readFileSync(`${CHECKOUT}docs/backends.md`, "utf8"),
)[1];

const FILES = {
  "package.json": "{}",
  "disk.img": Buffer.alloc(2 ** 16, 7),
  "count.mjs": COUNT,
  "count.ts": COUNT.replace("count(inner,", "count(inner: Disk,"),
  "cached.mjs": `import { openDisk } from "guestio/disk";
    export default (_, { size }) => openDisk("ram:" + size, { layers: ["volatile"] });`,
  "watch.ts": `import type { Disk } from "guestio/disk";
    export default (inner: Disk, { word }: { word: string }) => {
      process.on("exit", () => console.error(word, inner.counters.bytesRead));
      return inner;
    };`,
  "watched.mjs": `import { openDisk } from "guestio/disk";
    export default async () => {
      const disk = await openDisk("disk.img");
      process.on("exit", () => console.error("seen", disk.counters.bytesRead));
      return disk;
    };`,
};

function project(packages = ["tsx"]) {
  const cwd = scratchFolder();
  for (const [name, content] of Object.entries(FILES)) writeFileSync(join(cwd, name), content);
  mkdirSync(join(cwd, "node_modules"));
  symlinkSync(CHECKOUT, join(cwd, "node_modules/guestio"));
  for (const name of packages) symlinkSync(join(CHECKOUT, "node_modules", name), join(cwd, "node_modules", name));
  return cwd;
}

test("serve takes both, and cuts the power of a layer inside the source", async () => {
  const args = ["module:cached.mjs,size=8k", "--layer", "module:count.mjs,kind=write", "--nbd", "0", "--stats"];
  const server = await guestioServe(args, { cwd: project() });
  const disk = await openDisk(server.address);
  expect(disk.size).toBe(8192);
  await disk.write(0, Buffer.alloc(512));
  await disk.close();
  server.child.kill("SIGUSR2");
  await printed(server, "stderr", /the power was cut/);
  expect(await server.stop()).toMatchObject({ status: 0, stderr: expect.stringContaining("1 of kind write") });
});

test("bench takes a layer in TypeScript, although the project is not of type module", async () => {
  const args = "bench --name=t --filename=null:64k --rw=read --bs=4k --layer module:count.ts,kind=read";
  const result = await guestio(args.split(" "), { cwd: project() });
  expect(result).toMatchObject({ status: 0, stderr: expect.stringContaining("16 of kind read") });
});

test.each(["--filename=disk.img --layer module:watch.ts,word=seen", "--disk module:watched.mjs --rounds=1"])(
  "bench %s runs all jobs on the module's disk, even if that is a plain file",
  async (source) => {
    const args = `bench --name=t --rw=read --bs=32k --numjobs=2 ${source}`;
    const { status, stderr } = await guestio(args.split(" "), { cwd: project() });
    expect(status, stderr).toBe(0);
    expect(stderr).toContain("seen 131072");
  },
);

test("image convert reads through a layer", async () => {
  const cwd = project();
  const result = await guestio("image convert disk.img copy.img --layer module:count.mjs,kind=read".split(" "), {
    cwd,
  });
  expect(result).toMatchObject({ status: 0, stderr: expect.stringMatching(/[1-9]\d* of kind read/) });
  expect(readFileSync(join(cwd, "copy.img")).equals(FILES["disk.img"])).toBe(true);
});

test("fuzz takes a target in TypeScript, with the generators of the command's own guestio", async () => {
  const cwd = project(["tsx", "fast-check"]);
  const target = `import fc from "fast-check";
    import { hostileRings, type RingDescription } from "guestio/testing";
    export default fc.property(hostileRings(), (ring: RingDescription) => !ring.isPacked);`;
  writeFileSync(join(cwd, "target.ts"), target);
  const { status, stdout, stderr } = await guestio(["fuzz", "target.ts", "--workers", "1", "--seed", "1"], { cwd });
  expect(stdout, stderr).toMatch(/^target.ts failed.*isPacked: true/s);
  expect(status).toBe(1);
});

test("TypeScript without tsx loads where Node can do that, and is otherwise refused in one line", async () => {
  const env = { ...process.env, NODE_PATH: "" };
  const cwd = project([]);
  writeFileSync(join(cwd, "package.json"), '{ "type": "module" }');
  const { status, stderr } = await guestio(["image", "info", "ram:1M", "--layer", "module:count.ts"], { cwd, env });
  if (process.features.typescript) expect(status, stderr).toBe(0);
  else expect(stderr).toMatch(/^guestio: .*needs tsx to load TypeScript: npm install --save-dev tsx\n$/);
});
