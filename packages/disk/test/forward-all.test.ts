import { setImmediate } from "node:timers/promises";
import { expect, test } from "vitest";
import { Disk, forwardAll, ramDisk } from "../src/index.ts";

const discards = (count) => Array.from({ length: count }, () => ({ kind: "discard", offset: 0, length: 512 }));

test.each([0, 20_000])("%i requests that need no waiting end once, inside the call", (count) => {
  const ends = [];
  forwardAll(ramDisk(4096), discards(count), { resolve: () => ends.push("done"), reject: (e) => ends.push(e) }, 2);
  expect(ends).toEqual(["done"]);
});

test("it keeps to its depth, and after a failure starts no more and waits for the rest", async () => {
  const [held, ends] = [[], []];
  const disk = new Disk({
    geometry: { size: 4096, sectorSize: 512, readOnly: false },
    supports: ["discard"],
    start: (_, completion) => void held.push(completion),
    close() {},
  });
  forwardAll(disk, discards(9), { resolve: () => ends.push("done"), reject: (e) => ends.push(e.message) }, 2);
  // A disk may pass an end on in a later turn of the event loop.
  async function stateAfter(step) {
    step();
    for (let turn = 0; turn < 5; turn++) await setImmediate();
    return [held.length, ends];
  }
  expect(held.length).toBe(2);
  expect(await stateAfter(() => held[0].resolve())).toEqual([3, []]);
  expect(await stateAfter(() => held[1].reject(new Error("worn out")))).toEqual([3, []]);
  expect(await stateAfter(() => held[2].resolve())).toEqual([3, [expect.stringContaining("worn out")]]);
});
