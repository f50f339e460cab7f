import { deepStrictEqual } from "node:assert";
import { writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { scratchFile } from "../../../test/support/scratch.ts";
import { bytesOf, noise } from "../../layers/test/disks.ts";
import { serving, webServer } from "../../remote/test/web-server.ts";
import { openDisk } from "../src/index.ts";

const SIZE = 2 ** 21;
const [first, second] = [noise(SIZE, 1), noise(SIZE, 2)];

async function contentOf(source, ...layers) {
  await using disk = await openDisk(source, { layers });
  return await bytesOf(disk);
}

test("a cache on a URL lasts until the object changes", async () => {
  const site = await webServer(serving(first));
  const layers = [`cache:file=${scratchFile()}`, "overlay"];
  deepStrictEqual(await contentOf(site.url, ...layers), first);
  // Only the cache can still have these bytes, as the server now lies.
  site.handle = serving(second);
  deepStrictEqual(await contentOf(site.url, ...layers), first);
  site.handle = serving(second, { headers: { etag: '"2"' } });
  deepStrictEqual(await contentOf(site.url, ...layers), second);
});

test("a cache is not believed if the server tells no version", async () => {
  const site = await webServer(serving(first, { headers: {} }));
  const cache = `cache:file=${scratchFile()}`;
  await contentOf(site.url, cache);
  site.handle = serving(second, { headers: {} });
  deepStrictEqual(await contentOf(site.url, cache), second);
});

test("a cache is not believed if the layers below it differ, or may have changed", async () => {
  const { url } = await webServer(serving(first));
  const cache = `cache:file=${scratchFile()}`;
  await contentOf(url, "slice:size=1M", cache);
  deepStrictEqual(await contentOf(url, "slice:start=1M", cache), first.slice(SIZE / 2));

  const overlay = `overlay:file=${scratchFile()}`;
  await contentOf(url, overlay, cache);
  const disk = await openDisk(url, { layers: [overlay] });
  await disk.write(0, second);
  await disk.close();
  deepStrictEqual(await contentOf(url, overlay, cache), second);
});

test("the user can vouch for a source that has no version", async () => {
  const [path, cache] = [scratchFile(), `cache:file=${scratchFile()}`];
  writeFileSync(path, first);
  await contentOf(path, `${cache},version=1`);
  writeFileSync(path, second);
  deepStrictEqual(await contentOf(path, `${cache},version=1`), first);
  deepStrictEqual(await contentOf(path, `${cache},version=2`), second);
  await using disk = await openDisk(path, { layers: [cache] });
  expect(disk.readOnly).toBe(true);
});
