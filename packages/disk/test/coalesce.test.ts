import { setImmediate } from "node:timers/promises";
import { expect, test } from "vitest";
import { coalesce } from "../src/index.ts";

test("all who call during a run share the next one, which starts even if the first fails", async () => {
  const runs = [];
  const flush = coalesce(() => new Promise((resolve, reject) => runs.push({ resolve, reject })));
  const first = flush();
  await setImmediate();
  const later = Array.from({ length: 1000 }, flush);
  await setImmediate();
  expect(runs).toHaveLength(1);
  runs[0].reject(new Error("lost"));
  await expect(first).rejects.toThrow("lost");
  await setImmediate();
  runs[1].resolve();
  await Promise.all(later);
  expect(runs).toHaveLength(2);
});
