import { FlowError } from "../errors.ts";
import {
  callsOf,
  type Definition,
  type Expressions,
  everyStep,
  type StepAction,
  type StepDefinition,
  type TaskDefinition,
} from "./definition.ts";
import { iterationOf } from "./loop.ts";
import { RESULT_KEYS } from "./result.ts";
import { ScopedMap } from "./scoped-map.ts";
import { type Reference, unknownName } from "./template.ts";
import { errorAt, hintFor } from "./yaml-item.ts";

const MAX_CALL_DEPTH = 100;

/** What `steps.NAME` has without any `outputs`. */
const STEP_KEYS = ["output", "exit_code", "status", "error"];

/** Refuses a call of a task that does not exist, and tasks that call each other in a circle. */
export function checkCalls({ tasks }: Definition): void {
  const checked = new Set<TaskDefinition>();
  function visit(task: TaskDefinition, callers: readonly string[]): void {
    if (checked.has(task)) return;
    const path = [...callers, task.name];
    for (const action of everyStep(task.steps).flatMap(callsOf)) {
      const called = tasks.get(action.task);
      if (!called) throw errorAt(action.place, `unknown task "${action.task}"${hintFor(action.task, tasks.keys())}`);
      if (path.includes(called.name)) {
        const cycle = [...path.slice(path.indexOf(called.name)), called.name].join(" -> ");
        throw new FlowError("FLOW_CYCLE", `${action.place.where()}: tasks call each other in a circle: ${cycle}`);
      }
      if (path.length > MAX_CALL_DEPTH) throw errorAt(action.place, `calls nest more than ${MAX_CALL_DEPTH} deep`);
      visit(called, path);
    }
    checked.add(task);
  }
  for (const task of tasks.values()) visit(task, []);
}

/** The names that a template may use at one point of a workflow. */
interface Visible {
  readonly vars: ScopedMap<true>;
  /** A script has run, which may have set any variable. */
  readonly hasSpec?: boolean;
  readonly steps: ScopedMap<ReadonlySet<string>>;
  /** The keys of the roots that exist only in some places. */
  readonly result?: readonly string[];
  readonly loop?: readonly string[];
  readonly retry?: readonly string[];
}

/** What a call or a block gives to its step. */
interface Published {
  readonly steps: ReadonlyMap<string, ReadonlySet<string>>;
  readonly outputs: ReadonlySet<string>;
}

const PLACES = { result: "a step's outputs", loop: "a step that has a loop", retry: 'the "when" of a retry' };

function checkReference(reference: Reference, visible: Visible): void {
  const [name = "", key] = reference.keys;
  if (reference.isOptional) return;
  if (reference.root === "vars" && !visible.hasSpec && !visible.vars.get(name)) {
    throw unknownName(reference, 0, visible.vars.keys());
  }
  if (reference.root === "result" || reference.root === "loop" || reference.root === "retry") {
    const keys = visible[reference.root];
    if (!keys) throw errorAt(reference.place, `"${reference.root}" exists only in ${PLACES[reference.root]}`);
    if (!keys.includes(name)) throw unknownName(reference, 0, keys);
  }
  if (reference.root === "steps") {
    const keys = visible.steps.get(name);
    if (!keys) throw unknownName(reference, 0, visible.steps.keys());
    if (key !== undefined && !keys.has(key)) throw unknownName(reference, 1, keys);
  }
}

function checkAll(parts: Iterable<{ references: readonly Reference[] } | undefined>, visible: Visible): void {
  for (const part of parts) for (const reference of part?.references ?? []) checkReference(reference, visible);
}

const withNames = (outer: ScopedMap<true> | undefined, names: Iterable<string>) =>
  new ScopedMap<true>(
    outer,
    [...names].map((name) => [name, true]),
  );

/** Follows `addLevel` of the runner, with names in place of values. */
function withLevel(visible: Visible, level: Expressions, overridden: ReadonlySet<string>): Visible {
  const next = { ...visible, vars: new ScopedMap(visible.vars) };
  for (const [name, expression] of level) {
    if (!overridden.has(name)) checkAll([expression], next);
    next.vars.set(name, true);
  }
  return next;
}

/** Finds an unknown name in a template before anything runs, so that a typo in the last step wastes no experiment. */
export function checkNames(
  { tasks }: Definition,
  main: TaskDefinition,
  levels: readonly Expressions[],
  overrides: ReadonlySet<string>,
): void {
  const start: Visible = { vars: withNames(undefined, overrides), steps: new ScopedMap() };
  const base = levels.reduce((visible, level) => withLevel(visible, level, overrides), start);
  const checked = new Map<string, Published>();

  function checkTask(task: TaskDefinition, given: readonly string[]): Published {
    const call = JSON.stringify([task.name, given]);
    const known = checked.get(call);
    if (known) return known;
    const outer: Visible = { vars: withNames(base.vars, given), steps: new ScopedMap() };
    const published = checkSteps(task.steps, withLevel(outer, task.vars, new Set([...overrides, ...given])));
    checked.set(call, published);
    return published;
  }

  function checkSteps(steps: readonly StepDefinition[], visible: Visible): Published {
    const outputs = new Set(steps.flatMap((step) => checkStep(step, visible)));
    return { steps: visible.steps.own, outputs };
  }

  function checkAction(action: StepAction, visible: Visible): Published | undefined {
    switch (action.kind) {
      case "shell":
        checkAll([action.command, action.dir, ...action.env.values()], visible);
        return undefined;
      case "assert":
        for (const { condition, desc } of action.assertions) checkAll([condition, desc], visible);
        return undefined;
      case "call":
        checkAll(action.with.values(), visible);
        return checkTask(tasks.get(action.task) as TaskDefinition, [...action.with.keys()]);
      case "block":
        return checkSteps(action.steps, { ...visible, steps: new ScopedMap(visible.steps) });
    }
  }

  function checkStep(step: StepDefinition, outer: Visible): string[] {
    const { loop, retry, branches } = step;
    const own = withLevel(outer, step.vars, overrides);
    checkAll([step.totalTimeout, loop?.items, loop?.timeout, loop?.delay], own);
    const loopKeys = loop ? [...(own.loop ?? []), ...Object.keys(iterationOf(loop, [null], 0))] : own.loop;
    const each = withLevel({ ...own, loop: loopKeys }, step.loopVars, overrides);
    checkAll([step.timeout, retry, ...branches.map(({ condition }) => condition)], each);
    const result = branches.some(({ action }) => action.kind === "assert") ? [...RESULT_KEYS, "passed"] : RESULT_KEYS;
    checkAll([retry?.when], { ...each, result: [...result, "error"], retry: ["attempt", "max_attempts"] });

    const mapped = { ...each, hasSpec: each.hasSpec || step.mapIn !== undefined };
    const inner = branches.flatMap(({ action }) => checkAction(action, mapped) ?? []);
    const called = inner.flatMap(({ steps, outputs }) => [...steps.keys(), ...outputs]);
    const outputs = [...called, ...step.outputs.keys()];
    const publish = (keys: Iterable<string>) =>
      step.name && outer.steps.set(step.name, new Set([...STEP_KEYS, ...keys]));
    // Only a call or a block can pick from itself, as a command has `result`.
    if (inner.length > 0) publish(called);
    const steps = new ScopedMap(outer.steps);
    // Any branch may be the one that ran.
    for (const [name, keys] of branches[0]?.condition ? inner.flatMap((branch) => [...branch.steps]) : []) {
      steps.set(name, new Set([...(steps.get(name) ?? []), ...keys]));
    }
    checkAll(step.outputs.values(), { ...each, steps, hasSpec: mapped.hasSpec || step.mapOut !== undefined, result });
    publish([...outputs, ...(loop ? ["outputs"] : []), ...(loop?.collectsErrors ? ["errors"] : [])]);
    checkAll([loop?.until], { ...each, result });
    return [...outputs, ...step.finally.flatMap((last) => checkStep(last, own))];
  }

  checkTask(main, []);
}
