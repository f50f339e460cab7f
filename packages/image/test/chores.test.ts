import { mkdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, vi } from "vitest";
import { scratchFolder } from "../../../test/support/scratch.ts";
import { FileBackend } from "../../disk/src/backends/file/file-backend.ts";
import { MiB, pattern, qemuCheck, qemuImg, qemuIo, testWithQemu } from "../../formats/test/support.ts";
import {
  checkImage,
  commitImage,
  compareImages,
  describeChain,
  mapImage,
  rebaseImage,
  resizeImage,
} from "../src/index.ts";

const CLEAN = { corruptions: 0, leaks: 0 };

/** base.img <- mid.qcow2 <- top.qcow2, each larger than the last, and `expected.img` with what the top reads as. */
async function chain(options = "compat=1.1") {
  const folder = scratchFolder();
  const at = (name) => join(folder, name);
  writeFileSync(at("base.img"), pattern(3 * MiB));
  await qemuImg("create", "-f", "qcow2", "-b", "base.img", "-F", "raw", at("mid.qcow2"), "5M");
  await qemuIo(at("mid.qcow2"), ["write -P 1 512k 700k", "write -z 2M 128k", "write -c -P 5 4M 64k"]);
  await qemuImg(
    "create",
    "-f",
    "qcow2",
    "-o",
    options,
    "-b",
    "mid.qcow2",
    "-F",
    "qcow2",
    at("top.qcow2"),
    7 * MiB + 512,
  );
  await qemuIo(at("top.qcow2"), [
    "write -P 2 1M 4k",
    "write -z 2560k 256k",
    "write -P 3 7M 512",
    "write -c -P 4 0 64k",
  ]);
  await qemuImg("convert", at("top.qcow2"), at("expected.img"));
  return { at, expectWhole: (name = "top.qcow2") => qemuImg("compare", at(name), at("expected.img")) };
}

async function entriesOf(path) {
  const entries = [];
  for await (const entry of mapImage(path)) entries.push(entry);
  return entries;
}

testWithQemu.each(["compat=1.1", "compat=0.10"])("commit with %s moves all down, level by level", async (options) => {
  const { at, expectWhole } = await chain(options);
  await commitImage(at("top.qcow2"));
  for (const name of ["top.qcow2", "mid.qcow2"]) {
    await expectWhole(name);
    expect(await qemuCheck(at(name))).toEqual(CLEAN);
  }
  expect((await entriesOf(at("top.qcow2"))).filter(({ depth }) => depth === 0)).toEqual([]);
  const before = readFileSync(at("mid.qcow2"));
  await commitImage(at("mid.qcow2"), { keep: true });
  await expectWhole("base.img");
  expect(readFileSync(at("mid.qcow2")).equals(before)).toBe(true);
  await expect(commitImage(at("base.img"))).rejects.toThrow("only a qcow2 image");
});

testWithQemu.each([
  ["an ancestor", "base.img"],
  ["an image with other data", "other.img"],
  ["a name that does not fit in the first sector", `${"a".repeat(200)}/${"b".repeat(250)}.img`],
  ["nothing", undefined],
])("rebase onto %s keeps what the image reads as", async (_, name) => {
  const { at, expectWhole } = await chain();
  mkdirSync(at("a".repeat(200)));
  if (name && name !== "base.img") writeFileSync(at(name), Buffer.alloc(8 * MiB, 9));
  for (const backing of [name, "mid.qcow2", name]) {
    await rebaseImage(at("top.qcow2"), backing && at(backing));
    await expectWhole();
    const info = JSON.parse(await qemuImg("info", "--output=json", at("top.qcow2")));
    expect(info["backing-filename"]).toBe(backing);
  }
  expect(await qemuCheck(at("top.qcow2"))).toEqual(CLEAN);
});

testWithQemu("an unsafe rebase changes only the name, and no rebase makes a cycle", async () => {
  const { at } = await chain();
  const { size } = statSync(at("top.qcow2"));
  await expect(rebaseImage(at("top.qcow2"), "gone.img", { unsafe: true })).rejects.toThrow("ENOENT");
  await expect(rebaseImage(at("top.qcow2"), at("top.qcow2"), { unsafe: true })).rejects.toThrow("its own backing file");
  await expect(rebaseImage(at("mid.qcow2"), at("top.qcow2"))).rejects.toThrow("locked");
  await rebaseImage(at("top.qcow2"), "gone.img", { unsafe: true, backingFormat: "vhd" });
  expect(await qemuImg("info", at("top.qcow2"))).toMatch(/backing file: gone.img.*\nbacking file format: vpc/);
  expect(statSync(at("top.qcow2")).size).toBe(size);
});

testWithQemu.each(["top.qcow2", "expected.img"])(
  "%s shrinks only when told to, and grows with zeroes",
  async (name) => {
    const { at } = await chain();
    const kept = readFileSync(at("expected.img")).subarray(0, MiB + 1024);
    await expect(resizeImage(at(name), MiB)).rejects.toThrow("--shrink");
    expect(await resizeImage(at(name), MiB + 1000, { shrink: true })).toEqual({
      oldSize: 7 * MiB + 512,
      size: kept.length,
    });
    if (name.endsWith("qcow2")) expect(await qemuCheck(at(name))).toEqual(CLEAN);
    await resizeImage(at(name), 8 * MiB, { relative: true });
    writeFileSync(at("want.img"), Buffer.concat([kept], kept.length + 8 * MiB));
    expect(await qemuImg("compare", at(name), at("want.img"))).toBe("Images are identical.\n");
  },
);

testWithQemu("map gives what qemu-img map gives", async () => {
  const { at } = await chain();
  for (const name of ["top.qcow2", "expected.img"]) {
    const theirs = JSON.parse(await qemuImg("map", "--output=json", at(name)));
    const ours = await entriesOf(at(name));
    expect(ours.map((entry) => ({ ...entry, file: undefined }))).toEqual(
      theirs.map((entry) => ({ ...entry, compressed: undefined })),
    );
  }
  expect((await describeChain(at("top.qcow2"))).map(({ format, size }) => [format, size])).toEqual([
    ["qcow2", 7 * MiB + 512],
    ["qcow2", 5 * MiB],
    ["raw", 3 * MiB],
  ]);
});

testWithQemu("compare finds the first byte that differs, in data, in a hole and beyond the smaller disk", async () => {
  const { at } = await chain();
  const bytes = Buffer.concat([readFileSync(at("expected.img"))], 9 * MiB);
  for (const offset of [undefined, 8 * MiB + 1, 6 * MiB + 513, 77]) {
    if (offset !== undefined) bytes[offset] ^= 1;
    writeFileSync(at("other.img"), bytes);
    expect(await compareImages(at("top.qcow2"), at("other.img"))).toEqual({
      firstDifference: offset,
      sizes: [7 * MiB + 512, 9 * MiB],
    });
  }
});

testWithQemu.each([
  ["commit", (path) => commitImage(path)],
  ["rebase", (path) => rebaseImage(path, "base.img")],
  ["growing", (path) => resizeImage(path, 2 ** 30)],
  ["shrinking", (path) => resizeImage(path, MiB + 512, { shrink: true })],
])("killed before any one of its changes to a file, %s leaves the image whole", async (_, chore) => {
  const { at } = await chain();
  const states = [];
  const { start } = FileBackend.prototype;
  const spy = vi.spyOn(FileBackend.prototype, "start").mockImplementation(function (request, completion) {
    if (!["read", "extents", "flush"].includes(request.kind)) {
      states.push(["base.img", "mid.qcow2", "top.qcow2"].map((name) => [name, readFileSync(at(name))]));
    }
    start.call(this, request, completion);
  });
  await chore(at("top.qcow2")).finally(() => spy.mockRestore());
  expect(states.length).toBeGreaterThan(1);
  for (const files of states) {
    for (const [name, bytes] of files) writeFileSync(at(name), bytes);
    const { firstDifference, sizes } = await compareImages(at("top.qcow2"), at("expected.img"));
    expect(firstDifference ?? Number.POSITIVE_INFINITY).toBeGreaterThanOrEqual(sizes[0]);
    for (const name of ["top.qcow2", "mid.qcow2"]) expect((await checkImage(at(name))).errors).toEqual([]);
  }
});
