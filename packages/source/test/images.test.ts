import {
  copyFileSync,
  existsSync,
  linkSync,
  mkdirSync,
  readFileSync,
  renameSync,
  symlinkSync,
  writeFileSync,
} from "node:fs";
import { createServer } from "node:http";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { outputOf } from "../../../test/support/run.ts";
import { scratchFolder } from "../../../test/support/scratch.ts";
import { openFile } from "../../disk/src/index.ts";
import { createQcow2 } from "../../formats/src/index.ts";
import { contentsOf, expectSame, MiB, pattern, qemuImg, testWithQemu } from "../../formats/test/support.ts";
import { BounceBuffer } from "../../guestmem/src/index.ts";
import { createDisk, openDisk } from "../src/index.ts";

function inScratch() {
  const folder = scratchFolder();
  return (name) => join(folder, name);
}

/** An image whose header says `backing`, whether or not that is wise. */
async function imageNaming(path, name, format) {
  writeFileSync(path, "");
  await using file = await openFile(path);
  await createQcow2(file, { size: MiB, backing: { name, format } });
  return path;
}

const made = async (...args) => (await createDisk(...args)).close();

async function contentsAt(source, options = {}) {
  await using disk = await openDisk(source, { readOnly: true, ...options });
  return await contentsOf(disk);
}

test.for([
  ["a.qcow2", "qcow2"],
  ["A.QCOW2", "qcow2"],
  ["a.vhd", "vhd"],
  ["a.vhdx", "vhdx"],
  ["a.img", "raw"],
  ["qcow2", "raw"],
])("%s is made and opened as %s", async ([name, format]) => {
  const path = inScratch()(name);
  const disk = await createDisk(path, MiB);
  await disk.write(0, pattern(MiB));
  await disk.close();
  expectSame(await contentsAt(path), pattern(MiB));
  expectSame(await contentsAt(path, { format }), pattern(MiB));
  await expect(createDisk(path, 512)).rejects.toThrow(/EEXIST/);
  expectSame(await contentsAt(path), pattern(MiB));
});

test.for([
  ["cloud.img", { format: "qcow2" }, /--format qcow2 or --format raw/],
  ["azure.img", { format: "vhd", vhdType: "fixed" }, /--format vhd or --format raw/],
  ["plain.qcow2", { format: "raw" }, /--format raw or --format qcow2/],
  ["other.vhd", { format: "qcow2" }, /--format qcow2 or --format vhd/],
  ["flat.vmdk", { format: "raw" }, /--format raw or --format vmdk/],
])("%s is refused if it is %o, until the format is given", async ([name, options, message]) => {
  const path = inScratch()(name);
  await made(path, MiB, options);
  await expect(openDisk(path)).rejects.toThrow(message);
  expectSame(await contentsAt(path, { format: options.format }), Buffer.alloc(MiB));
});

test("a header that a guest wrote never shows it a file of the host", async () => {
  const at = inScratch();
  writeFileSync(at("secret"), pattern(MiB));
  const header = readFileSync(await imageNaming(at("header"), "secret", "raw"));
  for (const [name, options] of [["guest.img"], ["guest.vhd", { vhdType: "fixed" }]]) {
    await using disk = await createDisk(at(name), MiB, options);
    await disk.write(0, header);
  }
  await expect(openDisk(at("guest.img"))).rejects.toMatchObject({ code: "DISK_OPEN_FAILED" });
  expectSame(await contentsAt(at("guest.img"), { format: "raw" }), Buffer.concat([header], MiB));
  expectSame(await contentsAt(at("guest.vhd")), Buffer.concat([header], MiB));
  const old = await imageNaming(at("old.qcow2"), "guest.img");
  await expect(openDisk(old)).rejects.toThrow("guestio image rebase -u -F raw");
  expectSame(await contentsAt(await imageNaming(at("new.qcow2"), "guest.img", "raw")), Buffer.concat([header], MiB));
});

testWithQemu.for(["qed", "qcow"])("%s is refused with a command that converts it", async (format) => {
  const at = inScratch();
  await qemuImg("create", "-f", format, at(`it's.${format}`), "8M");
  copyFileSync(at(`it's.${format}`), at("disguised.img"));
  await expect(openDisk(at("disguised.img"))).rejects.toThrow(`qemu-img convert -f ${format}`);
  const { code, message } = await openDisk(at(`it's.${format}`)).catch((error) => error);
  expect(code).toBe("DISK_UNSUPPORTED");
  await outputOf("sh", ["-c", message.slice(message.indexOf("qemu-img"))], { cwd: at("") });
  expect((await contentsAt(at("it's-converted.qcow2"))).length).toBe(8 * MiB);
});

test("a clone takes its base's size, never changes it, and moves with it", async () => {
  const at = inScratch();
  mkdirSync(at("old/bases"), { recursive: true });
  writeFileSync(at("old/bases/base.img"), pattern(MiB));
  await made(at("old/bases/middle.qcow2"), undefined, { backing: "base.img" });
  const clone = await createDisk(at("old/clone.qcow2"), undefined, { backing: at("old/bases/middle.qcow2") });
  await clone.write(512, pattern(512, 1));
  await expect(openDisk(at("old/bases/base.img"))).rejects.toMatchObject({ code: "DISK_LOCKED" });
  await clone.close();
  renameSync(at("old"), at("new"));
  const expected = pattern(MiB);
  expectSame(readFileSync(at("new/bases/base.img")), expected);
  expected.set(pattern(512, 1), 512);
  expectSame(await contentsAt(at("new/clone.qcow2")), expected);
});

test("a backing file outside the image's folder needs trust", async () => {
  const at = inScratch();
  for (const folder of ["vm", "vm-other"]) mkdirSync(at(folder));
  writeFileSync(at("vm-other/secret"), pattern(MiB));
  symlinkSync(at("vm-other/secret"), at("vm/link"));
  symlinkSync(at("vm-other"), at("vm/folder"));
  await imageNaming(at("vm/middle.qcow2"), "../vm-other/secret", "raw");
  for (const name of [
    at("vm-other/secret"),
    "../vm-other/secret",
    "link",
    "folder/secret",
    "folder/../vm-other/secret",
    "middle.qcow2",
  ]) {
    const path = await imageNaming(at("vm/top.qcow2"), name);
    await expect(openDisk(path), name).rejects.toThrow(/outside.*--trust-backing/);
    expectSame(await contentsAt(path, { trustBacking: true }), pattern(MiB));
  }
});

test.for(["ram:1M", "module:evil.js", "nbd://127.0.0.1:1", 'json:{"driver":"null-co"}'])(
  "the backing name %s is only a path",
  async (name) => {
    const path = await imageNaming(inScratch()("top.qcow2"), name, "raw");
    await expect(openDisk(path, { trustBacking: true })).rejects.toThrow(/top.qcow2: its backing file.*ENOENT/);
  },
);

test("a cycle is refused under any name, and leaves nothing locked", async () => {
  const at = inScratch();
  await imageNaming(at("a.qcow2"), "b.qcow2", "qcow2");
  await imageNaming(at("b.qcow2"), "alias.qcow2", "qcow2");
  linkSync(at("a.qcow2"), at("alias.qcow2"));
  await expect(openDisk(at("a.qcow2"))).rejects.toThrow(/already in the chain/);
  for (const name of ["a.qcow2", "b.qcow2"]) await (await openFile(at(name))).close();
});

test("a chain may have 256 images", async () => {
  const at = inScratch();
  writeFileSync(at("0"), pattern(MiB));
  const template = readFileSync(await imageNaming(at("template"), "???", "qcow2"));
  await imageNaming(at("001"), "0", "raw");
  const nameOf = (index) => String(index).padStart(3, "0");
  const nameOffset = template.indexOf("???");
  for (let index = 2; index <= 256; index++) {
    template.write(nameOf(index - 1), nameOffset);
    writeFileSync(at(nameOf(index)), template);
  }
  expectSame(await contentsAt(at("255"), { format: "qcow2" }), pattern(MiB));
  await expect(openDisk(at("256"), { format: "qcow2" })).rejects.toThrow(/longer than 256/);
});

test.for([
  ["a.img", MiB, { backing: "base.img" }, /only a qcow2 image has a backing file/],
  ["a.qcow2", MiB, { vhdType: "fixed" }, /only a vhd/],
  ["a.vmdk", MiB, {}, /only raw, qcow2, vhd and vhdx/],
  ["a.img", MiB, { format: "vpc" }, /did you mean "vhd"/],
  ["a.qcow2", undefined, {}, /needs a size/],
  ["a.qcow2", 1000, {}, /multiple of 512/],
  ["a.img", Number.NaN, {}, /multiple of 512/],
  ["a.qcow2", MiB, { backing: "missing.img" }, /missing.img.*ENOENT/],
  ["a.qcow2", MiB, { clustersize: 512 }, /did you mean "clusterSize"/],
])("%s of %s bytes with %o is not made", async ([name, size, options, message]) => {
  const path = inScratch()(name);
  await expect(createDisk(path, size, options)).rejects.toThrow(message);
  expect(existsSync(path)).toBe(false);
});

test.for(["a.qcow2", "a.vhd", "a.vhdx"])(
  "%s passes aligned direct requests without a copy, and is never shared",
  async (name) => {
    const path = inScratch()(name);
    await made(path, 64 * MiB);
    await expect(openDisk(path, { shared: true })).rejects.toThrow(/cannot be shared/);
    await using disk = await openDisk(path, { direct: true });
    const { buffers } = new BounceBuffer(4 * MiB);
    await disk.write(MiB + 4096, buffers);
    await disk.read(0, buffers);
    expect(disk.counters.bytesBounced).toBe(0);
  },
);

async function serveFolder(at) {
  const server = createServer(({ url, headers }, response) => {
    const path = at(decodeURIComponent(url.split("?")[0]));
    if (!existsSync(path)) return response.writeHead(404).end();
    const bytes = readFileSync(path);
    const [first, asked] = headers.range.match(/\d+/g).map(Number);
    const last = Math.min(asked, bytes.length - 1);
    response.writeHead(206, { "content-range": `bytes ${first}-${last}/${bytes.length}`, etag: '"1"' });
    response.end(bytes.subarray(first, last + 1));
  });
  await new Promise((resolve) => server.listen(0, "127.0.0.1", resolve));
  onTestFinished(() => server.close().closeAllConnections());
  return `http://127.0.0.1:${server.address().port}`;
}

testWithQemu("an overlay on a compressed chain at a URL is a usable disk", async () => {
  const at = inScratch();
  writeFileSync(at("data"), pattern(MiB));
  await qemuImg("convert", "-c", "-O", "qcow2", at("data"), at("base #1.qcow2"));
  await qemuImg("create", "-f", "qcow2", "-b", "base #1.qcow2", "-F", "qcow2", at("top.qcow2"));
  await using disk = await openDisk(`${await serveFolder(at)}/top.qcow2?v=1.img`, { layers: ["overlay"] });
  await disk.write(0, pattern(512, 1));
  expectSame(await contentsOf(disk), Buffer.concat([pattern(512, 1), pattern(MiB).subarray(512)]));
});

test("an image at a URL reaches no local file, and only with trust another folder", async () => {
  const at = inScratch();
  mkdirSync(at("vm"));
  writeFileSync(at("secret"), pattern(MiB));
  const url = `${await serveFolder(at)}/vm/top.qcow2`;
  await imageNaming(at("vm/top.qcow2"), "../secret", "raw");
  await expect(openDisk(url)).rejects.toThrow(/outside/);
  expectSame(await contentsAt(url, { trustBacking: true }), pattern(MiB));
  for (const name of [at("secret"), `file://${at("secret")}`, "//127.0.0.1:1/secret"]) {
    await imageNaming(at("vm/top.qcow2"), name, "raw");
    await expect(openDisk(url, { trustBacking: true }), name).rejects.toThrow(/404/);
  }
});
