import { readFileSync, writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { expectSame, MiB, pattern, qemuImg, qemuIo, testWithQemu } from "../../packages/formats/test/support.ts";
import { inScratch } from "./support.ts";

testWithQemu("lines written for qemu-img work, and --output=json has its keys and values", async () => {
  const { shell, succeeds, at } = inScratch();
  writeFileSync(at("base.img"), pattern(MiB + 512));
  expect(
    await shell(`
      image create -q -f qcow2 -o cluster_size=8k,compat=1.1 -b base.img -F raw top.qcow2 2.2M
      image convert -q -f qcow2 -O vpc -o subformat=fixed,force_size --round-up 1M top.qcow2 azure.vhd
      image resize -q -f qcow2 top.qcow2 +1M
      image compare -q -f qcow2 -F vpc top.qcow2 azure.vhd 2>/dev/null
      image check -q -r leaks top.qcow2`),
  ).toMatchObject({ status: 0, stdout: "", stderr: "" });
  await qemuIo(at("top.qcow2"), ["write 0 4k"]);
  await qemuImg("snapshot", "-c", "before the update", at("top.qcow2"));
  await qemuImg("bitmap", "--add", at("top.qcow2"), "nightly");
  const ours = JSON.parse((await succeeds(`info -U --output=json --backing-chain ${at("top.qcow2")}`)).stdout);
  expect(JSON.parse(await qemuImg("info", "--output=json", "--backing-chain", at("top.qcow2")))).toMatchObject(ours);
  expect(ours[0]).toMatchObject({
    "virtual-size": 2307072 + MiB,
    snapshots: [{ name: "before the update" }],
    "format-specific": { data: { bitmaps: [{ name: "nightly", flags: ["auto"] }] } },
  });
  expect((await succeeds("info top.qcow2")).stdout).toMatch(/snapshot: +1 "before the update".*\nbitmap: +"nightly"/);
  await succeeds("commit top.qcow2");
  expect(await qemuImg("info", at("top.qcow2"))).toMatch(/flags:\s+\[0\]: auto\s+name: nightly/);
});

testWithQemu("--output=json names a VMDK's parent and a qcow2 image's data file", async () => {
  const { succeeds, at } = inScratch();
  await qemuImg("create", "-f", "vmdk", at("base.vmdk"), "1M");
  await qemuImg("create", "-f", "vmdk", "-b", "base.vmdk", "-F", "vmdk", at("top.vmdk"));
  await qemuImg("create", "-f", "qcow2", "-o", `data_file=${at("data.img")}`, at("top.qcow2"), "1M");
  for (const [name, expected] of [
    ["top.vmdk", { "backing-filename": "base.vmdk", "cluster-size": 65536 }],
    ["top.qcow2", { "format-specific": { data: { "data-file": at("data.img") } } }],
  ]) {
    const ours = JSON.parse((await succeeds(`info --output=json ${at(name)}`)).stdout);
    expect(ours).toMatchObject(expected);
    expect(JSON.parse(await qemuImg("info", "--output=json", at(name)))).toMatchObject(ours);
  }
});

test("convert reads standard input and writes standard output, and its results name the format", async () => {
  const { shell, image, succeeds, at } = inScratch();
  writeFileSync(at("a.img"), pattern(MiB + 512));
  const piped = await shell("gzip < a.img | image convert -c - b.qcow2; image convert b.qcow2 - | cat > c.img");
  expect(piped).toMatchObject({ status: 0, stdout: "created b.qcow2: qcow2, 1 MiB\n" });
  expectSame(readFileSync(at("c.img")), pattern(MiB + 512));
  expect((await succeeds("convert a.img a.vhd --vhd-type fixed")).stderr).toContain("Azure would refuse");
  expect(await image("compare a.img missing.img")).toMatchObject({ status: 2 });
  expect(await image("compare a.img ram:2M")).toMatchObject({
    status: 1,
    stdout: expect.stringContaining("differ at"),
  });
  expect(await image("create b.img 1M -o preallocation=full")).toMatchObject({ status: 2 });
});
