import { deepStrictEqual } from "node:assert";
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { testWith } from "../../../test/support/peers.ts";
import { outputOf } from "../../../test/support/run.ts";
import { scratchFile, scratchFolder } from "../../../test/support/scratch.ts";
import { filled, noise, sectorsOf } from "../../layers/test/disks.ts";
import { serving, webServer } from "../../remote/test/web-server.ts";
import { checkDisk } from "../../testing/src/index.ts";
import { layersWith, openDisk } from "../src/index.ts";
import { parseLayers } from "../src/layers.ts";

test.each([
  ["overlay", {}],
  ["overlay:file=a,,b:c.cow", { file: "a,b:c.cow" }],
  ["overlay:file=a=b", { file: "a=b" }],
  [" Slice: Start = 1M , size=4 KiB,\r\n", { start: 2 ** 20, size: 4096 }],
  ["crypt:keyFile=k,iv_offset=8,allow-discards=on", { keyFile: "k", ivOffset: 8, allowDiscards: true }],
  ["delay:1.5s,read=200us,write-zeroes=0", { all: 1500, read: 0.2, writeZeroes: 0 }],
  ["delay:1ms..9ms", { all: { distribution: "uniform", min: 1, max: 9 } }],
  ["delay:flush=lognormal:2ms:1s", { flush: { distribution: "lognormal", median: 2, p99: 1000 } }],
  [
    "throttle:iops=20k,bytes-per-second=1M/s,on=write+write-zeroes",
    { iops: 20_000, bytesPerSecond: 2 ** 20, on: ["write", "writeZeroes"] },
  ],
  ["faults:io-error,probability=0.5%,after=3", { fault: "io-error", probability: 0.005, after: 3 }],
  ["volatile:seed=7,cut-after=100", { seed: 7, cutAfter: 100 }],
])("%j is understood", (text, settings) => {
  expect(parseLayers([text])[0].settings).toEqual(settings);
});

test.each([
  ["dealy:5ms", 'there is no layer "dealy" (did you mean "delay"?)'],
  ["constructor", 'there is no layer "constructor"'],
  ["delay=5ms", "the form is NAME:KEY=VALUE"],
  ["overlay:ram", 'there is no key "ram"'],
  ["stripe", "open it from a module:FILE"],
  ["delay:5", 'layer delay: all: "5" is not a time with its unit'],
  ["delay:read=1,5ms", '"1" is not a time'],
  ["delay:read=1ms,read=2ms", "read is given twice"],
  ["delay:read", "read needs a value"],
  ["delay:normal:5ms", "is not normal:MEAN:DEVIATION"],
  ["delay:read=9ms..1ms", "max (1) is below min (9)"],
  ["throttle:iop=5", 'there is no key "iop" (did you mean "iops"?)'],
  ["throttle:iops=1,000", 'there is no key "000"'],
  ["throttle:iops=5,burst-bytes=1M", "layer throttle: burst-bytes needs bytes-per-second"],
  ["faults", "a rule needs a fault"],
  ["faults:io-error,probability=5", "is not a probability"],
  ["slice:partition=1,size=512", "either partition, or start"],
  ["crypt", "it needs key-file=PATH"],
  ["volatile:cut-after=-1", "cut-after must be a whole number from 0 on"],
])("%j is refused with its cause", async (text, cause) => {
  const refusal = { code: "INVALID_ARGUMENT", message: expect.stringContaining(cause) };
  await expect(openDisk("ram:1M", { layers: [text] })).rejects.toMatchObject(refusal);
});

test("layers wrap innermost first, and those that take orders can be reached", async () => {
  const layers = ["volatile", "faults:io-error,length=512", "slice:start=512,size=1k"];
  await using disk = await openDisk("ram:4k", { layers });
  await disk.write(0, filled(1024, 1));
  expect(await sectorsOf(disk)).toEqual([1, 1]);
  expect(layersWith(disk, "inject").map(({ faultCount }) => faultCount)).toEqual([0]);
  await layersWith(disk, "powerCut")[0].powerCut(1, { stayOff: true });
  await expect(disk.flush()).rejects.toThrow(/power is off/);
});

test("overlays share one base, which is never written", async () => {
  const path = scratchFile();
  writeFileSync(path, filled(1024, 1));
  const layers = [`overlay:file=${path}.cow`];
  await using inRam = await openDisk(path, { layers: ["overlay"] });
  const inFile = await openDisk(path, { layers });
  await Promise.all([inRam.write(0, filled(512, 2)), inFile.write(512, filled(512, 3))]);
  await inFile.close();
  await using reopened = await openDisk(path, { layers, readOnly: true });
  expect([await sectorsOf(inRam), await sectorsOf(reopened), reopened.readOnly]).toEqual([[2, 1], [1, 3], true]);
  deepStrictEqual(new Uint8Array(readFileSync(path)), filled(1024, 1));
});

test("an overlay in text commits to its source only with writable-base", async () => {
  const path = scratchFile();
  writeFileSync(path, filled(512, 1));
  async function writeAndCommit(layers) {
    await using disk = await openDisk(path, { layers });
    await disk.write(0, filled(512, 2));
    for (const layer of layersWith(disk, "commit")) await layer.commit();
  }
  await expect(writeAndCommit(["overlay", "overlay:writable-base=on"])).rejects.toThrow(/read-only/);
  deepStrictEqual(new Uint8Array(readFileSync(path)), filled(512, 1));
  await writeAndCommit(["overlay:writable-base=on", "overlay", "delay:0"]);
  deepStrictEqual(new Uint8Array(readFileSync(path)), filled(512, 2));
});

test("a slip makes no file, and a layer that fails leaves the source closed", async () => {
  const path = scratchFile();
  writeFileSync(path, filled(1024, 1));
  await expect(openDisk(path, { layers: [`overlay:file=${path}.cow`, "dealy"] })).rejects.toThrow();
  expect(existsSync(`${path}.cow`)).toBe(false);
  await expect(openDisk(path, { layers: ["volatile", "slice:start=1M"] })).rejects.toThrow(/does not fit/);
  await using again = await openDisk(path);
  expect(again.readOnly).toBe(false);
});

test("a URL conforms", async () => {
  const contents = noise(2 ** 20);
  const { url } = await webServer(serving(contents));
  await checkDisk(() => openDisk(url), { contents, requests: 100 });
});

testWith({ "qemu-img": "qemu-utils" })("an overlay on a compressed qcow2 at a URL is a usable disk", async () => {
  const cwd = scratchFolder();
  const contents = noise(2 ** 20)
    .map((byte) => byte & 15)
    .fill(0, 200_000, 400_000);
  writeFileSync(join(cwd, "plain"), contents);
  await outputOf("qemu-img", ["convert", "-c", "-O", "qcow2", "plain", "image"], { cwd });
  const { origin } = await webServer(serving(readFileSync(join(cwd, "image"))));
  await checkDisk(() => openDisk(`${origin}/cloud.qcow2?signature=1`, { layers: ["overlay"] }), {
    contents,
    requests: 100,
  });
});
