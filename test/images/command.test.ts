import { chmodSync, mkdirSync, readdirSync, readFileSync, statSync, truncateSync, writeFileSync } from "node:fs";
import { expect, test, vi } from "vitest";
import {
  expectSame,
  GiB,
  KiB,
  MiB,
  pattern,
  qemuCheck,
  qemuImg,
  qemuIo,
  testWithQemu,
} from "../../packages/formats/test/support.ts";
import { COMMAND, start } from "../support/run.ts";
import { inScratch } from "./support.ts";

testWithQemu("create and info agree with qemu-img", async () => {
  const { succeeds, at } = inScratch();
  await succeeds("create base.qcow2 1.5G --cluster-size 8k --refcount-bits 4");
  expect((await succeeds("create clone.qcow2 --backing base.qcow2")).stdout).toBe(
    "created clone.qcow2: qcow2, 1.5 GiB\n",
  );
  expect(JSON.parse(await qemuImg("info", "--output=json", "--backing-chain", at("clone.qcow2")))).toMatchObject([
    { "virtual-size": 1.5 * GiB, "backing-filename": "base.qcow2", "backing-filename-format": "qcow2" },
    { "cluster-size": 8 * KiB, "format-specific": { data: { "refcount-bits": 4 } } },
  ]);
  const info = JSON.parse((await succeeds("info clone.qcow2 --json")).stdout);
  expect(info).toMatchObject({ format: "qcow2", size: 1.5 * GiB, clusterSize: 64 * KiB, backingFile: "base.qcow2" });
  await qemuImg("create", "-f", "qcow2", "-u", "-b", "gone\x1b[2J", "-F", "raw", at("cloud.img"), "1M");
  const { stdout, stderr } = await succeeds("info cloud.img");
  expect(stdout).toMatch(/format: +qcow2\n.*backing file: +gone\\u001b\[2J\n/s);
  expect(stderr).toContain("--format qcow2");
});

test("a backing path may be given from either folder, unless that is ambiguous", async () => {
  const { image, succeeds, at } = inScratch();
  mkdirSync(at("vm"));
  writeFileSync(at("base.img"), pattern(512));
  expect((await succeeds("create vm/a.qcow2 --backing base.img")).stderr).toContain("--trust-backing");
  expect(await image("convert vm/a.qcow2 a.img")).toMatchObject({ status: 1 });
  await succeeds("convert vm/a.qcow2 a.img --trust-backing");
  expectSame(readFileSync(at("a.img")), pattern(512));
  writeFileSync(at("vm/base.img"), pattern(512));
  expect(await image("create vm/b.qcow2 --backing base.img")).toMatchObject({
    status: 2,
    stderr: expect.stringContaining("could be"),
  });
});

testWithQemu("convert keeps the data and the holes through every format", async () => {
  const { succeeds, at } = inScratch();
  await qemuImg("create", "-f", "raw", at("0.img"), 5 * GiB + 512);
  const writes = [
    "write -P 1 512 3M",
    "write -P 0 8M 16M",
    "write -P 2 9M 1k",
    "write -P 3 4095M 2M",
    "write -P 4 5G 512",
  ];
  await qemuIo(at("0.img"), writes, "raw");
  let source = "0.img";
  for (const [target, flags] of [
    ["1.qcow2", ""],
    ["2.vhd", " --no-flush"],
    ["3.vhd", " --vhd-type fixed"],
    ["4.img", ""],
  ]) {
    await succeeds(`convert ${source} ${target}${flags}`);
    expect(statSync(at(target)).blocks * 512).toBeLessThan(6 * MiB);
    source = target;
  }
  await qemuImg("compare", at("0.img"), at("1.qcow2"));
  await qemuImg("compare", at("0.img"), at("4.img"));
  expect(await qemuCheck(at("1.qcow2"))).toEqual({ corruptions: 0, leaks: 0 });
  expect([statSync(at("3.vhd")).size, statSync(at("4.img")).size]).toEqual([5 * GiB + 1024, 5 * GiB + 512]);
});

test("convert replaces a file only with --force, and never one that it reads", async () => {
  const { cwd, image, succeeds, at } = inScratch();
  writeFileSync(at("base.img"), pattern(MiB));
  writeFileSync(at("old.img"), "precious");
  chmodSync(at("old.img"), 0o600);
  await succeeds("create top.qcow2 --backing base.img");
  expect(await image("convert top.qcow2 old.img")).toMatchObject({
    status: 1,
    stderr: expect.stringContaining("--force"),
  });
  expect(readFileSync(at("old.img"), "utf8")).toBe("precious");
  expect(await image("convert top.qcow2 base.img --force")).toMatchObject({
    status: 1,
    stderr: expect.stringContaining("locked"),
  });
  await succeeds("convert top.qcow2 old.img --force --layer slice:start=512,size=1k");
  expectSame(readFileSync(at("old.img")), pattern(MiB).subarray(512, 1536));
  expect(statSync(at("old.img")).mode & 0o777).toBe(0o600);
  expect(readdirSync(cwd).sort()).toEqual(["base.img", "old.img", "top.qcow2"]);
});

test("a conversion that fails or is interrupted leaves the folder as it was", async () => {
  const { cwd, image, at } = inScratch();
  writeFileSync(at("source.img"), pattern(6 * MiB));
  writeFileSync(at("old.qcow2"), "precious");
  const expectUnchanged = () => {
    expect(readdirSync(cwd).sort()).toEqual(["old.qcow2", "source.img"]);
    expect(readFileSync(at("old.qcow2"), "utf8")).toBe("precious");
  };
  expect(await image("convert source.img old.qcow2 --force --layer faults:io-error,on=read,after=2")).toMatchObject({
    status: 1,
  });
  expectUnchanged();

  const args = [COMMAND, "image", "convert", "source.img", "new.qcow2", "--layer", "faults:hang,on=read,after=1"];
  const { child, output, exited } = start(process.execPath, args, { cwd });
  await vi.waitFor(() => expect(output.stderr).toMatch(/^33% +2 MiB of 6 MiB/), { timeout: 60_000 });
  expect(readdirSync(cwd)).not.toContain("new.qcow2");
  child.kill("SIGINT");
  expect(await exited).toMatchObject({ signal: "SIGINT" });
  expectUnchanged();
});

testWithQemu("check tells a sound image from a damaged one", async () => {
  const { image, succeeds, at } = inScratch();
  await qemuImg("create", "-f", "qcow2", at("a.qcow2"), "1M");
  await qemuIo(at("a.qcow2"), ["write 0 1M"]);
  expect((await succeeds("check a.qcow2")).stdout).toBe("a.qcow2: no errors\n");
  truncateSync(at("a.qcow2"), statSync(at("a.qcow2")).size - 128 * KiB);
  const { status, stdout } = await image("check a.qcow2 --json");
  expect({ status, ...JSON.parse(stdout) }).toMatchObject({ status: 1, format: "qcow2", errorCount: 2 });
});

test.for([
  ["create a.qcow2", 2, /needs a size/],
  ["create a.qcow2 big", 2, /not a size/],
  ["create a.img 1M --format qcow2", 2, /--to qcow2/],
  ["convert ram:1M a.img --to qed", 2, /raw, qcow2, vhd/],
  ["convert ram:1M missing/a.img", 1, /missing\/a.img: cannot create/],
  ["convert ram:1M . --force", 1, /not a regular file/],
  ["info missing.qcow2", 1, /ENOENT/],
])("image %s fails in one line", async ([line, status, message]) => {
  const { cwd, image } = inScratch();
  const result = await image(line);
  expect(result).toMatchObject({ status, stdout: "", stderr: expect.stringMatching(message) });
  expect(result.stderr).toMatch(/^guestio: .*\n$/);
  expect(readdirSync(cwd)).toEqual([]);
});
