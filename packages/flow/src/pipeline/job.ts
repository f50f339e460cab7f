import { checkOptions, didYouMean, invalidArgument } from "@guestio/errors";
import { FlowError } from "../errors.ts";
import { type Input, isSecret, type Node, nodeOf, type ValueOf } from "../graph/node.ts";
import { plan } from "../graph/plan.ts";
import { ReadEnd } from "../graph/variable.ts";
import { type Condition, type ConditionForms, conditions, defaultGuard, endedIn, formsOf } from "./condition.ts";
import { checkName, jobOutput, type PipelineValue, type Supply, suppliesOf } from "./supply.ts";

export interface Runner {
  /** `linux` by default. */
  readonly platform?: "linux" | "macos" | "windows";
  /** `x64` by default. */
  readonly architecture?: "x64" | "arm64";
  /** A GitHub runner group or an Azure agent pool. Without one, the job runs on a hosted machine. */
  readonly pool?: string;
}

export interface JobOptions<Needs, Outputs> {
  readonly title: string;
  /** By default the title in lower case, with underscores between its words. */
  readonly id?: string;
  readonly runner?: Runner;
  /** Jobs to wait for, besides those whose outputs or results this one uses. */
  readonly needs?: readonly Job<object>[];
  /** Has to hold as well as the guard. */
  readonly when?: Condition;
  /** Bash scripts, run in order before `steps`. */
  readonly commands?: readonly string[];
  /** Run in order, each after what it depends on. */
  readonly steps?: readonly Input<unknown, Needs, unknown>[];
  /** Variables for later jobs. */
  readonly outputs?: Outputs;
  readonly timeoutMinutes?: number;
}

/** All that is known of a job once its pipeline is complete. */
export interface JobPlan {
  readonly id: string;
  readonly title: string;
  readonly runner: Runner & Required<Omit<Runner, "pool">>;
  readonly needs: readonly string[];
  /** All of these have to hold. */
  readonly conditions: readonly ConditionForms[];
  /** The job, or one of its ancestors, has replaced its guard. */
  readonly hasReplacedGuard: boolean;
  readonly commands: readonly string[];
  /** The steps, then the outputs. */
  readonly targets: readonly Node[];
  readonly outputs: ReadonlyMap<string, Node>;
  readonly supplies: readonly Supply[];
  readonly timeoutMinutes: number | undefined;
}

export const PLAN = Symbol("plan");

export const slugOf = (title: string, separator: string) =>
  (title.toLowerCase().match(/[a-z\d]+/g) ?? []).join(separator);

function checkChoice(owner: string, key: string, value: string, choices: readonly string[]): void {
  if (choices.includes(value)) return;
  throw invalidArgument(
    `${owner}: unknown ${key} "${value}"${didYouMean(value, choices) || ` (known: ${choices.join(", ")})`}`,
  );
}

/** A part of a pipeline that gets a machine of its own. */
export class Job<Outputs = Record<never, never>> {
  /** The same in every generated file, whatever other jobs are added or removed. */
  readonly id: string;
  readonly outputs: { readonly [Name in keyof Outputs]: PipelineValue<ValueOf<Outputs[Name]>> };
  readonly #options: JobOptions<never, unknown>;
  readonly #runner: JobPlan["runner"];
  readonly #outputs = new Map<string, Node>();
  #guard: Condition | undefined;

  constructor(options: JobOptions<never, Outputs>) {
    checkOptions("job", options, [
      "title",
      "id",
      "runner",
      "needs",
      "when",
      "commands",
      "steps",
      "outputs",
      "timeoutMinutes",
    ]);
    const { title, runner = {}, timeoutMinutes = 1 } = options;
    if (typeof title !== "string" || title === "") throw invalidArgument("job: the title is missing");
    const owner = `job "${title}"`;
    this.id = options.id ?? slugOf(title, "_").replace(/^\d/, "_$&");
    checkName(`${owner}: the id`, this.id);
    checkOptions(`${owner}: runner`, runner, ["platform", "architecture", "pool"]);
    this.#runner = { ...runner, platform: runner.platform ?? "linux", architecture: runner.architecture ?? "x64" };
    checkChoice(owner, "platform", this.#runner.platform, ["linux", "macos", "windows"]);
    checkChoice(owner, "architecture", this.#runner.architecture, ["x64", "arm64"]);
    if (!(Number.isInteger(timeoutMinutes) && timeoutMinutes >= 1 && timeoutMinutes <= 7200)) {
      throw invalidArgument(`${owner}: timeoutMinutes must be a whole number from 1 to 7200, not ${timeoutMinutes}`);
    }
    for (const [name, output] of Object.entries(options.outputs ?? {})) {
      checkName(`${owner}: the output`, name);
      if (!(output instanceof ReadEnd))
        throw invalidArgument(`${owner}: output "${name}" must be the read end of a variable`);
      const node = nodeOf(output, name);
      if (isSecret(node)) throw invalidArgument(`${owner}: output "${name}" is a secret, which cannot leave its job`);
      this.#outputs.set(name, node);
    }
    const outputs = [...this.#outputs.keys()].map((name) => [name, jobOutput(this.id, name)]);
    this.outputs = Object.fromEntries(outputs);
    this.#options = options;
  }

  succeeded(): Condition {
    return endedIn(this.id, "success");
  }

  failed(): Condition {
    return endedIn(this.id, "failure");
  }

  /** Runs the job when `guard` holds, even if an earlier job failed, the run is cancelled or it is for a draft. */
  replaceDefaultGuard(guard: Condition): this {
    formsOf(guard);
    this.#guard = guard;
    return this;
  }

  [PLAN](earlier: ReadonlyMap<string, JobPlan>): JobPlan {
    const { title, when, commands = [], steps = [], timeoutMinutes } = this.#options;
    const targets = [...steps.map((step) => nodeOf(step, `job "${title}": each of steps`)), ...this.#outputs.values()];
    if (targets.length + commands.length === 0) {
      throw new FlowError("FLOW_BAD_PIPELINE", `job "${title}" has no commands, steps or outputs`);
    }
    const supplies = suppliesOf(plan(targets));
    const own = [this.#guard, when].flatMap((condition) => (condition === undefined ? [] : formsOf(condition)));
    const needs = new Set([
      ...(this.#options.needs ?? []).map((job) => job.id),
      ...own.flatMap((condition) => condition.jobs ?? []),
      ...supplies.flatMap((supply) => supply.job ?? []),
    ]);
    const followsReplacedGuard = [...needs].some((id) => earlier.get(id)?.hasReplacedGuard);
    // Without a function of the run's status in a condition, GitHub adds success() by itself.
    const guard = this.#guard ? [conditions.always] : defaultGuard([...needs], followsReplacedGuard);
    return {
      id: this.id,
      title,
      runner: this.#runner,
      needs: [...needs],
      conditions: [...new Set([...guard.map(formsOf), ...own])],
      hasReplacedGuard: followsReplacedGuard || this.#guard !== undefined,
      commands,
      targets,
      outputs: this.#outputs,
      supplies,
      timeoutMinutes,
    };
  }
}
