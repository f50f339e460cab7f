import { existsSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { scratchFolder } from "../../../test/support/scratch.ts";
import { backendOver, Disk, ramDisk } from "../../disk/src/index.ts";
import { delay } from "../../layers/src/index.ts";
import { layersWith, openDisk } from "../src/index.ts";

/** The path of a module whose default export is `open`. */
function moduleOf(open, name = "own.mjs") {
  const path = join(scratchFolder(), name);
  globalThis.testModules ??= {};
  globalThis.testModules[path] = open;
  writeFileSync(path, `export default globalThis.testModules[${JSON.stringify(path)}]`);
  return path;
}

const ROLES = {
  source: (text) => openDisk(`module:${text}`),
  layer: (text) => openDisk("ram:4k", { layers: [`module:${text}`] }),
};
const withArguments = (_, args) => Object.assign(ramDisk(512), { args });

for (const [role, open] of Object.entries(ROLES)) {
  test.each([
    ["own.mjs", "own.mjs", {}],
    ["own.mjs", "own.mjs,block-size=4k,url=http://h/?a=b,,c", { blockSize: "4k", url: "http://h/?a=b,c" }],
    ["own.mjs", "own.mjs , constructor = é ,\r\n", { constructor: "é" }],
    ["a,b=c.mjs", "a,b=c.mjs", {}],
    ["a,,b.mjs", "a,,b.mjs", {}],
    ["a,b:c.mjs", "a,,b:c.mjs,n=1", { n: "1" }],
  ])(`the ${role} in %j opens as %j`, async (name, text, args) => {
    const folder = moduleOf(withArguments, name).slice(0, -name.length);
    expect({ ...(await open(folder + text)).args }).toEqual(args);
  });

  test.each([
    [",verbose", "INVALID_ARGUMENT", '"verbose" is not KEY=VALUE'],
    [",list=1,2", "INVALID_ARGUMENT", "a comma in a value is written twice"],
    [",__proto__=1", "INVALID_ARGUMENT", "a key starts with a letter"],
    [",n=", "INVALID_ARGUMENT", "n needs a value"],
    [",a-b=1,aB=2", "INVALID_ARGUMENT", "aB is given twice"],
    ["x,n=1", "DISK_OPEN_FAILED", "own.mjsx: there is no such file"],
    [":n=1", "DISK_OPEN_FAILED", "the form is module:FILE,KEY=VALUE"],
  ])(`a ${role} followed by %j is refused with its cause`, async (rest, code, cause) => {
    const refusal = { code, message: expect.stringContaining(cause) };
    await expect(open(moduleOf(withArguments) + rest)).rejects.toMatchObject(refusal);
  });
}

test("a source whose second parameter has a default keeps it", async () => {
  const path = moduleOf((_options, size = 1024) => ramDisk(size));
  expect((await openDisk(`module:${path}`)).size).toBe(1024);
});

test.each([
  [7, "must be a function that takes a Disk and gives a Disk"],
  [(inner) => backendOver(inner), "gave a backend, which needs new Disk(backend) around it"],
  [() => {}, "something other than a Disk"],
  [() => Promise.reject(new Error("no tape")), "no tape"],
])("a layer that fails is named, and the source is closed: %s", async (layer, cause) => {
  const source = ramDisk(512);
  const path = moduleOf(layer);
  const opening = openDisk(`module:${moduleOf(() => source)}`, { layers: [`module:${path}`] });
  await expect(opening).rejects.toThrow(`layer module:${path}: `);
  await expect(opening).rejects.toThrow(cause);
  await expect(source.flush()).rejects.toMatchObject({ code: "DISK_CLOSED" });
});

test("a layer's missing file is reported before anything is made", async () => {
  const changes = join(scratchFolder(), "changes");
  const layers = [`overlay:file=${changes}`, `module:${changes}.js`];
  await expect(openDisk("ram:1M", { layers })).rejects.toThrow("there is no such file");
  expect(existsSync(changes)).toBe(false);
  await expect(openDisk("ram:1M", { layers: ["module"] })).rejects.toThrow("it needs a file");
  await expect(openDisk("ram:1M", { layers: ["./own.js"] })).rejects.toThrow("a layer of your own is module:FILE");
});

test("a user's layer follows the size of the disk below", async () => {
  const source = ramDisk(512);
  const layers = [`module:${moduleOf((inner) => new Disk(backendOver(inner)))}`];
  const disk = await openDisk(`module:${moduleOf(() => source)}`, { layers });
  await source.resize(2048);
  disk.refreshSize();
  expect(disk.size).toBe(2048);
});

test("controls are found inside a module source, in and under a user's layer, and under later wrappers", async () => {
  const source = moduleOf(() => openDisk("ram:4k", { layers: ["volatile", "faults:io-error,after=9"] }));
  // This one does not list the disk below in `inner`.
  const own = moduleOf((inner) => {
    const backend = {
      geometry: inner.geometry,
      submit: (request) => inner.submit(request),
      close: () => inner.close(),
    };
    return Object.assign(new Disk(backend), { reset: () => "reset" });
  });
  const layers = [`module:${own}`, "slice:size=2k", "volatile"];
  await using disk = delay(await openDisk(`module:${source}`, { layers, sectorSize: 1024 }), { all: 0 });
  expect(layersWith(disk, "powerCut").map(({ size }) => size)).toEqual([2048, 4096]);
  expect(layersWith(disk, "reset").map((layer) => layer.reset())).toEqual(["reset"]);
  expect(layersWith(disk, "commit")).toEqual([]);
  layersWith(disk, "inject")[0].inject({ fault: "io-error", on: ["read"] });
  await expect(disk.read(0, new Uint8Array(1024))).rejects.toMatchObject({ code: "DISK_IO" });
  expect(() => layersWith(disk)).toThrow("it needs the name of a control");
  expect(() => layersWith("ram:1M", "commit")).toThrow("it looks through a Disk");
});
