import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { toMermaid, Workflow } from "../../src/index.ts";
import { isRunning, runWorkflow, workflowFile } from "../support.ts";

/** A workflow whose first step stands on line 4. */
const main = (steps) => `tasks:\n  main:\n    steps:${steps.replaceAll("\n", "\n      ")}\n`;

test("each level of variables overrides those below it, and a step's do not leak", async () => {
  const levels = (names, value) => `{ ${[...names].map((name) => `${name}: ${value}`).join(", ")} }`;
  const echo = `echo ${[..."abcdefg"].map((name) => `{{ vars.${name} }}`).join(" ")}`;
  const text = `
defaults: ${levels("abcdefg", "default")}
env_groups: { shared: { vars: ${levels("bcdefg", "group")} } }
environments: { lab: { group: shared, vars: ${levels("cdefg", "env")} } }
tasks:
  main:
    vars: { a: caller }
    steps: [{ task: inner, vars: { b: caller }, with: ${levels("efg", "with")} }]
  inner:
    vars: ${levels("defg", "task")}
    steps:
      - { vars: ${levels("fg", "step")}, do: "${echo}" }
      - { do: "${echo}" }`;
  const { stdout } = await runWorkflow(text, { env: "lab", vars: { g: "flag" } });
  expect(stdout).toBe("default group env task with step flag\ndefault group env task with with flag\n");
  expect((await runWorkflow(text, { task: "inner" })).stdout).toMatch(/^default default default task task step step\n/);
});

test("values keep their types, and use templates over lower levels and overrides", async () => {
  const text = `
defaults: { n: 1, on: true, id: "007", big: 18446744073709551615, list: [1, { a: 2 }], dir: /a, file: "{{ vars.dir }}/f", raw: x }
${main(`
- vars: { n: "{{ vars.n }}", id: "{{ vars.id }}!", deep: { copy: ["{{ vars.list.1 }}"] } }
  do: echo {{ vars.list }} {{ vars.raw }}
  outputs: { all: ["{{ vars.n }}", "{{ vars.on }}", "{{ vars.id }}", "{{ vars.big }}", "{{ vars.deep }}", "{{ vars.file }}"] }`)}`;
  const { stdout, outputs } = await runWorkflow(text, { vars: { dir: "5", on: "false", raw: "{{ vars.n }}" } });
  expect(stdout).toBe('[1,{"a":2}] {{ vars.n }}\n');
  expect(outputs.all).toEqual([1, false, "007!", "18446744073709551615", { copy: [{ a: 2 }] }, "5/f"]);
});

test.each([
  ["{{ result.output }}", " ID=a1\nport=80 "],
  ["{{ result.exit_code }}", 0],
  ['{{ result.output | regexFind "ID=(.+)" | upper }}', "A1"],
  ['{{ result.output | regexFind "\\\\d\\d" }}', "80"],
  ["{{ result.output | regexFind `(?im)^PORT=(?P<n>[[:digit:]]{2})` }}", "80"],
  ['{{ result.output | regexFind "none" | default "}}|" }}', "}}|"],
  ["{{ result.output | trim | len }}", 13],
  ["{{ vars.unset.deep | upper | default 5 }}", 5],
  ['{{ default (lower "A") env.FLOW_UNSET }}', "a"],
  ["{{ .env.PATH }}", process.env.PATH],
  ['a {{- "{{" -}} b}}', "a{{b}}"],
  ["{{{ 1 }}}", "{1}"],
])("the template %s", async (template, expected) => {
  const steps = `\n- do: printf ' ID=a1\\nport=80 \\n'\n  outputs: { value: ${JSON.stringify(template)} }`;
  const { outputs, message } = await runWorkflow(main(steps));
  expect(message ?? outputs.value).toBe(expected);
});

test("a step has its output, data, folder and environment, and a value stays text", async () => {
  const { stdout, stderr, outputs, folder } = await runWorkflow(
    main(`
- name: a
  func: shell
  args: { cmd: 'echo note >&2; sleep 0.05; echo "{\\"n\\": [$N]}"' }
  env: { N: 7 }
  outputs: { n: "{{ result.data.n.0 }}", both: "{{ result.output }}", status: mine, hostile: "'; $(exit 1) \\"" }
- do: pwd; echo {{ steps.a.status }} {{ steps.a.exit_code }} $(({{ steps.a.n }} + 1)) '{{ steps.a.hostile }}'
- { do: pwd, dir: / }`),
  );
  expect(stdout).toBe(`{"n": [7]}\n${folder}\nmine 0 8 '; $(exit 1) "\n/\n`);
  expect(stderr).toBe("note\n");
  expect(outputs).toMatchObject({ n: 7, both: 'note\n{"n": [7]}' });
});

test("a value larger than an argument can be reaches the command", async () => {
  const steps = `
- { name: a, do: "head -c 300000 /dev/zero | tr '\\\\0' x" }
- { do: "printf %s {{ steps.a.output }} | wc -c", outputs: { size: "{{ result.output }}" } }`;
  expect((await runWorkflow(main(steps))).outputs).toEqual({ size: "300000" });
});

test("a call shows its task's outputs, flat and by step", async () => {
  const { stdout } = await runWorkflow(`${main(`
- { name: call, task: inner, with: { n: 2 }, outputs: { picked: "{{ steps.call.one.x }}" } }
- do: echo {{ steps.call.x }} {{ steps.call.picked }} {{ steps.call.one.output }} {{ steps.call.status }}`)}
  inner:
    vars: { twice: "{{ vars.n }}{{ vars.n }}" }
    steps:
      - { name: one, do: echo hi, outputs: { x: "{{ vars.twice }}" } }
      - { name: two, do: "true", outputs: { x: later } }`);
  expect(stdout).toBe("hi\nlater 22 hi success\n");
});

test("scripts set variables for their own step, and have vars, result and utils but no more", async () => {
  const { outputs, stdout, stderr, message } = await runWorkflow(
    main(`
- vars: { n: 2 }
  map_in: spec.list = [vars.n, vars.n + 1]; console.log("hello", spec); Promise.reject(1)
  do: echo {{ vars.list }}
  map_out: |
    const list = utils.parseJSON(result.output);
    spec.all = [utils.sum(list), utils.avg(vars.list), utils.unique([1, 1, "1"]), utils.flatten([1, [2, [3]]]),
      utils.trim(" a "), utils.upper("a"), utils.lower("A"), utils.stringifyJSON([1], true), utils.toJSON({}),
      utils.toYAML({ a: 1 }), result.exit_code, result.data[1], typeof require,
      ...[globalThis, utils.sum, list].map((value) => value.constructor.constructor("return typeof process")())];
  outputs: { all: "{{ vars.all }}" }
- do: echo {{ vars.list | default "gone" }}`),
  );
  expect(message ?? outputs.all).toEqual([
    ...[5, 2.5, [1, "1"], [1, 2, 3], "a", "A", "a", "[\n  1\n]", "{}", "a: 1\n", 0, 3],
    ...Array(4).fill("undefined"),
  ]);
  expect([stdout, stderr]).toEqual(["[2,3]\ngone\n", 'hello {"list":[2,3]}\n']);
});

test.each([
  [
    "- do: echo why >&2; exit 3",
    'flow.yml:4: step "#1" of task "main" failed: `echo why >&2; exit 3` ended with exit code 3: why',
  ],
  ["- { do: sleep 100, timeout: 50ms }", "timed out after 0.05 s"],
  ["- { do: 'true', timeout: 0.5, map_in: 'for (;;);' }", "timed out after 0.5 s"],
  ["- do: 'true'\n  map_out: |\n    spec.a = 1;\n    spec.b.c = 2;", "flow.yml:7: map_out: TypeError"],
  ["- { do: 'true', map_in: 'spec.n = 0 / 0' }", "the value of n in spec is NaN"],
  [
    "- { do: 'echo {{ vars.sise }}', map_in: 'spec.size = 1' }",
    'flow.yml:4: unknown variable "sise" (did you mean "size"?)',
  ],
  ["- { do: 'echo $(({{ vars.n }}))', vars: { n: 'a[$(id)]' } }", "must be a whole number"],
  ["- do: echo {{ env.FLOW_UNSET }}", 'unknown environment variable "FLOW_UNSET"'],
  ["- { do: 'echo {{ vars.a.constructor }}', vars: { a: {} } }", 'unknown key "constructor" in vars.a'],
])("a failure stops the workflow: %j", async (step, problem) => {
  const { message, stdout, error } = await runWorkflow(main(`\n${step}\n- do: echo later`));
  expect(message).toContain(problem);
  expect([stdout, error.step]).toEqual(["", "#1"]);
});

test("on_error goes on, and later steps see how it went", async () => {
  const { stdout, stderr } = await runWorkflow(
    main(`
- { name: a, do: exit 3, on_error: warn, outputs: { code: "{{ result.exit_code }}" } }
- { name: b, do: sleep 100, timeout: 10ms, on_error: ignore }
- do: echo {{ steps.a.status }} {{ steps.a.code }} {{ steps.b.status }} {{ steps.b.exit_code }}`),
  );
  expect(stdout).toBe("warning 3 ignored 124\n");
  expect(stderr).toMatch(/^warning: .*step "a".*exit code 3\n$/);
});

test("every finally step runs after a timeout, from the inside out, and the first failure is reported", async () => {
  const { stdout, stderr, message } = await runWorkflow(`${main(`
- name: outer
  task: inner
  timeout: 300ms
  vars: { word: own }
  finally:
    - do: exit 9
    - do: echo {{ vars.word }} {{ steps.outer.status }}
- do: echo later`)}
  inner:
    steps: [{ do: sleep 100, on_error: ignore, finally: [{ do: echo inner }] }, { do: echo later }]`);
  expect(stdout).toBe("inner\nown failed\n");
  expect(message).toBe('flow.yml:4: step "outer" of task "main" failed: timed out after 0.3 s');
  expect(stderr).toContain("exit code 9");
});

test("a program in the background outlives its step, but not the workflow", async () => {
  const { folder, message } = await runWorkflow(main("\n- do: sleep 100 & echo $! > pid\n- do: kill -0 $(cat pid)"));
  expect(message).toBeUndefined();
  expect(isRunning(readFileSync(join(folder, "pid"), "utf8"))).toBe(false);
});

test.each([
  ["- do: a\n  timout: 1s", '6: unknown key "timout" (did you mean "timeout"?)'],
  ["- do: a\n  catch: []", `6: OrchStep's key "catch" is not supported`],
  ["- vars: { size: 1 }\n  do: |\n    a\n    b {{ vars.sise }}", '8: unknown variable "sise" (did you mean "size"?)'],
  ["- do: a {{ steps.frist.x }}", '5: unknown step "frist" (did you mean "first"?)'],
  ["- do: a {{ steps.first.ouput }}", '5: unknown key "ouput" in steps.first (did you mean "output"?)'],
  ["- { name: own, do: a, outputs: { x: '{{ steps.own.output }}' } }", '5: unknown step "own"'],
  ["- task: mian", '5: unknown task "mian" (did you mean "main"?)'],
  ["- task: main", "5: tasks call each other in a circle: main -> main"],
  ["- do: a {{ 1 | uper }}", '5: in {{ 1 | uper }}: unknown filter "uper" (did you mean "upper"?)'],
  ["- do: a {{ 1 | default }}", "5: in {{ 1 | default }}: default takes 2"],
  ['- do: a {{ 1 | regexFind "(" }}', '5: in {{ 1 | regexFind "(" }}: Invalid regular expression'],
  ["- do: a {{ var.x }}", '5: in {{ var.x }}: unknown name "var" (did you mean "vars"?)'],
  ["- do: a {{ vars.x", "5: a {{ or a quote inside it is not closed"],
  ["- do: a {{ result.output }}", `5: "result" exists only in a step's outputs`],
  ["- do: {{ vars.x }}", "5: a value that starts with {{ needs quotes around it"],
  ["- { name: first, do: a }", '5: task "main" already has a step "first", at flow.yml:4'],
  ["- { func: http, do: a }", '5: unknown func "http" (known: shell, assert)'],
  ["- { do: a, on_error: wran }", '5: unknown on_error "wran" (did you mean "warn"?)'],
  ["- { do: a, timeout: soon }", "5: timeout must be a time"],
  ["- { do: a, task: b }", '5: a step that calls a task cannot have "do"'],
  ["- { do: [a] }", '5: "do" must be text, but is a list'],
  ["- just text", '5: each item of "steps" must be a map, but is text'],
  ["- do: a\n  map_in: |\n    ok();\n    not ok", "8: map_in: SyntaxError"],
  ["- do: a\n  do: b", "6: Map keys must be unique"],
])("a mistake is found before anything runs: %j", async (step, problem) => {
  const { message, stdout } = await runWorkflow(main(`\n- { name: first, do: echo ran }\n${step}`));
  expect(message).toContain(`flow.yml:${problem}`);
  expect(stdout).toBe("");
});

test.each([
  [{ task: "mani" }, 'unknown task "mani" (did you mean "main"?)'],
  [{ env: "lab" }, 'unknown environment "lab" (there are none)'],
  [{ vars: { sise: "1" } }, 'unknown variable "sise" (did you mean "size"?)'],
])("a wrong choice is the caller's mistake: %j", async (choices, problem) => {
  const { error, message } = await runWorkflow(main("\n- do: echo {{ vars.size }}"), choices);
  expect([error.code, message]).toEqual(["INVALID_ARGUMENT", `flow.yml: ${problem}`]);
});

test("files saved on Windows, and anchors, read as any other", async () => {
  const text = `\ufeff${main("\n- &first\n  do: |\n    echo é\n    echo b\n- <<: *first")}`.replaceAll("\n", "\r\n");
  for (const encoding of ["utf8", "utf16le"]) {
    expect((await runWorkflow(Buffer.from(text, encoding))).stdout).toBe("é\nb\né\nb\n");
  }
});

test("a workflow is drawn with each task once", () => {
  const { file } = workflowFile(
    `${main("\n- { name: a, task: t, finally: [{ name: b, task: t }] }")}  t: { steps: [] }`,
  );
  expect(toMermaid(new Workflow(file))).toBe(`flowchart TD
  n0(["main"])
  n1["a"]
  n2(["t"])
  n3["b"]
  n0 --> n1
  n1 -->|"calls"| n2
  n1 -->|"finally"| n3
  n3 -->|"calls"| n2
`);
});
