import { isMap } from "../graph/json.ts";
import { type Loop, parseLoop } from "./loop.ts";
import { Predicate } from "./predicate.ts";
import { parseRetry, type Retry } from "./retry.ts";
import { MapScript } from "./script.ts";
import { parseDuration, type Setting } from "./setting.ts";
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

export interface AssertAction {
  readonly kind: "assert";
  readonly assertions: readonly { readonly condition: Predicate; readonly desc: Expression | undefined }[];
}

/** The steps under a `then`. */
export interface BlockAction {
  readonly kind: "block";
  readonly steps: readonly StepDefinition[];
}

export type StepAction = ShellAction | CallAction | AssertAction | BlockAction;

export interface Branch {
  /** An `else`, and a step without `if`, have none. */
  readonly condition: Predicate | undefined;
  readonly action: StepAction;
}

export interface StepDefinition {
  readonly name: string | undefined;
  /** The name, or what stands in for it. */
  readonly title: string;
  readonly desc: string | undefined;
  readonly place: Place;
  readonly vars: Expressions;
  /** The step's variables from the first that uses its loop. They are evaluated for each iteration. */
  readonly loopVars: Expressions;
  readonly loop: Loop | undefined;
  /** The step's conditions use its loop, and so are tested for each iteration. */
  readonly filtersLoop: boolean;
  readonly retry: Retry | undefined;
  /** For one attempt. */
  readonly timeout: Setting<number> | undefined;
  readonly totalTimeout: Setting<number> | undefined;
  readonly onError: "fail" | "warn" | "ignore";
  readonly mapIn: MapScript | undefined;
  /** The first whose condition holds is taken. */
  readonly branches: readonly Branch[];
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

const COMMON_KEYS = ["name", "desc", "description", "vars", "map_in", "map_out", "outputs", "finally"] as const;
const CONTROL_KEYS = ["if", "elif", "else", "loop", "retry", "timeout", "total_timeout", "on_error"] as const;
const SHELL_KEYS = ["func", "do", "args", "dir", "env"] as const;
const ACTION_KEYS = [...SHELL_KEYS, "task", "with", "then"] as const;
const STEP_KEYS = [...COMMON_KEYS, ...CONTROL_KEYS, ...ACTION_KEYS] as const;
const UNSUPPORTED = ["catch", "switch", "parallel", "shell", "output_format", "config"];

type Fields = { [Key in (typeof STEP_KEYS)[number]]?: YamlItem };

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
  const { vars, steps } = item.fields(["desc", "description", "vars", "steps"], UNSUPPORTED);
  if (!steps) throw errorAt(item, `task "${name}" has no "steps"`);
  const task = { name, vars: expressionsOf(vars), steps: parseSteps(steps, "") };
  checkUnique(name, task.steps, new Map());
  return task;
}

/** The steps of each branch have names of their own. */
function checkUnique(task: string, steps: readonly StepDefinition[], seen: Map<string, Place>): void {
  for (const step of steps) {
    if (step.name !== undefined) {
      const first = seen.get(step.name);
      if (first) throw errorAt(step.place, `task "${task}" already has a step "${step.name}", at ${first.where()}`);
      seen.set(step.name, step.place);
    }
    for (const block of blocksOf(step)) checkUnique(task, block, new Map());
    checkUnique(task, step.finally, seen);
  }
}

export const blocksOf = ({ branches }: StepDefinition) =>
  branches.flatMap(({ action }) => (action.kind === "block" ? [action.steps] : []));

export const callsOf = ({ branches }: StepDefinition) =>
  branches.flatMap(({ action }) => (action.kind === "call" ? [action] : []));

/** The steps in the order in which they run, those under `then` and `finally` included. */
export const everyStep = (steps: readonly StepDefinition[]): StepDefinition[] =>
  steps.flatMap((step) => [step, ...everyStep([...blocksOf(step).flat(), ...step.finally])]);

const parseSteps = (list: YamlItem, prefix: string) =>
  list.list().map((item, index) => parseStep(item, `${prefix}#${index + 1}`));

function parseStep(item: YamlItem, number: string): StepDefinition {
  const fields = item.fields(STEP_KEYS, UNSUPPORTED);
  const name = fields.name?.text();
  const title = name ?? number;
  const desc = fields.desc ?? fields.description;
  const loop = fields.loop && parseLoop(fields.loop);
  const vars = [...expressionsOf(fields.vars)];
  const firstOfLoop = vars.findIndex(([, { references }]) => references.some(({ root }) => root === "loop"));
  const loopVars = loop && firstOfLoop >= 0 ? vars.splice(firstOfLoop) : [];
  const branches = parseBranches(item, fields, title);
  const usesLoop = ({ source }: Predicate) =>
    /(?<!\w\.?)loop\s*\??[.[]/.test(source) || loopVars.some(([key]) => source.includes(key));
  return {
    name,
    title,
    desc: desc?.value === null ? undefined : desc?.text().trim(),
    place: item,
    vars: new Map(vars),
    loopVars: new Map(loopVars),
    loop,
    filtersLoop: loop !== undefined && branches.some(({ condition }) => condition && usesLoop(condition)),
    retry: fields.retry && parseRetry(fields.retry),
    timeout: parseDuration("timeout", fields.timeout, "limit"),
    totalTimeout: parseDuration("total_timeout", fields.total_timeout, "limit"),
    onError: fields.on_error?.oneOf("on_error", ["fail", "warn", "ignore"]) ?? "fail",
    mapIn: fields.map_in && new MapScript("map_in", fields.map_in),
    branches,
    mapOut: fields.map_out && new MapScript("map_out", fields.map_out),
    outputs: expressionsOf(fields.outputs),
    finally: fields.finally ? parseSteps(fields.finally, `${title} finally `) : [],
  };
}

function parseBranches(step: YamlItem, fields: Fields, title: string): Branch[] {
  const stray = fields.if ? undefined : (["then", "elif", "else"] as const).find((key) => fields[key]);
  if (stray) throw errorAt(fields[stray] ?? step, `"${stray}" belongs to a step that has an "if"`);
  const branchOf = (item: YamlItem, own: Fields, label: string): Branch => ({
    condition: own.if && new Predicate("if", own.if),
    action: parseAction(item, own, `${title} ${label} `),
  });
  const branches = [branchOf(step, fields, "then")];
  for (const item of fields.elif?.list() ?? []) {
    const own = item.fields(["if", ...ACTION_KEYS], UNSUPPORTED);
    if (!own.if) throw errorAt(item, 'each item of "elif" needs an "if"');
    branches.push(branchOf(item, own, "elif"));
  }
  const last = fields.else;
  if (!last) return branches;
  if (isMap(last.value)) return [...branches, branchOf(last, last.fields(ACTION_KEYS, UNSUPPORTED), "else")];
  return [...branches, { condition: undefined, action: parseBody(last, undefined, `${title} else `) }];
}

/** A list of steps, or the name of a task. */
function parseBody(item: YamlItem, given: YamlItem | undefined, prefix: string): StepAction {
  if (typeof item.value !== "object") return parseCall(item, given);
  if (given) throw errorAt(given, '"with" belongs to a step that calls a "task"');
  return { kind: "block", steps: parseSteps(item, prefix) };
}

function parseCall(task: YamlItem, given: YamlItem | undefined): CallAction {
  return { kind: "call", task: task.text(), place: task, with: expressionsOf(given) };
}

function parseAssert(step: YamlItem, args: YamlItem | undefined): AssertAction {
  const keys = ["condition", "desc", "message"] as const;
  const { condition, conditions, desc, message } = args?.fields([...keys, "conditions"]) ?? {};
  const listed = conditions
    ?.list()
    .map((item) => (isMap(item.value) ? { item, ...item.fields(keys) } : { item, condition: item }));
  if (condition ? listed : !listed?.length) {
    throw errorAt(args ?? step, 'an assert needs either "args.condition" or a list in "args.conditions"');
  }
  const all: ({ item: YamlItem } & { [Key in (typeof keys)[number]]?: YamlItem })[] = listed ?? [
    { item: step, condition },
  ];
  const assertions = all.map((own) => {
    if (!own.condition) throw errorAt(own.item, 'each item of "conditions" needs a "condition"');
    const text = own.desc ?? own.message ?? desc ?? message;
    return { condition: new Predicate("condition", own.condition), desc: text && parseExpression(text) };
  });
  return { kind: "assert", assertions };
}

function parseAction(step: YamlItem, fields: Fields, prefix: string): StepAction {
  function refuse(subject: string, keys: readonly (keyof Fields)[]): void {
    const extra = keys.find((key) => fields[key]);
    if (extra) throw errorAt(fields[extra] ?? step, `${subject} cannot have "${extra}"`);
  }
  if (fields.then) {
    refuse('a step with "then"', [...SHELL_KEYS, "task"]);
    return parseBody(fields.then, fields.with, prefix);
  }
  if (fields.task) {
    refuse("a step that calls a task", SHELL_KEYS);
    return parseCall(fields.task, fields.with);
  }
  if (fields.with) throw errorAt(fields.with, '"with" belongs to a step that calls a "task"');
  if (fields.func?.oneOf("func", ["shell", "assert"]) === "assert") {
    refuse("an assert", ["do", "dir", "env"]);
    return parseAssert(step, fields.args);
  }
  const cmd = fields.args?.fields(["cmd"], ["type"]).cmd;
  if (cmd && fields.do) throw errorAt(cmd, 'a step has either "do" or "args.cmd", not both');
  const script = fields.do ?? cmd;
  if (!script) throw errorAt(step, 'a step needs either "func: shell" with "do", or "task"');
  const dir = fields.dir && parseExpression(fields.dir);
  const shell: ShellAction = { kind: "shell", command: new ShellCommand(script), dir, env: expressionsOf(fields.env) };
  return shell;
}
