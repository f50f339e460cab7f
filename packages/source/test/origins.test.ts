import { readFileSync } from "node:fs";
import { join } from "node:path";
import { originsOf } from "@guestio/disk";
import { expect, test } from "vitest";
import { scratchFolder } from "../../../test/support/scratch.ts";
import { serving, webServer } from "../../remote/test/web-server.ts";
import { createDisk, openDisk } from "../src/index.ts";

async function originsAt(source, options = {}) {
  await using disk = await openDisk(source, options);
  return originsOf(disk);
}

test("the origins of a backing chain show through its formats and layers, and follow each file", async () => {
  const folder = scratchFolder();
  await (await createDisk(join(folder, "base.qcow2"), 2 ** 20)).close();
  await (await createDisk(join(folder, "top.qcow2"), undefined, { backing: "base.qcow2" })).close();
  const headers = { "/top.qcow2": { etag: '"t"' }, "/base.qcow2": { etag: '"b"' } };
  const site = await webServer((request, response) =>
    serving(readFileSync(join(folder, request.url)), { headers: headers[request.url] })(request, response),
  );
  const source = `${site.origin.replace("//", "//user:secret@")}/top.qcow2`;
  const first = await originsAt(source, { layers: ["slice:start=512"] });
  expect(first.map(({ url }) => url)).toEqual([`${site.origin}/top.qcow2`, `${site.origin}/base.qcow2`]);
  expect(await originsAt(source)).toEqual(first);

  headers["/base.qcow2"] = { etag: '"c"' };
  const second = await originsAt(source);
  expect(second[0]).toEqual(first[0]);
  expect(second[1].version).not.toBe(first[1].version);
  headers["/base.qcow2"] = {};
  expect((await originsAt(source))[1].version).toBeUndefined();
  expect(await originsAt(join(folder, "top.qcow2"))).toEqual([undefined, undefined]);
});
