import type { Json } from "../graph/json.ts";
import { MAX_TIMEOUT } from "../run/time-limit.ts";
import { textOf } from "./filters.ts";
import { MapScript } from "./script.ts";
import { ShellCommand } from "./shell-command.ts";
import { type Expression, parseExpression } from "./template.ts";
import { errorAt, hintFor, type Place, type YamlItem } from "./yaml-item.ts";

export type Expressions = ReadonlyMap<string, Expression>;

export interface ShellAction {
  readonly kind: "shell";
  readonly command: ShellCommand;
  readonly dir: Expression | undefined;
  readonly env: Expressions;
}

export interface CallAction {
  readonly kind: "call";
  readonly task: string;
  readonly place: Place;
  readonly with: Expressions;
}

export interface StepDefinition {
  readonly name: string | undefined;
  /** The name, or what stands in for it. */
  readonly title: string;
  readonly desc: string | undefined;
  readonly place: Place;
  readonly vars: Expressions;
  readonly timeout: Expression | undefined;
  readonly onError: "fail" | "warn" | "ignore";
  readonly mapIn: MapScript | undefined;
  readonly action: ShellAction | CallAction;
  readonly mapOut: MapScript | undefined;
  readonly outputs: Expressions;
  readonly finally: readonly StepDefinition[];
}

export interface TaskDefinition {
  readonly name: string;
  readonly vars: Expressions;
  readonly steps: readonly StepDefinition[];
}

export interface Definition {
  readonly name: string | undefined;
  readonly defaults: Expressions;
  /** The levels that each environment puts over `defaults`: its group's variables, then its own. */
  readonly environments: ReadonlyMap<string, readonly Expressions[]>;
  readonly tasks: ReadonlyMap<string, TaskDefinition>;
}

const COMMON_KEYS = ["name", "desc", "vars", "timeout", "on_error", "finally", "map_in", "map_out", "outputs"] as const;
const SHELL_KEYS = ["func", "do", "args", "dir", "env"] as const;
const STEP_KEYS = [...COMMON_KEYS, ...SHELL_KEYS, "task", "with"] as const;
const UNSUPPORTED = ["if", "loop", "retry", "catch", "total_timeout", "shell", "output_format", "config"];
const UNITS: Readonly<Record<string, number>> = { ms: 1, s: 1000, m: 60_000, h: 3_600_000 };

/** Milliseconds from `500ms`, `30s` or `1h30m`. A bare number is seconds. */
export function parseDuration(value: Json, place: Place): number {
  const text = textOf(value).replaceAll(" ", "");
  let total = 0;
  const rest = (/^[\d.]+$/.test(text) ? `${text}s` : text).replace(/([\d.]+)(ms|s|m|h)/gy, (_all, amount, unit) => {
    total += Number(amount) * (UNITS[unit] ?? 0);
    return "";
  });
  if (rest === "" && total > 0 && total <= MAX_TIMEOUT) return total;
  throw errorAt(
    place,
    `timeout must be a time such as 500ms, 30s or 1h30m, of at most 24 days, not "${textOf(value)}"`,
  );
}

const expressionsOf = (item: YamlItem | undefined): Expressions =>
  new Map(item?.entries().map(([name, value]) => [name, parseExpression(value)]));

export function parseDefinition(root: YamlItem): Definition {
  const fields = root.fields(
    ["name", "desc", "description", "defaults", "env_groups", "environments", "tasks"],
    UNSUPPORTED,
  );
  const groups = new Map(
    fields.env_groups?.entries().map(([name, group]) => [name, expressionsOf(group.fields(["desc", "vars"]).vars)]),
  );
  const environments = fields.environments?.entries().map(([name, item]) => [name, levelsOf(item, groups)] as const);
  const tasks = new Map(fields.tasks?.entries().map(([name, task]) => [name, parseTask(name, task)]));
  if (tasks.size === 0) throw errorAt(fields.tasks ?? root, 'the workflow has no "tasks"');
  const name = fields.name?.text();
  return { name, defaults: expressionsOf(fields.defaults), environments: new Map(environments), tasks };
}

function levelsOf(environment: YamlItem, groups: ReadonlyMap<string, Expressions>): Expressions[] {
  const { group, vars } = environment.fields(["desc", "group", "vars"]);
  if (!group) return [expressionsOf(vars)];
  const inherited = groups.get(group.text());
  if (!inherited) throw errorAt(group, `unknown group "${group.text()}"${hintFor(group.text(), groups.keys())}`);
  return [inherited, expressionsOf(vars)];
}

function parseTask(name: string, item: YamlItem): TaskDefinition {
  const { vars, steps } = item.fields(["desc", "vars", "steps"], UNSUPPORTED);
  if (!steps) throw errorAt(item, `task "${name}" has no "steps"`);
  const task = { name, vars: expressionsOf(vars), steps: parseSteps(steps, "") };
  const seen = new Map<string, Place>();
  for (const step of everyStep(task.steps)) {
    if (step.name === undefined) continue;
    const first = seen.get(step.name);
    if (first) throw errorAt(step.place, `task "${name}" already has a step "${step.name}", at ${first.where()}`);
    seen.set(step.name, step.place);
  }
  return task;
}

/** The steps in the order in which they run, those under `finally` included. */
export const everyStep = (steps: readonly StepDefinition[]): StepDefinition[] =>
  steps.flatMap((step) => [step, ...everyStep(step.finally)]);

const parseSteps = (list: YamlItem, prefix: string) =>
  list.list().map((item, index) => parseStep(item, `${prefix}#${index + 1}`));

function parseStep(item: YamlItem, number: string): StepDefinition {
  const fields = item.fields(STEP_KEYS, UNSUPPORTED);
  const name = fields.name?.text();
  const title = name ?? number;
  const timeout = fields.timeout && parseExpression(fields.timeout);
  if (timeout?.references.length === 0) parseDuration(timeout.value({}), timeout.item);
  return {
    name,
    title,
    desc: fields.desc?.value === null ? undefined : fields.desc?.text().trim(),
    place: item,
    vars: expressionsOf(fields.vars),
    timeout,
    onError: fields.on_error?.oneOf("on_error", ["fail", "warn", "ignore"]) ?? "fail",
    mapIn: fields.map_in && new MapScript("map_in", fields.map_in),
    action: parseAction(item, fields),
    mapOut: fields.map_out && new MapScript("map_out", fields.map_out),
    outputs: expressionsOf(fields.outputs),
    finally: fields.finally ? parseSteps(fields.finally, `${title} finally `) : [],
  };
}

function parseAction(step: YamlItem, fields: { [Key in (typeof STEP_KEYS)[number]]?: YamlItem }) {
  if (fields.task) {
    const extra = SHELL_KEYS.find((key) => fields[key]);
    if (extra) throw errorAt(fields[extra] ?? step, `a step that calls a task cannot have "${extra}"`);
    const call: CallAction = {
      kind: "call",
      task: fields.task.text(),
      place: fields.task,
      with: expressionsOf(fields.with),
    };
    return call;
  }
  if (fields.with) throw errorAt(fields.with, '"with" belongs to a step that calls a "task"');
  fields.func?.oneOf("func", ["shell"]);
  const cmd = fields.args?.fields(["cmd"], ["type"]).cmd;
  if (cmd && fields.do) throw errorAt(cmd, 'a step has either "do" or "args.cmd", not both');
  const script = fields.do ?? cmd;
  if (!script) throw errorAt(step, 'a step needs either "func: shell" with "do", or "task"');
  const dir = fields.dir && parseExpression(fields.dir);
  const shell: ShellAction = { kind: "shell", command: new ShellCommand(script), dir, env: expressionsOf(fields.env) };
  return shell;
}
