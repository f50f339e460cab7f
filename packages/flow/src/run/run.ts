import { checkOptions, invalidArgument } from "@guestio/errors";
import { StepError } from "../errors.ts";
import { type AnyInput, type ErrorClass, type Input, type Node, nodeOf } from "../graph/node.ts";
import { checkServices, plan, unreadVariables } from "../graph/plan.ts";
import { schedule } from "./scheduler.ts";
import { RUN_OPTIONS, type RunOptions, Session } from "./session.ts";

export interface GraphOptions extends RunOptions {
  /** How many steps may run at once. There is no limit by default. */
  readonly concurrency?: number | undefined;
}

/** `services` is required exactly when a step needs one. */
export type WithServices<Needs> = unknown extends Needs ? { readonly services?: object } : { readonly services: Needs };

export function checkConcurrency(concurrency = 1): void {
  if (concurrency === Number.POSITIVE_INFINITY || (Number.isInteger(concurrency) && concurrency >= 1)) return;
  throw invalidArgument(`concurrency must be a whole number from 1, not ${concurrency}`);
}

/** Throws what can be known to be wrong before anything runs, and warns of what is likely so. */
export function checkGraph(session: Session, targets: readonly Node[]): void {
  const nodes = plan(targets);
  checkServices(nodes, session.services);
  for (const { title } of unreadVariables(nodes)) {
    session.log(`warning: nothing in this run reads variable "${title}"; if that is meant, call its markUnused()`);
  }
}

type RunArguments<Needs> = unknown extends Needs
  ? [options?: GraphOptions & WithServices<unknown>]
  : [options: GraphOptions & WithServices<NoInfer<Needs>>];

/** Runs a step, or the writer of a variable, after all that it depends on, and gives its value. */
export function run<T, Needs>(target: Input<T, Needs, unknown>, ...options: RunArguments<Needs>): Promise<T>;
export async function run(target: AnyInput, options: GraphOptions & WithServices<unknown> = {}): Promise<unknown> {
  checkOptions("run", options, [...RUN_OPTIONS, "concurrency", "services"]);
  checkConcurrency(options.concurrency);
  const node = nodeOf(target, "run: the target");
  return Session.run(options, async (session) => {
    checkGraph(session, [node]);
    await schedule(session, [node], options);
    return session.values.get(node);
  });
}

/** How a run ended. The `cause` of its error is one that a step declared. */
export type Settled<T, Failure> =
  | { readonly ok: true; readonly value: T }
  | { readonly ok: false; readonly error: StepError & { readonly cause: Failure } };

/** The errors in the type of `target`. The compiler cannot see the writer behind a variable, so this does not look. */
function declaredErrors(target: Node): ErrorClass[] {
  const nodes = new Set([target]);
  for (const node of nodes) if (node.kind !== "slot") for (const input of node.inputs) nodes.add(input);
  return [...nodes].flatMap((node) => (node.kind === "step" ? node.errors : []));
}

/** As `run`, but a failure of a declared class is a typed result, which a rejection cannot be. Any other rejects. */
export function runSettled<T, Needs, Failure = never>(
  target: Input<T, Needs, Failure>,
  ...options: RunArguments<Needs>
): Promise<Settled<T, Failure>>;
export async function runSettled(
  target: AnyInput,
  options: GraphOptions & WithServices<unknown> = {},
): Promise<Settled<unknown, unknown>> {
  const declared = declaredErrors(nodeOf(target, "runSettled: the target"));
  try {
    return { ok: true, value: await run<unknown, unknown>(target as Input<unknown, unknown>, options) };
  } catch (error) {
    if (!(error instanceof StepError && declared.some((each) => error.cause instanceof each))) throw error;
    return { ok: false, error: error as StepError & { cause: unknown } };
  }
}
