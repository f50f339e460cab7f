import fc from "fast-check";
import { expect, test } from "vitest";
import { parse } from "yaml";
import { conditions, Pipeline, step } from "../../src/index.ts";
import { capture } from "../support.ts";
import { evaluateOnAzure } from "./azure.ts";
import { evaluateOnGithub } from "./github.ts";

const value = fc.constantFrom(0, 1, false, null, "", "a", "A");
const { condition } = fc.letrec((tie) => ({
  condition: fc.oneof(
    { maxDepth: 2 },
    fc.tuple(fc.constantFrom("always", "cancelled", "draft", "pullRequest", "parameter")),
    fc.tuple(fc.constantFrom("succeeded", "failed", "output"), fc.nat(5), value),
    fc.tuple(fc.constantFrom("not", "and", "or"), tie("condition"), tie("condition")),
  ),
}));
const job = fc.record({
  needs: fc.array(fc.nat(5), { maxLength: 2 }),
  when: fc.option(condition, { freq: 2 }),
  guard: fc.oneof(fc.constant(null), fc.constant(["always"]), fc.option(condition, { freq: 2 })),
  fails: fc.constantFrom(false, false, true),
  output: value,
});

/** The pipeline of `specs`. Its jobs add their ids to `ran`. */
function pipelineOf(specs, ran) {
  const pipeline = new Pipeline({ name: "p", files: { github: "github", azure: "azure" } });
  const deep = pipeline.parameter("deep", { default: true, stable: true });
  const jobs = [];
  const earlier = (index) => jobs[index % jobs.length];
  function conditionOf([kind, first, second]) {
    if (kind === "parameter") return deep.equals(true);
    if (kind in conditions) return conditions[kind];
    if (Array.isArray(first)) return conditionOf(first)[kind](conditionOf(second));
    if (jobs.length === 0) return conditions.always;
    return kind === "output" ? earlier(first).outputs.value.equals(second) : earlier(first)[kind]();
  }
  for (const [index, { needs, when, guard, fails, output }] of specs.entries()) {
    const title = `j${index}`;
    const run = () => {
      ran.push(title);
      if (fails) throw new Error("planned");
    };
    const added = pipeline.job({
      title,
      needs: needs.flatMap((need) => earlier(need) ?? []),
      when: when ? conditionOf(when) : undefined,
      outputs: { value: step({ title, run }).map(() => output) },
    });
    jobs.push(guard ? added.replaceDefaultGuard(conditionOf(guard)) : added);
  }
  return pipeline;
}

/** The jobs that a CI system runs. In both, the function for success looks at all ancestors. */
function simulate(specs, jobs, runs) {
  const ended = {};
  for (const [index, { id, needs = [], test }] of jobs.entries()) {
    const areAncestorsGood = needs.every((need) => ended[need].result === "success" && ended[need].areAncestorsGood);
    const { fails, output } = specs[index];
    const direct = needs.map((need) => [need, ended[need]]);
    const result = runs(test, areAncestorsGood, direct) ? (fails ? "failure" : "success") : "skipped";
    ended[id] = { result, areAncestorsGood, outputs: result === "success" ? { value: JSON.stringify(output) } : {} };
  }
  return Object.keys(ended).filter((id) => ended[id].result !== "skipped");
}

async function jobsRunEverywhere(specs, deep) {
  const local = [];
  const pipeline = pipelineOf(specs, local);
  await pipeline
    .run({ ...capture().options, parameters: { deep } })
    .catch((error) => expect(error.message).toContain("planned"));
  const files = pipeline.generate("p.ts");
  const github = simulate(
    specs,
    Object.entries(parse(files.github).jobs).map(([id, job]) => ({ id, needs: job.needs, test: job.if })),
    (test, isGood, needs) => {
      const whole = /\b(success|always|cancelled)\(\)/.test(test) ? test : `success() && (${test})`;
      const state = { status: isGood ? "success" : "failure", needs: Object.fromEntries(needs), inputs: { deep } };
      return evaluateOnGithub(whole, state) === "true";
    },
  );
  const azure = simulate(
    specs,
    parse(files.azure).jobs.map((job) => ({ id: job.job, needs: job.dependsOn, test: job.condition })),
    (test, isGood, needs) => {
      const names = { success: "Succeeded", failure: "Failed", skipped: "Skipped" };
      const dependencies = Object.fromEntries(
        needs.map(([id, { result, outputs }]) => [
          id,
          { result: names[result], outputs: { "flow.value": outputs.value } },
        ]),
      );
      const functions = { always: () => true, canceled: () => false, succeeded: () => isGood };
      return evaluateOnAzure(test, functions, { dependencies, parameters: { deep }, variables: {} });
    },
  );
  return { local: local.sort(), github, azure };
}

const plain = { needs: [], when: null, guard: null, fails: false, output: 1 };
const skipped = { ...plain, when: ["draft"] };
const everywhere = (ids) => ({ local: ids, github: ids, azure: ids });

test("a skipped job does not stop those behind a job that replaced its guard", async () => {
  const specs = [
    skipped,
    { ...plain, needs: [0], guard: ["always"] },
    { ...plain, needs: [1] },
    { ...plain, needs: [2] },
  ];
  expect(await jobsRunEverywhere(specs, true)).toEqual(everywhere(["j1", "j2", "j3"]));
});

test("the missing output of a skipped job does not equal 0", async () => {
  expect(await jobsRunEverywhere([skipped, { ...plain, guard: ["output", 0, 0] }], true)).toEqual(everywhere([]));
});

test("GitHub, Azure and a local run choose the same jobs of any graph", async () => {
  const graphs = fc.array(job, { minLength: 3, maxLength: 6 });
  await fc.assert(
    fc.asyncProperty(graphs, fc.boolean(), async (specs, deep) => {
      const chosen = await jobsRunEverywhere(specs, deep);
      expect(chosen).toEqual(everywhere(chosen.local));
    }),
    { seed: 21, numRuns: 100 },
  );
});
