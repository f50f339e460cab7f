import { resolve } from "node:path";
import { codeOf, messageOf } from "@guestio/errors";
import { CommandError, FlowError, StepError } from "../errors.ts";
import type { Json, JsonMap } from "../graph/json.ts";
import { NODE } from "../graph/node.ts";
import { step as graphStep, type Step } from "../graph/step.ts";
import { schedule } from "../run/scheduler.ts";
import type { Session } from "../run/session.ts";
import { pause, withTimeLimit } from "../run/time-limit.ts";
import { Transcript } from "../run/transcript.ts";
import type {
  AssertAction,
  Definition,
  Expressions,
  ShellAction,
  StepAction,
  StepDefinition,
  TaskDefinition,
} from "./definition.ts";
import { textOf } from "./filters.ts";
import { iterationOf, type Loop } from "./loop.ts";
import { type Result, resultOf } from "./result.ts";
import { delayAfter } from "./retry.ts";
import { ScopedMap } from "./scoped-map.ts";
import type { Scope } from "./template.ts";
import { SizeLimit } from "./value-size.ts";
import { refuseAt } from "./yaml-item.ts";

type Vars = ScopedMap<Json>;
type Values = ReadonlyMap<string, Json>;

/** One run of one task, or of the steps of a branch. */
interface Frame {
  /** The names of the calling steps and of the task. */
  readonly path: string;
  readonly task: TaskDefinition;
  /** `steps` in a template. */
  readonly steps: ScopedMap<object>;
  /** The outputs of all its steps. Of two with one name, the later wins. */
  readonly outputs: Map<string, unknown>;
  /** The iteration that it is part of. */
  readonly loop?: JsonMap | undefined;
}

/** The state of one step so far. */
interface Progress {
  /** These three are of the latest attempt. */
  outputs: Map<string, unknown>;
  result: Result;
  innerSteps?: ReadonlyMap<string, object> | undefined;
  /** The outputs of each iteration that succeeded, and what `collect_errors` keeps of the others. */
  readonly iterations: object[];
  readonly errors: object[];
}

/** A step as it runs. Each iteration has its own `frame` and `vars`. */
interface StepRun {
  readonly step: StepDefinition;
  readonly frame: Frame;
  readonly vars: Vars;
  readonly progress: Progress;
}

/** This is the exit code of timeout(1). */
const TIMED_OUT = 124;
const MAX_HELD_MIB = 512;

const emptyResult = (exitCode: number) => resultOf(exitCode, new Transcript());

const scopeOf = (vars: Vars, frame?: Frame, result?: Result): Scope => ({
  vars,
  steps: frame?.steps,
  loop: frame?.loop,
  result,
  env: process.env,
});

const valuesOf = (expressions: Expressions, scope: Scope, limit: SizeLimit) =>
  [...expressions].map(([name, { value, item }]) => [name, limit.add(value(scope), refuseAt(item))] as const);

/** Runs the tasks of a workflow, each as a chain of steps on the scheduler. */
export class Runner {
  readonly #session: Session;
  readonly #tasks: Definition["tasks"];
  readonly #folder: string;
  readonly #overrides: Values;
  readonly #base: Vars;
  /** Counts the variables of the steps that are running. */
  readonly #variables = new SizeLimit("the variables of this run", MAX_HELD_MIB);
  readonly #outputs = new SizeLimit("the outputs of this run", MAX_HELD_MIB);

  constructor(
    session: Session,
    { tasks }: Definition,
    folder: string,
    levels: readonly Expressions[],
    overrides: Values,
  ) {
    this.#session = session;
    this.#tasks = tasks;
    this.#folder = folder;
    this.#overrides = overrides;
    this.#base = levels.reduce<Vars>((lower, level) => this.#addLevel(lower, level, overrides), new ScopedMap());
  }

  /** Puts a level of variables over `lower`. Each sees the earlier ones of its level, and gives way to `overrides`. */
  #addLevel(lower: Vars, level: Expressions, overrides: Values, frame?: Frame): Vars {
    const vars = new ScopedMap(lower, overrides);
    for (const [name, { value, item }] of level) {
      if (!overrides.has(name)) vars.set(name, this.#variables.add(value(scopeOf(vars, frame)), refuseAt(item)));
    }
    return vars;
  }

  /** Gives the outputs of the task's steps. */
  async run(task: TaskDefinition, signal: AbortSignal | undefined): Promise<Record<string, Json>> {
    const frame: Frame = { path: task.name, task, steps: new ScopedMap(), outputs: new Map() };
    await this.#runTask(frame, new Map(), signal);
    return Object.fromEntries(frame.outputs) as Record<string, Json>;
  }

  async #runTask(frame: Frame, given: Values, signal: AbortSignal | undefined): Promise<void> {
    const vars = this.#addLevel(this.#base, frame.task.vars, new Map([...given, ...this.#overrides]));
    await this.#runSteps(frame.task.steps, frame, vars, signal);
  }

  async #runSteps(steps: readonly StepDefinition[], frame: Frame, vars: Vars, signal: AbortSignal | undefined) {
    let last: Step[] = [];
    for (const step of steps) {
      const run = (_inputs: unknown, context: { signal: AbortSignal }) =>
        this.#runStep(step, frame, vars, context.signal);
      last = [graphStep({ title: step.title, after: last, run })];
    }
    const targets = last.map((step) => step[NODE]);
    await schedule(this.#session, targets, { signal, areWrappers: true });
  }

  async #runStep(step: StepDefinition, frame: Frame, outer: Vars, signal: AbortSignal | undefined): Promise<void> {
    this.#session.announce(`${frame.path} > ${step.title}${step.desc ? `: ${step.desc}` : ""}`);
    const progress: Progress = { outputs: new Map(), result: emptyResult(1), iterations: [], errors: [] };
    const failures: StepError[] = [];
    const { used } = this.#variables;
    let own = outer;
    let isSkipped = false;
    try {
      own = this.#addLevel(outer, step.vars, this.#overrides, frame);
      const run = { step, frame, vars: own, progress };
      const timeout = step.totalTimeout?.value(scopeOf(own, frame));
      isSkipped = !(await withTimeLimit(timeout, signal, (limited) => this.#perform(run, limited)));
      publish(step, frame, progress, isSkipped ? "skipped" : "success", "");
      if (isSkipped) this.#session.announce(`${frame.path} > ${step.title} is skipped: its condition is false`);
    } catch (thrown) {
      const failure = this.#failure(step, frame, thrown);
      const onError = signal?.aborted ? "fail" : step.onError;
      publish(step, frame, progress, { fail: "failed", warn: "warning", ignore: "ignored" }[onError], failure.message);
      if (onError === "fail") failures.push(failure);
      if (onError === "warn") this.#session.log(`warning: ${failure.message}`);
    }
    // The `finally` steps get no signal, and one that fails does not stop the next.
    for (const last of isSkipped ? [] : step.finally)
      await this.#runStep(last, frame, own, undefined).catch((error) => failures.push(error));
    this.#variables.used = used;
    for (const later of failures.slice(1)) this.#session.log(later.message);
    if (failures[0]) throw failures[0];
  }

  /** Gives whether a branch was taken. */
  async #perform(run: StepRun, signal: AbortSignal): Promise<boolean> {
    const { step, progress } = run;
    const action = step.filtersLoop ? undefined : await this.#choose(run, signal);
    if (!action && !step.filtersLoop) {
      progress.result = emptyResult(0);
      return false;
    }
    if (step.loop) await this.#loop(run, step.loop, action, signal);
    else if (action) await this.#retry(run, action, signal);
    return true;
  }

  async #choose({ step, frame, vars }: StepRun, signal: AbortSignal): Promise<StepAction | undefined> {
    for (const { condition, action } of step.branches) {
      if (!condition || (await condition.holds(this.#session, scopeOf(vars, frame), signal))) return action;
    }
    return undefined;
  }

  /** Without `chosen`, each iteration chooses its own branch. */
  async #loop(whole: StepRun, loop: Loop, chosen: StepAction | undefined, signal: AbortSignal): Promise<void> {
    const { step, progress } = whole;
    const scope = scopeOf(whole.vars, whole.frame);
    const items = loop.items.value(scope);
    const [timeout, delay = 0] = [loop.timeout?.value(scope), loop.delay?.value(scope)];
    const { used } = this.#variables;
    let hasRun = false;
    progress.result = emptyResult(0);
    for (const [index, item] of items.entries()) {
      await pause(0, signal);
      this.#variables.used = used;
      const frame = { ...whole.frame, loop: { ...whole.frame.loop, ...iterationOf(loop, items, index) } };
      const run = { ...whole, frame, vars: this.#addLevel(whole.vars, step.loopVars, this.#overrides, frame) };
      const action = chosen ?? (await this.#choose(run, signal));
      if (!action) continue;
      if (hasRun) await pause(delay, signal);
      hasRun = true;
      this.#session.announce(`${frame.path} > ${step.title} (${index + 1} of ${items.length})`);
      let error = "";
      try {
        await withTimeLimit(timeout, signal, (limited) => this.#retry(run, action, limited));
        progress.iterations.push(Object.fromEntries(progress.outputs));
      } catch (thrown) {
        error = this.#failure(step, frame, thrown).message;
        if (loop.collectsErrors) progress.errors.push({ index, item, error });
        if (loop.onError === "fail" || signal.aborted) throw thrown;
        this.#session.log(`warning: ${error}`);
        if (loop.onError === "break") return;
      }
      if (!loop.until) continue;
      publish(step, frame, progress, error ? "failed" : "success", error);
      if (await loop.until.holds(this.#session, scopeOf(run.vars, frame, progress.result), signal)) return;
    }
  }

  async #retry(run: StepRun, action: StepAction, signal: AbortSignal): Promise<void> {
    const { step, frame, vars, progress } = run;
    const scope = scopeOf(vars, frame);
    const policy = step.retry?.value(scope);
    const timeout = step.timeout?.value(scope);
    const { used } = this.#variables;
    for (let attempt = 1; ; attempt++) {
      this.#variables.used = used;
      try {
        return await withTimeLimit(timeout, signal, (limited) => this.#attempt(run, action, limited));
      } catch (thrown) {
        if (!policy || attempt >= policy.maxAttempts || signal.aborted) throw thrown;
        const result = Object.assign(progress.result, { error: messageOf(thrown) });
        const retry = { attempt, max_attempts: policy.maxAttempts };
        if ((await step.retry?.when?.holds(this.#session, { ...scope, result, retry }, signal)) === false) throw thrown;
        const delay = delayAfter(attempt, policy, Math.random());
        const subject = `${frame.path} > ${step.title}: attempt ${attempt} of ${policy.maxAttempts}`;
        this.#session.announce(`${subject} failed, and the next is in ${delay / 1000} s: ${result.error}`);
        await pause(delay, signal);
      }
    }
  }

  /** `map_in`, the action, `map_out` and `outputs`. */
  async #attempt(run: StepRun, action: StepAction, signal: AbortSignal): Promise<void> {
    const { step, frame, progress } = run;
    progress.outputs = new Map();
    progress.result = emptyResult(1);
    progress.innerSteps = undefined;
    const vars = new ScopedMap(run.vars);
    const finish = async () => {
      const steps = new ScopedMap(frame.steps, step.branches[0]?.condition ? progress.innerSteps : []);
      const scope = scopeOf(vars, { ...frame, steps }, progress.result);
      for (const [name, value] of (await step.mapOut?.run(this.#session, scope, signal)) ?? []) vars.set(name, value);
      for (const [name, { value, item }] of step.outputs)
        progress.outputs.set(name, this.#outputs.add(value(scope), refuseAt(item)));
    };
    const spec = await step.mapIn?.run(this.#session, scopeOf(vars, frame), signal);
    for (const [name, value] of spec ?? []) vars.set(name, value);
    try {
      await this.#act({ ...run, vars }, action, signal);
    } catch (thrown) {
      // The workflow goes on, and may want the outputs. A failure to evaluate them must not hide this one.
      if (step.onError !== "fail" || step.loop?.onError === "continue")
        await finish().catch((error) => signal.aborted || this.#session.log(messageOf(error)));
      throw thrown;
    }
    await finish();
  }

  async #act({ step, frame, vars, progress }: StepRun, action: StepAction, signal: AbortSignal): Promise<void> {
    const scope = scopeOf(vars, frame);
    if (action.kind === "shell") return this.#shell(action, scope, progress, signal);
    if (action.kind === "assert") return this.#assert(action, scope, progress, signal);
    const steps = new ScopedMap(action.kind === "block" ? frame.steps : undefined);
    const inner = { path: `${frame.path} > ${step.title}`, steps, outputs: progress.outputs };
    progress.innerSteps = steps.own;
    if (action.kind === "block") {
      await this.#runSteps(action.steps, { ...frame, ...inner }, vars, signal);
    } else {
      const task = this.#tasks.get(action.task) as TaskDefinition;
      await this.#runTask({ ...inner, task }, new Map(valuesOf(action.with, scope, this.#variables)), signal);
    }
    progress.result = emptyResult(0);
    // The step is published early, so that its own `outputs` can use those of the inner steps.
    publish(step, frame, progress, "success", "");
  }

  async #assert({ assertions }: AssertAction, scope: Scope, progress: Progress, signal: AbortSignal): Promise<void> {
    const failed: string[] = [];
    for (const { condition, desc } of assertions) {
      if (await condition.holds(this.#session, scope, signal)) continue;
      const source = `\`${condition.source.replace(/\s*\n\s*/g, " ")}\` is false`;
      failed.push(desc ? `${textOf(desc.value(scope)).trim()} (${source})` : source);
    }
    const passed = failed.length === 0;
    progress.result = Object.assign(emptyResult(passed ? 0 : 1), { passed });
    if (!passed) throw new FlowError("FLOW_ASSERTION_FAILED", failed.join("; "));
  }

  async #shell(action: ShellAction, scope: Scope, progress: Progress, signal: AbortSignal): Promise<void> {
    const cwd = resolve(this.#folder, textOf(action.dir?.value(scope) ?? ""));
    const env = Object.fromEntries(
      valuesOf(action.env, scope, this.#variables).map(([name, value]) => [name, textOf(value)]),
    );
    const { exitCode, transcript } = await action.command.run(this.#session, scope, { cwd, env }, signal);
    progress.result = resultOf(signal.aborted ? TIMED_OUT : exitCode, transcript);
    signal.throwIfAborted();
    if (exitCode === 0) return;
    const [first = "", ...more] = action.command.item.text().trim().split("\n");
    const command = more.length > 0 || first.length > 80 ? `${first.slice(0, 80)} ...` : first;
    throw new CommandError(`\`${command}\` ended with exit code ${exitCode}${transcript.lastErrorLine()}`, exitCode);
  }

  #failure(step: StepDefinition, frame: Frame, thrown: unknown): StepError {
    if (thrown instanceof StepError) return thrown;
    // A mistake in a template or a script knows its own line, which is more exact than the step's.
    const isPlaced = codeOf(thrown) === "FLOW_BAD_WORKFLOW";
    const subject = `step "${step.title}" of task "${frame.task.name}"`;
    return this.#session.failure(step.title, thrown, isPlaced ? subject : `${step.place.where()}: ${subject}`);
  }
}

/** Makes a step's outputs readable as `steps.NAME`, and hands them to the caller of its task. */
function publish(step: StepDefinition, frame: Frame, progress: Progress, status: string, error: string): void {
  const { result, outputs, innerSteps = [] } = progress;
  for (const [name, value] of outputs) frame.outputs.set(name, value);
  if (step.name === undefined) return;
  const record = {
    get output() {
      return result.output;
    },
    exit_code: result.exit_code,
    status,
    error,
    ...(step.loop && { outputs: [...progress.iterations] }),
    ...(step.loop?.collectsErrors && { errors: [...progress.errors] }),
    ...Object.fromEntries([...innerSteps, ...outputs]),
  };
  frame.steps.set(step.name, record);
}
