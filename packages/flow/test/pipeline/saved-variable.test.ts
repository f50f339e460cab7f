import { expect, onTestFinished, test, vi } from "vitest";
import {
  constant,
  listOf,
  Pipeline,
  restoreVariable,
  run,
  saveVariable,
  secretFromEnv,
  step,
  variable,
} from "../../src/index.ts";
import { capture } from "../support.ts";

const viaText = (end) => JSON.parse(JSON.stringify(saveVariable(end)));

function written(name, value, options) {
  const [read, end] = variable(name, options);
  step({ title: name, writes: { end }, run: (_, { write }) => write("end", value) });
  return read;
}

test("static values come back static, and named ones as the known variable", async () => {
  const [fixed, write] = variable("fixed");
  write.writeStatic(null);
  expect(restoreVariable(viaText(fixed.zip(constant({ a: [1] })))).staticValue()).toEqual([null, { a: [1] }]);
  const size = written("size", 1);
  expect(restoreVariable(viaText(size), [size, size]).isSame(size)).toBe(true);
  const restored = restoreVariable(viaText(listOf([size, constant(0).zip(size)])), [written("size", 2)]);
  expect(await run(restored, capture().options)).toEqual([2, [0, 2]]);
});

test("a secret is not written out, even after a run, and is masked once it is restored", async () => {
  onTestFinished(() => vi.unstubAllEnvs());
  vi.stubEnv("TOKEN", "hunter2");
  const password = written("password", "swordfish", { secret: true });
  const both = secretFromEnv("TOKEN").zip(password);
  const { printed, options } = capture();
  expect(await run(both, options)).toEqual(["hunter2", "swordfish"]);
  expect(viaText(both)).toEqual({
    kind: "flow variable",
    version: 1,
    source: "list",
    items: [
      { source: "environment", name: "TOKEN", secret: true },
      { source: "step", name: "password", secret: true },
    ],
  });
  const restored = restoreVariable(viaText(both), [password]);
  await run(step({ title: "a", inputs: { restored }, run: ({ restored }, { log }) => log(restored.join()) }), options);
  expect([restored.isSecret, printed.stderr]).toEqual([true, "***,***\n"]);
  expect(() => restoreVariable(viaText(password), [written("password", "")])).toThrow("secret is true in the state");
});

test("a restored parameter or output still reaches its job", async () => {
  const pipeline = new Pipeline({ name: "p" });
  const rounds = pipeline.parameter("rounds", { default: 3 });
  const { size } = pipeline.job({ title: "a", outputs: { size: constant("1G") } }).outputs;
  const both = restoreVariable(viaText(rounds.zip(size)), [written("rounds", 0), rounds, size]);
  const show = step({ title: "show", inputs: { both }, run: ({ both }, { log }) => log(both.join()) });
  pipeline.job({ title: "b", steps: [show] });
  const { printed, options } = capture();
  await pipeline.run({ ...options, job: "b" });
  expect(printed.stderr).toBe("3,1G\n");
});

test("what cannot be saved is refused", () => {
  const size = written("size", 1);
  for (const end of [size.map(String), size.after(size), size.sideEffect()]) {
    expect(() => saveVariable(end)).toThrow("is computed by code");
  }
  expect(() => saveVariable(variable("a")[1])).toThrow("must be the read end");
  let doubled = size;
  for (let count = 0; count < 40; count++) doubled = doubled.zip(doubled);
  expect(() => saveVariable(doubled)).toThrow("more than 100000 parts");
});

const circle = { source: "list", items: [] };
circle.items.push(circle);

test.each([
  [{ version: 2 }, "version is 2"],
  [{ source: "other", name: "size" }, "no known source"],
  [{ source: "static" }, "value must be JSON"],
  [{ source: "environment", name: "a b" }, 'the secret "a b" must be'],
  [{ source: "step", name: "sise" }, 'no known variable is named "sise" (did you mean "size"?)'],
  [{ source: "step", name: "size" }, 'two known variables are named "size"'],
  [{ source: "list", items: [1] }, "items[0] must be an object"],
  [circle, "more than 200 levels deep"],
])("a bad state is refused: %#", (fields, problem) => {
  const known = [written("size", 1), written("size", 2)];
  expect(() => restoreVariable({ kind: "flow variable", version: 1, ...fields }, known)).toThrow(
    expect.objectContaining({ code: "BAD_STATE", message: expect.stringContaining(problem) }),
  );
});
