import { checkOptions, invalidArgument } from "@guestio/errors";
import { checkTimeout } from "../run/time-limit.ts";
import {
  type AnyInput,
  type ErrorClass,
  type FailureOf,
  type Input,
  type NeedsOf,
  nodeOf,
  type StepNode,
  TypedInput,
  type ValueOf,
} from "./node.ts";
import type { StepContext } from "./step-context.ts";
import { Producer, slotOf, type WriteEnd } from "./variable.ts";

/** A piece of work. As another step's input it gives what its function returned, which need not be JSON. */
export class Step<T = unknown, Needs = unknown, Failure = never> extends Producer<T, Needs, Failure> {
  readonly title: string;

  constructor(node: StepNode) {
    super(node);
    this.title = node.title;
  }
}

type InstanceOf<Class> = Class extends abstract new (...values: never[]) => infer Instance ? Instance : never;

type WrittenBy<Writes> = { [Name in keyof Writes]: Writes[Name] extends WriteEnd<infer T> ? T : never };

export interface StepOptions<T, Inputs, After, Writes, Errors> {
  readonly title: string;
  /** The steps, variables and services that `run` reads. */
  readonly inputs?: Inputs;
  /** What must be done first, although `run` does not read it. */
  readonly after?: readonly After[];
  /** The variables that `run` writes. */
  readonly writes?: Writes &
    NoInfer<{ [Name in keyof Writes]: WriteEnd<never, NeedsOf<Inputs[keyof Inputs] | After>> }>;
  /** In milliseconds. There is none by default. */
  readonly timeout?: number;
  /** The classes of the errors that `run` is expected to throw. `runSettled` gives those as typed values. */
  readonly errors?: readonly Errors[];
  run(
    inputs: { readonly [Name in keyof Inputs]: ValueOf<Inputs[Name]> },
    context: StepContext<WrittenBy<Writes>>,
  ): T | Promise<T>;
}

export function step<
  T,
  Inputs extends Record<string, AnyInput> = Record<never, never>,
  After extends AnyInput = never,
  Writes extends Record<string, WriteEnd<never>> = Record<never, never>,
  Errors extends ErrorClass = never,
>(
  options: StepOptions<T, Inputs, After, Writes, Errors>,
): Step<T, NeedsOf<Inputs[keyof Inputs] | After>, InstanceOf<Errors> | FailureOf<Inputs[keyof Inputs] | After>> {
  checkOptions("step", options, ["title", "inputs", "after", "writes", "timeout", "errors", "run"]);
  const { title, timeout, errors = [] } = options;
  if (typeof title !== "string" || title === "") throw invalidArgument("step: the title is missing");
  const owner = `step "${title}"`;
  if (typeof options.run !== "function") throw invalidArgument(`${owner}: run must be a function`);
  if (timeout !== undefined) checkTimeout(owner, timeout);
  if (!Array.isArray(errors) || !errors.every((each) => typeof each === "function" && each.prototype)) {
    throw invalidArgument(`${owner}: errors must be a list of classes`);
  }

  const named = Object.entries<AnyInput>(options.inputs ?? {});
  const ends = Object.entries<WriteEnd<never>>(options.writes ?? {});
  const node: StepNode = {
    kind: "step",
    title,
    timeout,
    errors: [...errors],
    inputs: [
      ...named.map(([name, input]) => nodeOf(input, `${owner}: inputs.${name}`)),
      ...(options.after ?? []).map((input) => nodeOf(input, `${owner}: each of after`)),
    ],
    writes: new Map(ends.map(([name, end]) => [name, slotOf(end, `${owner}: writes.${name}`)])),
    run(values, context) {
      const inputs = Object.fromEntries(named.map(([name], index) => [name, values[index]]));
      return options.run(inputs as never, context as never);
    },
  };
  for (const slot of node.writes.values()) slot.inputs.push(node);
  return new Step(node);
}

/** An input that the caller of `run` provides: `service<{ clock: Clock }>("clock")`. */
export function service<Needs extends object>(name: keyof Needs & string): Input<Needs[keyof Needs], Needs> {
  return new TypedInput({ kind: "service", title: name, inputs: [] });
}
