import { basename, dirname, extname, resolve } from "node:path";
import { checkOptions, invalidArgument } from "@guestio/errors";
import { DRAW, type Drawable, type Drawing } from "../graph/drawing.ts";
import { frozenJson, type Json } from "../graph/json.ts";
import { RUN_OPTIONS, type RunOptions, Session } from "../run/session.ts";
import { checkCalls, checkNames } from "./check.ts";
import {
  blocksOf,
  callsOf,
  type Definition,
  type Expressions,
  everyStep,
  parseDefinition,
  type StepDefinition,
  type TaskDefinition,
} from "./definition.ts";
import { Runner } from "./runner.ts";
import { hintFor, YamlItem } from "./yaml-item.ts";

export interface WorkflowOptions {
  /** `main` by default. */
  readonly task?: string | undefined;
  /** One of the file's `environments`. */
  readonly env?: string | undefined;
  /** Variables that override all others. */
  readonly vars?: Readonly<Record<string, Json>> | undefined;
}

/** One task of a YAML workflow, checked and ready to run. */
export class Workflow implements Drawable {
  readonly name: string;
  readonly #folder: string;
  readonly #definition: Definition;
  readonly #task: TaskDefinition;
  readonly #levels: readonly Expressions[];
  readonly #overrides: ReadonlyMap<string, Json>;

  constructor(file: string, options: WorkflowOptions = {}) {
    checkOptions("Workflow", options, ["task", "env", "vars"]);
    const root = YamlItem.load(file);
    const definition = parseDefinition(root);
    checkCalls(definition);
    const choose = <T>(kind: string, name: string, known: ReadonlyMap<string, T>): T => {
      const chosen = known.get(name);
      if (chosen) return chosen;
      throw invalidArgument(`${file}: unknown ${kind} "${name}"${hintFor(name, known.keys())}`);
    };
    const { task = "main", env, vars = {} } = options;
    this.name = definition.name ?? basename(file, extname(file));
    this.#folder = dirname(resolve(file));
    this.#definition = definition;
    this.#task = choose("task", task, definition.tasks);
    this.#levels = [
      definition.defaults,
      ...(env === undefined ? [] : choose("environment", env, definition.environments)),
    ];

    const declared = declaredValues(definition, root);
    const overrides = Object.entries(vars).map(([name, value]) => {
      const converted = typeLike(choose("variable", name, declared), frozenJson(`variable "${name}"`, value));
      return [name, converted] as const;
    });
    this.#overrides = new Map(overrides);
    checkNames(definition, this.#task, this.#levels, new Set(this.#overrides.keys()));
  }

  /** Gives the `outputs` of the task's steps. */
  async run(options: RunOptions = {}): Promise<Record<string, Json>> {
    checkOptions("run", options, RUN_OPTIONS);
    return Session.run(options, async (session) =>
      new Runner(session, this.#definition, this.#folder, this.#levels, this.#overrides).run(
        this.#task,
        options.signal,
      ),
    );
  }

  /** Each task is drawn once, as a round node that leads to its steps. */
  [DRAW](): Drawing {
    const { nodes, edges }: Drawing = { nodes: [], edges: [] };
    const starts = new Map<string, number>();
    const drawTask = (task: TaskDefinition): number => {
      const start = nodes.push({ label: task.name, isRound: true }) - 1;
      starts.set(task.name, start);
      drawSteps(task.steps, start);
      return start;
    };
    /** Gives the last node. A branch leads away from its step, as a call does. */
    const drawSteps = (steps: readonly StepDefinition[], start: number, label?: string): number => {
      let from = start;
      for (const step of steps) {
        const to = nodes.push({ label: step.title }) - 1;
        edges.push(label === "finally" || (label && from === start) ? { from, to, label } : { from, to });
        for (const { task } of callsOf(step)) {
          const called = this.#definition.tasks.get(task) as TaskDefinition;
          edges.push({ from: to, to: starts.get(task) ?? drawTask(called), label: "calls" });
        }
        for (const block of blocksOf(step)) drawSteps(block, to, "branch");
        from = drawSteps(step.finally, to, "finally");
      }
      return from;
    };
    drawTask(this.#task);
    return { nodes, edges };
  }
}

/** Every variable that the file sets or mentions, with the values that it is given there. */
function declaredValues({ defaults, environments, tasks }: Definition, root: YamlItem): Map<string, Json[]> {
  const mentions = JSON.stringify(root.value).matchAll(/vars(?:\.|\[\\?["'])([^\s.,;:|(){}[\]"'`\\+*/<>=?!&]+)/g);
  const declared = new Map<string, Json[]>([...mentions].map(([, name = ""]) => [name, []]));
  const levels = [defaults, ...[...environments.values()].flat()];
  for (const task of tasks.values()) {
    levels.push(task.vars);
    for (const step of everyStep(task.steps))
      levels.push(step.vars, step.loopVars, ...callsOf(step).map((call) => call.with));
  }
  for (const [name, { item }] of levels.flatMap((level) => [...level])) {
    const values = declared.get(name) ?? [];
    values.push(item.value);
    declared.set(name, values);
  }
  return declared;
}

/** Text from a command line takes the type that the file gives its variable, if it is a value of that type. */
function typeLike(declared: readonly Json[], given: Json): Json {
  if (typeof given !== "string") return given;
  try {
    const parsed: Json = JSON.parse(given);
    const isExact = typeof parsed === "object" ? parsed !== null : String(parsed) === given;
    return isExact && declared.some((value) => value !== null && typeof value === typeof parsed) ? parsed : given;
  } catch {
    return given;
  }
}
