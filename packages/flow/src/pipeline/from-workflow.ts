import { shellWord } from "@guestio/errors";
import { textOf } from "../workflow/filters.ts";
import { Workflow, type WorkflowOptions } from "../workflow/workflow.ts";
import { Pipeline } from "./pipeline.ts";

/** A pipeline whose one job runs a task of a YAML workflow. */
export function pipelineOfWorkflow(file: string, options: WorkflowOptions): Pipeline {
  const pipeline = new Pipeline({ name: new Workflow(file, options).name });
  const { task = "main", env, vars = {} } = options;
  const args = [
    ...["flow", "run", "-f", file, task],
    ...(env === undefined ? [] : ["--env", env]),
    ...Object.entries(vars).flatMap(([name, value]) => ["--var", `${name}=${textOf(value)}`]),
  ];
  pipeline.job({ title: task, commands: ["npm ci", `npx --no-install guestio ${args.map(shellWord).join(" ")}`] });
  return pipeline;
}
