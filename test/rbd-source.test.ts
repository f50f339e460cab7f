// What the source rbd: does before it needs a cluster. With no librbd to load, nothing here can look for one.
import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { guestio } from "./support/run.ts";
import { scratchFolder } from "./support/scratch.ts";

const withoutLibrbd = (args, cwd = scratchFolder()) =>
  guestio(args, { cwd, env: { ...process.env, GUESTIO_LIBRBD: join(cwd, "missing.so") } });

test("without librbd, the error and doctor name the package", async () => {
  const { status, stderr } = await withoutLibrbd(["image", "info", "rbd:pool/image"]);
  expect([status, stderr]).toEqual([1, expect.stringMatching(/^guestio: rbd:pool\/image: .*package librbd1.*\n$/)]);
  expect(await withoutLibrbd(["doctor"])).toMatchObject({
    status: 0,
    stdout: expect.stringMatching(/^no +librbd .*package librbd1/m),
  });
});

test("a file of that name still opens as a file", async () => {
  const cwd = scratchFolder();
  mkdirSync(join(cwd, "rbd:pool"));
  writeFileSync(join(cwd, "rbd:pool/image"), Buffer.alloc(4096));
  const { stdout } = await withoutLibrbd(["image", "info", "rbd:pool/image", "--json"], cwd);
  expect(JSON.parse(stdout)).toMatchObject({ fileSize: 4096 });
});

const SECRET = "rbd:pool/image:key=swordfish";

test.each([
  [["serve", SECRET, "--nbd", "disk.sock"], /keyfile=FILE/],
  [["image", "convert", "ram:1M", SECRET], /keyfile=FILE/],
  [["bench", "--name=a", `--filename=${SECRET}`], /keyfile=FILE/],
  [["bench", "--name=a", "--disk", SECRET], /keyfile=FILE/],
  [["bench", "--name=a", "--ioengine=rbd", "--pool=pool"], /needs pool and rbdname/],
  [["image", "check", SECRET], /keyfile=FILE/],
  [["image", "create", "-b", SECRET, "top.qcow2"], /keyfile=FILE/],
  [["image", "create", "-f", "qcow2", "rbd:pool/image", "1M"], /is made raw/],
])("%j is refused", async (args, message) => {
  const { status, stdout, stderr } = await withoutLibrbd(args);
  expect([status, stderr]).toEqual([2, expect.stringMatching(message)]);
  expect(stdout + stderr).not.toContain("swordfish");
});
