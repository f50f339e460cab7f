import { join } from "node:path";
import { expect } from "vitest";
import { dirtyBitmapsOf } from "../../packages/disk/src/index.ts";
import { checkQcow2 } from "../../packages/formats/src/index.ts";
import { GiB, KiB, MiB, pattern, qemuCheck, qemuImg, qemuIo } from "../../packages/formats/test/support.ts";
import { commitImage, rebaseImage, resizeImage } from "../../packages/image/src/index.ts";
import { createDisk, openDisk } from "../../packages/source/src/index.ts";
import { testWith } from "../support/peers.ts";
import { outputOf } from "../support/run.ts";
import { scratchFolder } from "../support/scratch.ts";
import { guestioServe } from "../support/serve.ts";

const test = testWith({ "qemu-img": "qemu-utils", "qemu-nbd": "qemu-utils", nbdinfo: "libnbd-bin" });

async function dirtyAt(name, ...where) {
  const extents = JSON.parse(await outputOf("nbdinfo", [`--map=qemu:dirty-bitmap:${name}`, "--json", "--", ...where]));
  return extents.filter(({ type }) => type === 1).map(({ offset, length }) => [offset, length]);
}

const dirtyInQemu = (path, name) => dirtyAt(name, "[", "qemu-nbd", "-r", "-f", "qcow2", "-B", name, path, "]");

async function listedByQemu(path) {
  const { bitmaps = [] } = JSON.parse(await qemuImg("info", "--output=json", path))["format-specific"].data;
  return Object.fromEntries(bitmaps.map(({ name, flags }) => [name, flags.join()]));
}

async function expectClean(path) {
  expect(await qemuCheck(path)).toEqual({ corruptions: 0, leaks: 0 });
  await using file = await openDisk(path, { format: "raw", readOnly: true });
  expect(await checkQcow2(file)).toMatchObject({ errors: [], leakedClusters: 0 });
}

test.for(["cluster_size=512", "cluster_size=64k,refcount_bits=1", "cluster_size=2M", "extended_l2=on"])(
  "QEMU's bitmaps stay valid through our changes, with %s",
  async (options) => {
    const folder = scratchFolder();
    const path = join(folder, "disk.qcow2");
    await qemuImg("create", "-f", "raw", join(folder, "base.img"), "1M");
    await qemuImg("create", "-f", "qcow2", "-o", options, "-b", "base.img", "-F", "raw", path, "1G");
    await qemuImg("bitmap", "--add", "-g", "512", path, "fine");
    await qemuImg("bitmap", "--add", "-g", "64k", path, "off");
    await qemuIo(path, ["write 1536 1k"]);
    await qemuImg("bitmap", "--disable", path, "off");

    const disk = await openDisk(path);
    await disk.write(5 * MiB + 512, pattern(512));
    await disk.writeZeroes(100 * MiB, 30 * MiB);
    await disk.discard(GiB - 4096, 4096);
    await disk.resize(GiB + MiB);
    await disk.close();
    await expectClean(path);
    expect(await listedByQemu(path)).toEqual({ fine: "auto", off: "" });
    expect(await dirtyInQemu(path, "off")).toEqual([[0, 64 * KiB]]);
    expect(await dirtyInQemu(path, "fine")).toEqual([
      [1536, 1024],
      [5 * MiB + 512, 512],
      [100 * MiB, 30 * MiB],
      [GiB - 4096, MiB + 4096],
    ]);
  },
);

test("QEMU keeps up a bitmap of ours on 1 TiB, and finds it in use after a kill", async () => {
  const path = join(scratchFolder(), "disk.qcow2");
  const made = await createDisk(path, 1024 * GiB);
  await (await dirtyBitmapsOf(made)).add("täglich");
  await made.write(900 * GiB, pattern(512));
  await made.close();
  await qemuIo(path, ["write 33G 4k"]);
  await expectClean(path);

  const disk = await openDisk(path);
  expect([...(await dirtyBitmapsOf(disk)).ranges("täglich")].map(({ offset }) => offset / GiB)).toEqual([33, 900]);
  await disk.write(900 * GiB, pattern(512));
  await outputOf("cp", [path, `${path}.killed`]);
  await disk.close();
  expect(await listedByQemu(`${path}.killed`)).toEqual({ täglich: "in-use,auto" });
  await qemuImg("bitmap", "--remove", "-f", "qcow2", `${path}.killed`, "täglich");
  expect(await qemuCheck(`${path}.killed`)).toEqual({ corruptions: 0, leaks: 0 });
});

test("chores record what they change for the guest, and nothing else", async () => {
  const folder = scratchFolder();
  const [base, top] = [join(folder, "base.qcow2"), join(folder, "top.qcow2")];
  await qemuImg("create", "-f", "qcow2", base, "8M");
  await qemuIo(base, ["write 0 64k"]);
  await qemuImg("create", "-f", "qcow2", "-b", "base.qcow2", "-F", "qcow2", top);
  for (const path of [base, top]) await qemuImg("bitmap", "--add", path, "b");
  await qemuIo(top, ["write 1M 64k"]);
  const written = [MiB, 64 * KiB];

  await commitImage(top);
  expect([await dirtyInQemu(base, "b"), await dirtyInQemu(top, "b")]).toEqual([[written], [written]]);
  await rebaseImage(top, undefined);
  await resizeImage(top, 4 * MiB, { shrink: true });
  await resizeImage(top, 6 * MiB);
  expect(await dirtyInQemu(top, "b")).toEqual([written, [4 * MiB, 2 * MiB]]);
  expect(await listedByQemu(top)).toEqual({ b: "auto" });
  for (const path of [base, top]) await expectClean(path);
});

test("serve offers bitmaps to nbdinfo and QEMU, stores them when it stops, and withholds them after a kill", async () => {
  const folder = scratchFolder();
  const [path, socket] = [join(folder, "disk.qcow2"), join(folder, "nbd.sock")];
  await qemuImg("create", "-f", "qcow2", path, "10G");
  await qemuImg("bitmap", "--add", path, "b");
  const serve = () => guestioServe([path, "--nbd", socket, "--stats", "--layer", "throttle:iops=100000"]);
  const first = await serve();
  await qemuIo(first.address, ["write 5G 4k", "write -z 1M 128k"], "raw");
  const dirty = [
    [MiB, 128 * KiB],
    [5 * GiB, 64 * KiB],
  ];
  expect(await dirtyAt("b", first.address)).toEqual(dirty);
  // This option makes QEMU show what is dirty as holes.
  const options = `driver=nbd,server.type=unix,server.path=${socket},x-dirty-bitmap=qemu:dirty-bitmap:b`;
  const map = JSON.parse(await qemuImg("map", "--output=json", "--image-opts", options));
  expect(map.filter(({ data }) => !data).map(({ start, length }) => [start, length])).toEqual(dirty);
  expect((await first.stop()).stderr).not.toContain("bitmap");
  expect(await dirtyInQemu(path, "b")).toEqual(dirty);

  const second = await serve();
  expect(await outputOf("nbdinfo", [second.address])).toContain("qemu:dirty-bitmap:b");
  await qemuIo(second.address, ["write 0 4k"], "raw");
  await second.stop("SIGKILL");
  expect(await outputOf("nbdinfo", [(await serve()).address])).not.toContain("dirty-bitmap");
});
