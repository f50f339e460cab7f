import { dirtyBitmapsOf, ramDisk } from "@guestio/disk";
import { expect, test } from "vitest";
import { trackChanges } from "../../layers/src/index.ts";
import { be16, be32, CMD, ERR, FLAG, join, OPT, RawClient, text } from "./raw-client.ts";
import { pattern, served } from "./served.ts";

const contextOf = (name) => `qemu:dirty-bitmap:${name}`;

async function tracked(names) {
  const disk = trackChanges(ramDisk(2 ** 24));
  const bitmaps = await dirtyBitmapsOf(disk);
  for (const name of names) await bitmaps.add(name, { granularity: 512 });
  const client = await RawClient.greeted((await served(disk)).socket);
  await client.option(OPT.STRUCTURED);
  async function match(option, ...queries) {
    const replies = await client.option(option, text(""), be32(queries.length), ...queries.map(text));
    return replies.slice(0, -1).map(({ payload }) => [payload.readUInt32BE(), payload.toString("utf8", 4)]);
  }
  return { disk, bitmaps, client, match };
}

test("bitmaps are listed by name or namespace, and chosen only by name", async () => {
  const names = Array.from({ length: 20 }, (_, index) => `b${index}`);
  const { match } = await tracked(names);
  const listed = names.map((name) => [0, contextOf(name)]);
  expect(await match(OPT.LIST_META)).toEqual([[0, "base:allocation"], ...listed]);
  for (const query of ["qemu:", contextOf("")]) {
    expect([await match(OPT.LIST_META, query), await match(OPT.SET_META, query)]).toEqual([listed, []]);
  }
  expect(await match(OPT.LIST_META, contextOf("b1"), contextOf("b1"), contextOf("b"))).toEqual([listed[1]]);
  expect(await match(OPT.SET_META, ...names.map(contextOf))).toHaveLength(16);
});

test("block status has a chunk for each context, follows writes, and fails once its bitmap is gone", async () => {
  const { disk, bitmaps, client, match } = await tracked(["b"]);
  const [[allocation], [dirty]] = await match(OPT.SET_META, contextOf("b"), "base:allocation");
  await client.option(OPT.GO, text(""), be16(0));
  await client.request(CMD.WRITE, { offset: 1024, length: 512, data: pattern(512) });
  async function status(fields) {
    const first = await client.request(CMD.STATUS, fields);
    const last = await client.reply();
    expect([first.flags, first.payload.readUInt32BE(), last.flags]).toEqual([0, allocation, 1]);
    return last.payload;
  }
  const words = (...values) => join(...[dirty, ...values].map(be32));
  expect(await status({ offset: 24, length: 4000 })).toEqual(words(1000, 0, 512, 1, 2488, 0));
  expect(await status({ length: 4096, flags: FLAG.REQ_ONE })).toEqual(words(1024, 0));
  expect(await status({ offset: 1100, length: 7, flags: FLAG.REQ_ONE })).toEqual(words(7, 1));

  for (let offset = 0; offset < 2 ** 20; offset += 1024) await disk.discard(offset, 512);
  expect(await status({ length: 2 ** 24 })).toHaveLength(4 + 8 * 1024);
  await bitmaps.remove("b");
  expect(await client.request(CMD.STATUS, { length: 512 })).toMatchObject({ error: ERR.EIO, flags: 1 });
  expect(await client.request(CMD.READ, { length: 512 })).toMatchObject({ error: 0 });
});
