import { setImmediate } from "node:timers/promises";
import { expect, test } from "vitest";
import { promiseOf, SharedFlush } from "../src/index.ts";

test("a polling caller's flush starts at once, overlaps no other, and shares each failure", async () => {
  const running = [];
  const start = (completion) => void running.push(completion);
  const shared = new SharedFlush("disk", () => promiseOf(start), start);
  const [polling, other] = [shared.forPollingCaller(), shared.forCaller()];
  const outcomeOf = (flush) => flush.then(() => "ok").catch(({ message }) => message);
  async function endOnlyFlush(error) {
    await setImmediate();
    expect(running).toHaveLength(1);
    if (error) running.pop().reject(error);
    else running.pop().resolve();
  }

  const first = outcomeOf(promiseOf(polling));
  expect(running).toHaveLength(1);
  const second = outcomeOf(other());
  await endOnlyFlush(new Error("lost"));
  await endOnlyFlush();
  expect([await first, await second]).toEqual(["lost", expect.stringContaining("an earlier flush failed")]);

  const third = outcomeOf(other());
  await setImmediate();
  const fourth = outcomeOf(promiseOf(polling));
  await endOnlyFlush(new Error("lost again"));
  await endOnlyFlush();
  expect([await third, await fourth]).toEqual(["lost again", expect.stringContaining("an earlier flush failed")]);

  const last = outcomeOf(promiseOf(polling));
  await endOnlyFlush();
  expect(await last).toBe("ok");
});
