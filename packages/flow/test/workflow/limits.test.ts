import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { expect, onTestFinished, test, vi } from "vitest";
import { Alias, isPair } from "yaml";
import { scratchFile } from "../../../../test/support/scratch.ts";
import { checkGenerated, Workflow } from "../../src/index.ts";
import { runWorkflow } from "../support.ts";

const lines = (count, line) => Array.from({ length: count }, (_, index) => line(index + 1)).join("\n");
const withDefaults = (defaults, steps = "[{ do: 'true' }]") =>
  `defaults:\n${defaults}\ntasks: { main: { steps: ${steps} } }`;
const doubling = (count, twice) =>
  `  a0: xxxxxxxx\n${lines(count, (index) => `  a${index}: ${twice(`{{ vars.a${index - 1} }}`)}`)}`;
const asText = (half) => `"${half}${half}"`;

test.each([
  ["a workflow", (path) => new Workflow(path), "larger than 16 MiB"],
  ["a generated file", (path) => checkGenerated({ [path]: "text" }), "out of date"],
])("a pipe in place of %s is read only up to the limit", async (_, read, problem) => {
  const path = scratchFile("pipe.yml");
  execFileSync("mkfifo", [path]);
  const writer = spawn("sh", ["-c", 'exec head -c 40M /dev/zero > "$0"', path], { stdio: "ignore" });
  const exited = once(writer, "exit");
  expect(() => read(path)).toThrow(problem);
  expect(await exited).not.toEqual([0, null]);
});

test("the library's searches for keys and anchors, which are quadratic, are not used", async () => {
  const [some, resolve] = [vi.spyOn(Array.prototype, "some"), vi.spyOn(Alias.prototype, "resolve")];
  onTestFinished(() => vi.restoreAllMocks());
  const defaults = lines(50, (index) => `  a${index}: &a${index} ${index}\n  b${index}: *a${index}`);
  const step = `{ do: 'printf "a: &x 1\\nb: *x"', outputs: { b: "{{ vars.b50 }} {{ result.data.b }}" } }`;
  expect((await runWorkflow(withDefaults(defaults, `[${step}]`))).outputs).toEqual({ b: "50 1" });
  const searchesOfPairs = some.mock.contexts.filter((items) => isPair(items[0]));
  expect(searchesOfPairs.length).toBe(0);
  expect(resolve).not.toHaveBeenCalled();
});

test("a map's own keys win over merged ones, and an earlier merge over a later", async () => {
  const defaults = "  x: &x { a: 1, b: 1 }\n  y: &y { b: 2, c: 2, d: 2 }\n  z: { a: 0, <<: [*x, *y], d: 0, '<<': 3 }";
  const { outputs } = await runWorkflow(withDefaults(defaults, "[{ do: 'true', outputs: { z: '{{ vars.z }}' } }]"));
  expect(outputs.z).toEqual({ a: 0, b: 1, c: 2, d: 0, "<<": 3 });
});

test.each([
  ["text", doubling(39, asText), /^flow.yml:27: a value would exceed 128 MiB$/],
  ["a list", doubling(39, (half) => `["${half}", "${half}"]`), /^flow.yml:25: a value would exceed 128 MiB$/],
  ["depth", doubling(300, (inner) => `["${inner}"]`), /^flow.yml:203: a value is more than 200 levels deep$/],
  [
    "many values",
    `${doubling(23, asText)}\n${lines(20, (index) => `  b${index}: "{{ vars.a23 }}."`)}`,
    /^flow.yml:32: the variables of this run would exceed 512 MiB$/,
  ],
  [
    "aliases",
    `  a0: &a0 x\n${lines(39, (index) => `  a${index}: &a${index} [*a${index - 1}, *a${index - 1}]`)}`,
    /^flow.yml:\d+: what the aliases stand for would exceed 16 MiB$/,
  ],
  ["an alias of itself", "  a: &a [*a]", /^flow.yml:2: no anchor &a is complete/],
])("growth is stopped at its line: %s", async (_, defaults, problem) => {
  expect((await runWorkflow(withDefaults(defaults))).message).toMatch(problem);
});

test("outputs add up over a run, while a step's variables end with it", async () => {
  const steps = (key) => `[${lines(9, () => `{ do: 'true', ${key}: { a: "{{ vars.a23 }}" } },`).replaceAll("\n", "")}]`;
  const messageWith = async (key) => (await runWorkflow(withDefaults(doubling(23, asText), steps(key)))).message;
  expect(await messageWith("vars")).toBeUndefined();
  expect(await messageWith("outputs")).toContain("the outputs of this run would exceed 512 MiB");
});
