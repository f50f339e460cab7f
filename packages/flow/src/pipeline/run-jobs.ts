import { appendFileSync } from "node:fs";
import { invalidArgument, messageOf } from "@guestio/errors";
import { StepError } from "../errors.ts";
import type { Json } from "../graph/json.ts";
import { NODE, type Node, type Supplied } from "../graph/node.ts";
import { checkServices, plan } from "../graph/plan.ts";
import { type Step, step } from "../graph/step.ts";
import { checkGraph, type GraphOptions } from "../run/run.ts";
import { schedule } from "../run/scheduler.ts";
import { Session } from "../run/session.ts";
import { abortAfter, onAbort } from "../run/time-limit.ts";
import type { CiSystem } from "./ci-file.ts";
import type { JobStatus } from "./condition.ts";
import type { JobPlan } from "./job.ts";
import { encodeOutput, outputVariable } from "./supply.ts";

type Options = GraphOptions & { readonly services?: object };

const commandStep = (script: string): Node =>
  step({
    title: script.trim().split("\n")[0] || "command",
    run: (_inputs, { exec }) => exec("bash", ["-eo", "pipefail", "-c", script]),
  })[NODE];

/** Runs `targets` in order, in a session of their own, and gives the job's outputs as they travel between jobs. */
function runJob(job: JobPlan, targets: readonly Node[], supplied: Supplied, options: Options) {
  return Session.run({ ...options, supplied }, async (session) => {
    checkGraph(session, targets);
    // Values that need no step come first, so that every secret is masked, or found missing, before a step starts.
    const given = plan(targets).filter((node) => node.kind === "derived" && node.inputs.length === 0);
    await schedule(session, given, options);
    for (const target of targets) await schedule(session, [target], options);
    return [...job.outputs].map(([name, node]) => {
      const value = session.values.get(node) as Json;
      const json = JSON.stringify(value);
      if (session.masks.apply(json) !== json)
        throw invalidArgument(`output "${name}" holds a secret, which cannot leave its job`);
      return { name, text: encodeOutput(value) };
    });
  });
}

/** Runs the graph of one job on a CI machine. The generated file has run its commands, and tested its condition. */
export async function runInCi(job: JobPlan, system: CiSystem, options: Options): Promise<void> {
  for (const { name, text } of await runJob(job, job.targets, process.env, options)) {
    if (system === "azure") {
      // A command has to start a line, which the last program may have left unfinished.
      (options.stdout ?? process.stdout).write(`\n##vso[task.setvariable variable=${name};isOutput=true]${text}\n`);
    } else {
      if (!process.env.GITHUB_OUTPUT) throw invalidArgument("GITHUB_OUTPUT is not set, so this is not a GitHub job");
      appendFileSync(process.env.GITHUB_OUTPUT, `${name}=${text}\n`);
    }
  }
}

/** Runs jobs one at a time, as they share a checkout. As in CI, a failure stops only the jobs that it guards. */
export async function runLocally(
  jobs: readonly JobPlan[],
  wanted: readonly JobPlan[],
  parameters: Supplied,
  options: Options,
): Promise<Record<string, JobStatus>> {
  const supplied = { ...parameters };
  const statuses = new Map<string, JobStatus>();
  const failures: StepError[] = [];

  async function attempt(job: JobPlan, session: Session, outer: AbortSignal): Promise<JobStatus> {
    const isForHere = job.runner.platform === "linux";
    if (!isForHere || !job.conditions.every((condition) => condition.local({ supplied, statuses }))) {
      session.announce(
        `job ${job.id} is skipped: ${isForHere ? "its condition is false" : `it needs ${job.runner.platform}`}`,
      );
      return "skipped";
    }
    session.announce(`job ${job.id}`);
    const controller = new AbortController();
    const timeout = job.timeoutMinutes && job.timeoutMinutes * 60_000;
    const undo = [abortAfter(controller, timeout), onAbort(outer, () => controller.abort(outer.reason))];
    try {
      const targets = [...job.commands.map(commandStep), ...job.targets];
      const outputs = await runJob(job, targets, supplied, { ...options, signal: controller.signal });
      for (const { name, text } of outputs) supplied[outputVariable(job.id, name)] = text;
      return "success";
    } catch (thrown) {
      const { step, cause } = thrown instanceof StepError ? thrown : { step: job.title, cause: thrown };
      failures.push(new StepError(step, cause, `job "${job.id}": ${messageOf(thrown)}`));
      return "failure";
    } finally {
      for (const action of undo) action();
    }
  }

  await Session.run(options, async (session) => {
    const steps = new Map<string, Step>();
    for (const job of jobs) {
      const after = job.needs.flatMap((id) => steps.get(id) ?? []);
      const run = async (_inputs: unknown, context: { signal: AbortSignal }) =>
        statuses.set(job.id, await attempt(job, session, context.signal));
      steps.set(job.id, step({ title: job.id, after, run }));
    }
    const targets = wanted.flatMap((job) => steps.get(job.id)?.[NODE] ?? []);
    const ids = new Set(plan(targets).map((node) => node.title));
    checkServices(plan(jobs.flatMap((job) => (ids.has(job.id) ? job.targets : []))), session.services);
    await schedule(session, targets, { signal: options.signal, concurrency: 1, areWrappers: true });
    for (const later of failures.slice(1)) session.log(later.message);
  });
  if (failures[0]) throw failures[0];
  return Object.fromEntries(statuses);
}
