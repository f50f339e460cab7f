import { checkOptions, invalidArgument } from "@guestio/errors";
import { FlowError } from "../errors.ts";
import { DRAW, type Drawable, type Drawing } from "../graph/drawing.ts";
import type { ReadEnd } from "../graph/variable.ts";
import { checkConcurrency, type GraphOptions } from "../run/run.ts";
import { RUN_OPTIONS } from "../run/session.ts";
import { hintFor } from "../workflow/yaml-item.ts";
import { azurePipeline } from "./azure.ts";
import type { CiSystem, PipelinePlan } from "./ci-file.ts";
import type { JobStatus } from "./condition.ts";
import { githubWorkflow } from "./github.ts";
import { Job, type JobOptions, type JobPlan, PLAN, slugOf } from "./job.ts";
import { runInCi, runLocally } from "./run-jobs.ts";
import {
  checkName,
  outputVariable,
  type Parameter,
  type ParameterValue,
  type PipelineValue,
  parameterValue,
  parseParameter,
} from "./supply.ts";

export interface PipelineOptions<Services> {
  readonly name: string;
  /** Pushes to these, and pull requests against them, start the pipeline. `["main"]` by default. */
  readonly branches?: readonly string[];
  /** The files to generate. By default `.github/workflows/NAME.yml` and `azure-pipelines.yml`. */
  readonly files?: { readonly github?: string; readonly azure?: string };
  /** The version of Node on CI machines. `"22"` by default. */
  readonly node?: string;
  /** Scripts that install guestio on a CI machine, for a job that has steps. `["npm ci"]` by default. */
  readonly bootstrap?: readonly string[];
  /** How to call guestio after that. `npx --no-install guestio` by default. */
  readonly guestio?: string;
  /** What the steps of its jobs may need. */
  readonly services?: Services;
}

export interface ParameterOptions<T> {
  readonly default: T;
  readonly description?: string;
  readonly choices?: readonly T[];
  /** Promises the name to outside callers. Otherwise the generated files put `__unstable_` before it. */
  readonly stable?: boolean;
}

export interface PipelineRunOptions extends GraphOptions {
  /** The id of the one job to run, after those that it needs. All by default. */
  readonly job?: string | undefined;
  readonly parameters?: Readonly<Record<string, ParameterValue>> | undefined;
  /** Set by generated files: runs the steps of `job` alone, with inputs and outputs by that system's means. */
  readonly ci?: CiSystem | undefined;
}

/** Jobs that run locally, and are written out for GitHub Actions and Azure Pipelines. */
export class Pipeline<Services extends object = Record<never, never>> implements Drawable {
  readonly #options: PipelineOptions<Services>;
  readonly #jobs: Job<unknown>[] = [];
  readonly #parameters = new Map<string, Parameter>();
  readonly #taken = new Set<string>();

  constructor(options: PipelineOptions<Services>) {
    checkOptions("Pipeline", options, ["name", "branches", "files", "node", "bootstrap", "guestio", "services"]);
    if (typeof options.name !== "string" || options.name === "") throw invalidArgument("Pipeline: the name is missing");
    checkOptions("Pipeline: files", options.files ?? {}, ["github", "azure"]);
    if (options.branches?.length === 0) throw invalidArgument("Pipeline: branches cannot be empty");
    this.#options = options;
  }

  parameter(name: string, options: Omit<ParameterOptions<boolean>, "choices">): PipelineValue<boolean>;
  parameter<const T extends string | number>(
    name: string,
    options: ParameterOptions<NoInfer<T>> & { readonly choices: readonly T[] },
  ): PipelineValue<T>;
  parameter(name: string, options: ParameterOptions<number>): PipelineValue<number>;
  parameter(name: string, options: ParameterOptions<string>): PipelineValue<string>;
  parameter(name: string, options: ParameterOptions<ParameterValue>): unknown {
    checkName("the parameter", name);
    checkOptions(`parameter "${name}"`, options, ["default", "description", "choices", "stable"]);
    if (!["string", "number", "boolean"].includes(typeof options.default)) {
      throw invalidArgument(`parameter "${name}" needs a default that is a string, a number or a boolean`);
    }
    const parameter: Parameter = {
      name,
      publicName: options.stable ? name : `__unstable_${name}`,
      variable: `GUESTIO_PARAMETER_${name.toUpperCase()}`,
      description: options.description,
      default: options.default,
      choices: options.choices,
    };
    parseParameter(parameter, String(options.default));
    this.#take(parameter.variable, `two parameters are named "${name}"`);
    this.#parameters.set(name, parameter);
    return parameterValue(parameter);
  }

  job<Outputs extends Record<string, ReadEnd<unknown, Services, unknown>> = Record<never, never>>(
    options: JobOptions<Services, Outputs>,
  ): Job<Outputs> {
    const job = new Job(options);
    this.#take(`job ${job.id}`, `two jobs have the id "${job.id}": give one of them another "id"`);
    for (const name of Object.keys(job.outputs))
      this.#take(outputVariable(job.id, name), `two outputs are named "${name}"`);
    this.#jobs.push(job);
    return job;
  }

  /** Gives how each job ended, or throws the first failure once all that can run have run. */
  async run(options: PipelineRunOptions = {}): Promise<Record<string, JobStatus>> {
    checkOptions("run", options, [...RUN_OPTIONS, "concurrency", "job", "parameters", "ci"]);
    checkConcurrency(options.concurrency);
    const { jobs, name } = this.#plan();
    const only = jobs.find((job) => job.id === options.job);
    if (!only && (options.job !== undefined || options.ci)) {
      const ids = jobs.map((job) => job.id);
      throw invalidArgument(`pipeline "${name}" has no job "${options.job ?? ""}"${hintFor(options.job ?? "", ids)}`);
    }
    const withServices = { ...options, services: this.#options.services ?? {} };
    if (only && options.ci) {
      await runInCi(only, options.ci, withServices);
      return { [only.id]: "success" };
    }
    const given = Object.entries(options.parameters ?? {}).map(([key, value]) => {
      const parameter = this.#parameters.get(key);
      if (!parameter) throw invalidArgument(`unknown parameter "${key}"${hintFor(key, this.#parameters.keys())}`);
      return [parameter.variable, String(parseParameter(parameter, String(value)))];
    });
    return runLocally(jobs, only ? [only] : jobs, Object.fromEntries(given), withServices);
  }

  /** The text of each CI file by its path. `source` is the module that exports this pipeline, from the repository's root. */
  generate(source: string): Record<string, string> {
    const plan = this.#plan();
    const named = `.github/workflows/${slugOf(plan.name, "-") || "pipeline"}.yml`;
    const { github, azure } = this.#options.files ?? { github: named, azure: "azure-pipelines.yml" };
    return {
      ...(github && { [github]: githubWorkflow(plan, source) }),
      ...(azure && { [azure]: azurePipeline(plan, source) }),
    };
  }

  [DRAW](): Drawing {
    const { jobs } = this.#plan();
    const indexes = new Map(jobs.map((job, index) => [job.id, index]));
    return {
      nodes: jobs.map((job) => ({ label: job.title })),
      edges: jobs.flatMap((job, to) => job.needs.map((id) => ({ from: indexes.get(id) ?? to, to }))),
    };
  }

  /** Both systems ignore the case of a name. */
  #take(name: string, problem: string): void {
    if (this.#taken.has(name.toUpperCase())) throw new FlowError("FLOW_BAD_PIPELINE", problem);
    this.#taken.add(name.toUpperCase());
  }

  #plan(): PipelinePlan {
    const { name, branches = ["main"], node = "22", bootstrap = ["npm ci"] } = this.#options;
    const { guestio = "npx --no-install guestio" } = this.#options;
    const jobs = new Map<string, JobPlan>();
    for (const each of this.#jobs) {
      const job = each[PLAN](jobs);
      // This also rules out a cycle.
      const stranger = job.needs.find((id) => !jobs.has(id));
      if (stranger !== undefined) {
        throw new FlowError(
          "FLOW_BAD_PIPELINE",
          `job "${job.id}" needs "${stranger}", which is no earlier job of "${name}"`,
        );
      }
      jobs.set(job.id, job);
    }
    if (jobs.size === 0) throw new FlowError("FLOW_BAD_PIPELINE", `pipeline "${name}" has no jobs`);
    return {
      name,
      branches,
      node,
      bootstrap,
      guestio,
      parameters: [...this.#parameters.values()],
      jobs: [...jobs.values()],
    };
  }
}
