import { setImmediate as nextTurn } from "node:timers/promises";
import { expect, test } from "vitest";
import { eachInFlight, inParts } from "../src/index.ts";

function* numbers(count, failure) {
  for (let number = 0; number < count; number++) yield number;
  if (failure) throw failure;
}

async function* numbersLater(count, failure) {
  yield* numbers(count, failure);
}

const sources = [numbers, numbersLater];

test.for(sources)("each of %o runs once, in a slot of its own", async (source) => {
  const [seen, busy] = [[], new Set()];
  let most = 0;
  async function task(item, slot) {
    expect(busy).not.toContain(slot);
    expect(slot).toBeLessThan(4);
    most = Math.max(most, busy.add(slot).size);
    seen.push(item);
    for (let turn = 0; turn <= item % 3; turn++) await nextTurn();
    busy.delete(slot);
  }
  await eachInFlight(source(20), task, 4);
  expect([seen, most, busy.size]).toEqual([[...numbers(20)], 4, 0]);
});

test.for(sources)("a failure among %o starts no more, and waits for the tasks that run", async (source) => {
  const failure = new Error("broken");
  for (const items of [source(20), source(2, failure)]) {
    const finished = [];
    function task(item) {
      if (item === 2) throw failure;
      return nextTurn().then(() => finished.push(item));
    }
    await expect(eachInFlight(items, task, 8)).rejects.toBe(failure);
    expect(finished).toEqual([0, 1]);
  }
});

test.for([0, 1, 10, 11, 160, 1005])("parts cover %d bytes once", async (length) => {
  const lengths = [];
  await inParts(length, 10, (start, partLength) => {
    expect(start).toBe(10 * lengths.length);
    lengths.push(partLength);
  });
  expect(lengths).toEqual([...Array(Math.floor(length / 10)).fill(10), ...(length % 10 ? [length % 10] : [])]);
});

test("parts that complete at once leave the event loop its turn", async () => {
  const turn = new AbortController();
  setImmediate(() => turn.abort());
  await expect(inParts(2 ** 24, 1, () => turn.signal.throwIfAborted())).rejects.toMatchObject({ name: "AbortError" });
});

test.each([0, -1, Number.NaN])("parts of %d bytes are refused, as they would never end", async (partLength) => {
  await expect(inParts(10, partLength, () => {})).rejects.toMatchObject({ code: "INVALID_ARGUMENT" });
});
