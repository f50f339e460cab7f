import { didYouMean, invalidArgument } from "@guestio/errors";
import { Pipeline, Step } from "@guestio/flow";
import { importFile } from "@guestio/source";

/** The pipeline that a module exports by default, or else the step that it exports as `name`, with its `services`. */
export async function loadModule(
  file: string,
  name = "default",
): Promise<{ pipeline: Pipeline<object> } | { step: Step<unknown, unknown, unknown>; services: object }> {
  const exported = await importFile(file);
  if (exported.default instanceof Pipeline) return { pipeline: exported.default };
  const step = exported[name];
  if (step instanceof Step) return { step, services: Object(exported.services) };
  if ([exported.default, step].some((value) => /^(Pipeline|Step)$/.test(Object(value).constructor?.name))) {
    throw invalidArgument(`${file} imports another copy of guestio than this command's: run it with npx guestio`);
  }
  const steps = Object.keys(exported).filter((key) => exported[key] instanceof Step);
  const hint = didYouMean(name, steps) || (steps.length > 0 ? ` (its steps: ${steps.join(", ")})` : "");
  throw invalidArgument(
    `${file} exports no ${name === "default" ? "step or pipeline by default" : `step "${name}"`}${hint}`,
  );
}
