import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { toMermaid, Workflow } from "../../src/index.ts";
import { delayAfter } from "../../src/workflow/retry.ts";
import { capture, failureOf, runWorkflow, workflowFile } from "../support.ts";

/** A workflow whose first step stands on line 6. */
const main = (steps) => `defaults: { n: 7, text: ready now, list: [a, b], no: "false" }
tasks:
  say: { vars: { word: said }, steps: [{ name: inner, do: "echo {{ vars.word }}", outputs: { word: "{{ vars.word }}" } }] }
  main:
    steps:${steps.replaceAll("\n", "\n      ")}\n`;

async function printedBy(steps, choices) {
  const { stdout, message } = await runWorkflow(main(steps), choices);
  expect(message).toBeUndefined();
  return stdout.trim().split("\n").join(", ");
}

test("the manual's example runs", async () => {
  const manual = readFileSync(new URL("../../../../docs/flow.md", import.meta.url), "utf8");
  const { stdout, message } = await runWorkflow(/```yaml\n(description:.*?)```/s.exec(manual)[1]);
  expect([stdout, message]).toEqual(["direct\ndirect 4096\ndirect 65536\n", undefined]);
});

test("templates compare and combine", async () => {
  const cases = {
    'eq vars.n "7"': true,
    "eq vars.n 1 2 7": true,
    'eq "1.0" "1"': false,
    "ne vars.no false": false,
    'lt "9" "10"': true,
    'ge "a" "b"': false,
    "le vars.n 7": true,
    "gt vars.n 7": false,
    "and 1 vars.no vars.list.9": "false",
    "or 0 vars.n vars.list.9": 7,
    "not (empty vars.unset)": false,
    'contains vars.text "now"': true,
    'contains "now" vars.text': true,
    'vars.text | contains "now"': true,
    'contains "hello" "ell"': true,
    'contains vars.list ","': false,
    'hasPrefix vars.text "now"': false,
    'hasSuffix vars.text "now"': true,
    'regexMatch "x*" vars.text': true,
    "vars.unset || vars.other || vars.n": 7,
  };
  const outputs = Object.fromEntries(Object.keys(cases).map((source) => [source, `{{ ${source} }}`]));
  expect((await runWorkflow(main(`\n- ${JSON.stringify({ do: "true", outputs })}`))).outputs).toEqual(cases);
});

test.each([
  ["9", "big, big big"],
  ["7", "said, said said"],
  ["5", "five, five five"],
  ["1", "small 1, small small"],
])("the first branch that holds is taken, and gives its outputs: %s", async (n, printed) => {
  const steps = `
- name: pick
  if: "{{ gt vars.n 8 }}"
  then: [{ name: inner, do: echo big, outputs: { word: big } }]
  elif:
    - { if: "{{ gt vars.n 6 }}", then: say }
    - { if: "{{ gt vars.n 4 }}", task: say, with: { word: five } }
  else:
    then: [{ name: other, do: "echo small {{ vars.n }}", outputs: { word: small } }]
  outputs: { chosen: "{{ steps.inner.word || steps.other.word }}" }
- do: echo {{ steps.pick.chosen }} {{ steps.pick.word }}`;
  expect(await printedBy(steps, { vars: { n } })).toBe(printed);
});

test("a skipped step runs nothing, and says so", async () => {
  const steps = `
- { name: a, if: "{{ vars.no }}", loop: "{{ vars.list.9 }}", do: echo a, finally: [{ do: echo last }] }
- { if: false, do: echo b, else: say }
- do: echo {{ steps.a.status }} {{ steps.a.exit_code }} {{ steps.a.outputs }}`;
  expect(await printedBy(steps)).toBe("said, skipped 0 []");
});

test.each([
  ["3", "1, 2, 3"],
  ["0", ""],
  ['"{{ vars.list }}"', "a, b"],
  [`'["x", 2]'`, "x, 2"],
  ["{ range: [1, 6, 2] }", "1, 3, 5"],
  ['{ range: ["{{ vars.n }}", 5, -1] }', "7, 6, 5"],
  ["{ range: [2, 1] }", ""],
  ['{ count: 9, delay: 1ms, until: "{{ eq steps.each.output 2 }}" }', "1, 2"],
])("the loop %s", async (loop, printed) => {
  expect(await printedBy(`\n- { name: each, loop: ${loop}, do: "echo {{ loop.item }}" }`)).toBe(printed);
});

test("loops filter, nest, call tasks and collect outputs", async () => {
  const steps = `
- name: each
  vars: { all: [a, b, c], upper: "{{ loop.letter | upper }}" }
  loop: { items: "{{ vars.all }}", as: letter }
  if: '{{ ne vars.upper "B" }}'
  then:
    - { loop: 2, task: say, with: { word: "{{ vars.upper }}{{ loop.letter }}{{ loop.index }}{{ loop.last }}" } }
  finally: [{ do: echo once }]
- do: echo {{ steps.each.outputs }} {{ steps.each.word }}`;
  expect(await printedBy(steps)).toBe(
    'Aa0false, Aa1true, Cc0false, Cc1true, once, [{"word":"Aa1true"},{"word":"Cc1true"}] Cc1true',
  );
});

test.each([
  ["continue", "1, 2, 3, success 2 2"],
  ["break", "1, 2, success 1 2"],
  ["fail", "1, 2, ignored 1 2"],
])("a loop with on_error: %s", async (mode, printed) => {
  const steps = `
- name: each
  loop: { count: 3, on_error: ${mode}, collect_errors: true }
  on_error: ignore
  do: echo {{ loop.item }}; test {{ loop.item }} != 2
- do: echo {{ steps.each.status }} {{ len steps.each.outputs }} {{ steps.each.errors.0.item }}`;
  expect(await printedBy(steps)).toBe(printed);
});

const COUNT = "echo >> tries; n=$(wc -l < tries); echo $n; test $n = 3 || exit $n";

test.each([
  ["max_attempts: 5", "1, 2, 3, last, success"],
  ["max_attempts: 2", "1, 2, last, ignored"],
  ['max_attempts: 5, when: "{{ eq result.exit_code 1 }}"', "1, 2, last, ignored"],
  ['max_attempts: 5, when: "{{ gt retry.attempt 1 }}"', "1, last, ignored"],
])("retry with %s", async (settings, printed) => {
  const steps = `
- { name: a, do: "${COUNT}", retry: { interval: 0, ${settings} }, on_error: ignore, finally: [{ do: echo last }] }
- do: echo {{ steps.a.status }}`;
  expect(await printedBy(steps)).toBe(printed);
});

test("pauses grow, vary and stop at their limit", () => {
  const policy = { intervalMs: 1000, backoffRate: 2, maxDelayMs: 5000, jitter: 0.5 };
  expect([1, 2, 3, 4, 5000].map((attempt) => delayAfter(attempt, policy, 0.5))).toEqual([1000, 2000, 4000, 5000, 5000]);
  expect([delayAfter(1, policy, 0), delayAfter(1, policy, 1), delayAfter(9, policy, 1)]).toEqual([500, 1500, 5000]);
  expect(delayAfter(5000, { ...policy, intervalMs: 0 }, 0)).toBe(0);
});

const FALSE = "func: assert, args: { condition: false }";

test.each([
  `{ ${FALSE}, retry: { max_attempts: 2, interval: 1h }, total_timeout: 20ms }`,
  `{ ${FALSE}, loop: { count: 2, delay: 1h, on_error: continue }, total_timeout: 20ms }`,
  "{ loop: 100000, if: true, then: [{ loop: 100000, if: true, then: [] }], total_timeout: 20ms }",
  "{ do: sleep 100, loop: { count: 2, timeout: 20ms } }",
  "{ do: sleep 100, timeout: 20ms, retry: { max_attempts: 2, interval: 0 } }",
])("a time limit ends %s", async (step) => {
  expect((await runWorkflow(main(`\n- ${step}`))).message).toMatch(/^flow.yml:6: .*timed out after 0.02 s$/);
});

test("an abort ends the pause of a retry", async () => {
  const { file } = workflowFile(main(`\n- { ${FALSE}, retry: { max_attempts: 2, interval: 1h } }`));
  const controller = new AbortController();
  const stderr = { write: (line) => line.includes("attempt 1 of 2 failed") && setImmediate(() => controller.abort()) };
  const options = { ...capture().options, quiet: false, stderr, signal: controller.signal };
  expect((await failureOf(new Workflow(file).run(options))).code).toBe("FLOW_ABORTED");
});

test("JavaScript serves in every condition, and an assertion names all that are false", async () => {
  const { stdout, message, error } = await runWorkflow(
    main(`
- name: each
  loop: { count: 9, until: 'steps.each.output.includes("4")' }
  if: loop.item % 2 === 0 && vars.n > 1 && env.PATH !== undefined
  do: echo {{ loop.item }}
  outputs: { n: "{{ loop.item }}" }
- do: "${COUNT}"
  retry: { max_attempts: 5, interval: 0, when: 'result.error.includes("exit code") && retry.attempt < 3;' }
- func: assert
  args:
    conditions:
      - condition: sum(steps.each.outputs, "n") === 6 && avg(steps.each.outputs, "n") === 3
      - any(steps.each.outputs, "n", 4) && !all(steps.each.outputs, "n", 4) && count(steps.each.outputs, "n", 2) === 1
      - first(vars.list) + last(vars.list) + at(vars.list, 1) + pluck(steps["each"].outputs, "n") === "abb2,4"
      - { condition: count(steps.each.outputs) > 2, desc: "more than {{ len vars.list }}" }
      - condition: "{{ vars.no }}"
- do: echo later`),
  );
  expect(stdout).toBe("2\n4\n1\n2\n3\n");
  expect(message).toBe(
    'flow.yml:13: step "#3" of task "main" failed: ' +
      "more than 2 (`count(steps.each.outputs) > 2` is false); `{{ vars.no }}` is false",
  );
  expect(error.cause.code).toBe("FLOW_ASSERTION_FAILED");
});

test.each([
  ["{ do: a, if: '{{ vars.n }} == 1' }", '"if" must be one template'],
  ["{ do: a, if: 'vars.n >' }", "if: SyntaxError"],
  ["{ do: a, if: '{{ vars.lst }}' }", 'unknown variable "lst"'],
  ["{ do: a, else: say }", '"else" belongs to a step that has an "if"'],
  ["{ do: a, if: true, else: sya }", 'unknown task "sya"'],
  ["{ do: a, if: true, then: [] }", 'a step with "then" cannot have "do"'],
  ["{ do: a, if: true, elif: [{ do: b }] }", 'each item of "elif" needs an "if"'],
  ["{ if: false, then: [{ task: main }] }", "tasks call each other in a circle"],
  ["{ if: false, then: [{ do: '{{ vars.lst }}' }] }", 'unknown variable "lst"'],
  ["{ do: '{{ loop.item }}' }", '"loop" exists only in a step that has a loop'],
  ["{ do: '{{ loop.itme }}', loop: 1 }", 'unknown key "itme" in loop (did you mean "item"?)'],
  ["{ do: a, loop: many }", 'the items of a loop must be a list, not "many"'],
  ["{ do: a, loop: -1 }", "the count of a loop must be a whole number"],
  ["{ do: a, loop: 1000000000000 }", "a loop has at most 100000 iterations"],
  ["{ do: a, loop: { range: [1, 2, 0] } }", "range must be"],
  ["{ do: a, loop: { count: 1, items: [] } }", "a loop needs one of"],
  ["{ do: a, loop: { count: 1, as: index } }", "as must be a name"],
  ["{ do: a, retry: {} }", '"retry" needs "max_attempts"'],
  ["{ do: a, retry: { max_attempts: 0 } }", "max_attempts must be a whole number from 1"],
  ["{ do: a, retry: { max_attempts: 2, interval: soon } }", "interval must be a time"],
  ["{ func: assert, args: { conditions: [] } }", "an assert needs either"],
  ["{ func: assert, do: a }", 'an assert cannot have "do"'],
])("a mistake is found before anything runs: %s", async (step, problem) => {
  const { message, stdout } = await runWorkflow(main(`\n- do: echo ran\n- ${step}`));
  expect(message).toContain(`flow.yml:7: ${problem}`);
  expect(stdout).toBe("");
});

test("branches are drawn", () => {
  const { file } = workflowFile(main("\n- { name: a, if: true, then: [{ do: b }], else: say }\n- do: c"));
  const edges = toMermaid(new Workflow(file)).match(/n\d -->.*/g);
  expect(edges).toEqual(["n0 --> n1", "n2 --> n3", 'n1 -->|"calls"| n2', 'n1 -->|"branch"| n4', "n1 --> n5"]);
});
