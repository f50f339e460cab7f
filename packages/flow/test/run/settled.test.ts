import { expect, test } from "vitest";
import { runSettled, StepError, step, variable } from "../../src/index.ts";

class Full extends Error {}
class VeryFull extends Full {}
const quiet = { quiet: true };
const failing = (error, options) => step({ title: "fill", run: () => Promise.reject(error), ...options });

test("a run that succeeds gives its value", async () => {
  expect(await runSettled(step({ title: "a", errors: [Full], run: () => 1 }), quiet)).toEqual({ ok: true, value: 1 });
});

test("a declared error of an earlier step is the result, after the clean-ups", async () => {
  const cause = new VeryFull("no room");
  const cleaned = [];
  const first = step({ title: "first", run: (_, { defer }) => defer(() => cleaned.push("first")) });
  const { ok, error } = await runSettled(failing(cause, { after: [first], errors: [Full] }).map(String), quiet);
  expect([ok, error instanceof StepError, error.step, cleaned]).toEqual([false, true, "fill", ["first"]]);
  expect(error.cause).toBe(cause);
});

test("what is not in the type of the result rejects", async () => {
  await expect(runSettled(failing(new Full("a"), { errors: [VeryFull] }), quiet)).rejects.toThrow('"fill" failed: a');
  const aborted = { signal: AbortSignal.abort(new Full()) };
  await expect(runSettled(failing(new Full(), { errors: [Full] }), aborted)).rejects.toThrow("the run was aborted");

  const [read, write] = variable("size");
  failing(new Full("b"), { errors: [Full], writes: { write } });
  await expect(runSettled(read, quiet)).rejects.toThrow('"fill" failed: b');
  expect((await runSettled(step({ title: "a", inputs: { read }, errors: [Full], run() {} }), quiet)).ok).toBe(false);
});

test.each([[Full], [["full"]], [[() => {}]]])("errors must be a list of classes: %#", (errors) => {
  expect(() => failing(null, { errors })).toThrow("errors must be a list of classes");
});
