import { deepStrictEqual } from "node:assert";
import { backendOver, Disk, DiskError, forward, ramDisk } from "@guestio/disk";
import { expect, test } from "vitest";
import { checkQcow2, createQcow2, openQcow2 } from "../../src/index.ts";

const MIB = 2 ** 20;

test.each([MIB + 4096, 64 * MIB])("an image whose growth to %i bytes was lost grows again", async (size) => {
  const store = ramDisk(0);
  await createQcow2(store, { size: MIB, clusterSize: 4096 });
  const durable = new Uint8Array(store.size);
  await store.read(0, durable);
  // This stands for a server that was killed before its last flush, so that the next finds a size that may not last.
  await using first = await openQcow2(store, { keepOpen: true });
  await first.resize(size);
  await first.close();

  let owesReport = false;
  function start(request, completion) {
    if (request.kind !== "flush" || !owesReport) return forward(store, request, completion);
    owesReport = false;
    completion.reject(new DiskError("DISK_IO", "the cache was lost"));
  }
  await using second = await openQcow2(new Disk(backendOver(store, { start, keepOpen: true })));
  await store.resize(durable.length);
  await store.write(0, durable);
  owesReport = true;
  await expect(second.flush()).rejects.toThrow("the cache was lost");

  const [written, found] = [new Uint8Array(4096).fill(7), new Uint8Array(4096).fill(1)];
  await second.read(size - 4096, found);
  deepStrictEqual(found, new Uint8Array(4096));
  await second.write(size - 4096, written);
  await second.flush();
  await second.close();

  expect((await checkQcow2(store)).errors).toEqual([]);
  await using third = await openQcow2(store);
  await third.read(size - 4096, found);
  deepStrictEqual(found, written);
});
