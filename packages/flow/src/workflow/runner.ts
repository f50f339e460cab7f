import { resolve } from "node:path";
import { codeOf, messageOf } from "@guestio/errors";
import { CommandError, StepError } from "../errors.ts";
import type { Json } from "../graph/json.ts";
import { NODE } from "../graph/node.ts";
import { step as graphStep, type Step } from "../graph/step.ts";
import { schedule } from "../run/scheduler.ts";
import type { Session } from "../run/session.ts";
import { abortAfter, onAbort } from "../run/time-limit.ts";
import { Transcript } from "../run/transcript.ts";
import {
  type CallAction,
  type Definition,
  type Expressions,
  parseDuration,
  type ShellAction,
  type StepDefinition,
  type TaskDefinition,
} from "./definition.ts";
import { textOf } from "./filters.ts";
import { type Result, resultOf } from "./result.ts";
import { ScopedMap } from "./scoped-map.ts";
import type { Scope } from "./template.ts";
import { SizeLimit } from "./value-size.ts";
import { refuseAt } from "./yaml-item.ts";

type Vars = ScopedMap<Json>;
type Values = ReadonlyMap<string, Json>;

/** One run of one task. */
interface Frame {
  /** The names of the calling steps and of the task. */
  readonly path: string;
  readonly task: TaskDefinition;
  /** `steps` in a template. */
  readonly steps: ScopedMap<object>;
  /** The outputs of all its steps. Of two with one name, the later wins. */
  readonly outputs: Map<string, unknown>;
}

/** What one step has come to so far. */
interface Progress {
  readonly vars: Vars;
  readonly outputs: Map<string, unknown>;
  result: Result;
  /** The steps of the task that it called. */
  innerSteps?: ReadonlyMap<string, object>;
}

/** As timeout(1) has it. */
const TIMED_OUT = 124;
const MAX_HELD_MIB = 512;

const scopeOf = (vars: Vars, frame?: Frame, result?: Result): Scope => ({
  vars,
  steps: frame?.steps,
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
    let last: Step[] = [];
    for (const step of frame.task.steps) {
      const run = (_inputs: unknown, context: { signal: AbortSignal }) =>
        this.#runStep(step, frame, vars, context.signal);
      last = [graphStep({ title: step.title, after: last, run })];
    }
    const targets = last.map((step) => step[NODE]);
    await schedule(this.#session, targets, { signal, areWrappers: true });
  }

  async #runStep(step: StepDefinition, frame: Frame, outer: Vars, signal: AbortSignal | undefined): Promise<void> {
    this.#session.announce(`${frame.path} > ${step.title}${step.desc ? `: ${step.desc}` : ""}`);
    const progress: Progress = {
      vars: new ScopedMap(outer),
      outputs: new Map(),
      result: resultOf(1, new Transcript()),
    };
    const failures: StepError[] = [];
    const { used } = this.#variables;
    let own = outer;
    try {
      own = this.#addLevel(outer, step.vars, this.#overrides, frame);
      for (const [name, value] of own.own) progress.vars.set(name, value);
      await this.#attempt(step, frame, progress, signal);
      publish(step, frame, progress, "success", "");
    } catch (thrown) {
      const failure = this.#failure(step, frame, thrown);
      const onError = signal?.aborted ? "fail" : step.onError;
      publish(step, frame, progress, { fail: "failed", warn: "warning", ignore: "ignored" }[onError], failure.message);
      if (onError === "fail") failures.push(failure);
      if (onError === "warn") this.#session.log(`warning: ${failure.message}`);
    }
    // These get no signal, and one that fails does not stop the next.
    for (const last of step.finally)
      await this.#runStep(last, frame, own, undefined).catch((error) => failures.push(error));
    this.#variables.used = used;
    for (const later of failures.slice(1)) this.#session.log(later.message);
    if (failures[0]) throw failures[0];
  }

  /** `map_in`, the command or call, `map_out` and `outputs`, under the step's time limit. */
  async #attempt(
    step: StepDefinition,
    frame: Frame,
    progress: Progress,
    outer: AbortSignal | undefined,
  ): Promise<void> {
    const { vars } = progress;
    const scope = scopeOf(vars, frame);
    const timeout = step.timeout && parseDuration(step.timeout.value(scope), step.timeout.item);
    const controller = new AbortController();
    const { signal } = controller;
    const undo = [abortAfter(controller, timeout), onAbort(outer, () => controller.abort(outer?.reason))];
    const finish = async () => {
      const spec = await step.mapOut?.run(this.#session, vars.flatten(), progress.result, signal);
      for (const [name, value] of spec ?? []) vars.set(name, value);
      for (const [name, { value, item }] of step.outputs)
        progress.outputs.set(name, this.#outputs.add(value(scopeOf(vars, frame, progress.result)), refuseAt(item)));
    };
    try {
      const spec = await step.mapIn?.run(this.#session, vars.flatten(), undefined, signal);
      for (const [name, value] of spec ?? []) vars.set(name, value);
      const { action } = step;
      try {
        if (action.kind === "shell") await this.#shell(action, scope, progress, signal);
        else await this.#call(step, action, frame, progress, signal);
      } catch (thrown) {
        // The workflow goes on, and may want the outputs. Whether they can be had is secondary to this failure.
        if (step.onError !== "fail")
          await finish().catch((error) => signal.aborted || this.#session.log(messageOf(error)));
        throw signal.aborted ? signal.reason : thrown;
      }
      await finish();
    } finally {
      for (const action of undo) action();
    }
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
    throw new CommandError(`\`${command}\` ended with exit code ${exitCode}${transcript.complaint()}`, exitCode);
  }

  async #call(step: StepDefinition, action: CallAction, caller: Frame, progress: Progress, signal: AbortSignal) {
    const task = this.#tasks.get(action.task) as TaskDefinition;
    const given = new Map(valuesOf(action.with, scopeOf(progress.vars, caller), this.#variables));
    const frame: Frame = {
      path: `${caller.path} > ${step.title}`,
      task,
      steps: new ScopedMap(),
      outputs: progress.outputs,
    };
    progress.innerSteps = frame.steps.own;
    await this.#runTask(frame, given, signal);
    progress.result = resultOf(0, new Transcript());
    // So that its own `outputs` can pick from those of the task.
    publish(step, caller, progress, "success", "");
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
    ...Object.fromEntries([...innerSteps, ...outputs]),
  };
  frame.steps.set(step.name, record);
}
