import { FlowError } from "../errors.ts";
import {
  type Definition,
  type Expressions,
  everyStep,
  type StepDefinition,
  type TaskDefinition,
} from "./definition.ts";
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
    for (const { action } of everyStep(task.steps)) {
      if (action.kind !== "call") continue;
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
  readonly hasResult?: boolean;
  readonly steps: Map<string, ReadonlySet<string>>;
}

function checkReference(reference: Reference, visible: Visible): void {
  const [name = "", key] = reference.keys;
  if (reference.isOptional) return;
  if (reference.root === "vars" && !visible.hasSpec && !visible.vars.get(name)) {
    throw unknownName(reference, 0, visible.vars.keys());
  }
  if (reference.root === "result") {
    if (!visible.hasResult) throw errorAt(reference.place, `"result" exists only in a step's outputs`);
    if (!RESULT_KEYS.includes(name)) throw unknownName(reference, 0, RESULT_KEYS);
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

/** Finds an unknown name in a template before anything runs, so that a slip in the last step wastes no experiment. */
export function checkNames(
  { tasks }: Definition,
  main: TaskDefinition,
  levels: readonly Expressions[],
  overrides: ReadonlySet<string>,
): void {
  const start: Visible = { vars: withNames(undefined, overrides), steps: new Map() };
  const base = levels.reduce((visible, level) => withLevel(visible, level, overrides), start);
  const checked = new Map<string, ReadonlySet<string>>();

  /** Gives the keys that a call of the task publishes. */
  function checkTask(task: TaskDefinition, given: readonly string[]): ReadonlySet<string> {
    const call = JSON.stringify([task.name, given]);
    const known = checked.get(call);
    if (known) return known;
    const outer: Visible = { vars: withNames(base.vars, given), steps: new Map() };
    const visible = withLevel(outer, task.vars, new Set([...overrides, ...given]));
    const outputs = task.steps.flatMap((step) => checkStep(step, visible));
    const published = new Set([...visible.steps.keys(), ...outputs]);
    checked.set(call, published);
    return published;
  }

  function checkStep(step: StepDefinition, outer: Visible): string[] {
    const own = withLevel(outer, step.vars, overrides);
    checkAll([step.timeout], own);
    const { action } = step;
    const mapped = { ...own, hasSpec: step.mapIn !== undefined };
    const parts = action.kind === "call" ? action.with.values() : [action.command, action.dir, ...action.env.values()];
    checkAll(parts, mapped);
    const called =
      action.kind === "call" ? checkTask(tasks.get(action.task) as TaskDefinition, [...action.with.keys()]) : [];
    const outputs = [...called, ...step.outputs.keys()];
    const publish = (keys: Iterable<string>) =>
      step.name && outer.steps.set(step.name, new Set([...STEP_KEYS, ...keys]));
    // Only a call can pick from itself, as a command has `result`.
    if (action.kind === "call") publish(called);
    checkAll(step.outputs.values(), { ...own, hasSpec: mapped.hasSpec || step.mapOut !== undefined, hasResult: true });
    publish(outputs);
    return [...outputs, ...step.finally.flatMap((last) => checkStep(last, own))];
  }

  checkTask(main, []);
}
