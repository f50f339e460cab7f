import { invalidArgument } from "@guestio/errors";
import type { Json } from "./json.ts";
import type { StepContext } from "./step-context.ts";

/** What the scheduler sees behind steps, variables and services. */
export type Node = StepNode | SlotNode | DerivedNode | ServiceNode;

export type ErrorClass = abstract new (...values: never[]) => unknown;

export interface StepNode {
  readonly kind: "step";
  readonly title: string;
  readonly inputs: readonly Node[];
  readonly writes: ReadonlyMap<string, SlotNode>;
  readonly timeout: number | undefined;
  readonly errors: readonly ErrorClass[];
  run(values: unknown[], context: StepContext<Record<string, unknown>>): unknown;
}

/** A variable with a write end. */
export interface SlotNode {
  readonly kind: "slot";
  readonly title: string;
  /** Whatever claimed the write end. A graph that runs has exactly one. */
  readonly inputs: Node[];
  readonly isSecret: boolean;
  isUnused: boolean;
}

/** A variable that is computed at once from its inputs. It takes no turn from the limit on concurrent steps. */
export interface DerivedNode {
  readonly kind: "derived";
  readonly title: string;
  readonly inputs: readonly Node[];
  readonly isSecret: boolean;
  /** The node only gathers its inputs, so that those which are not secret need no mask. */
  readonly gathers?: boolean;
  /** The node's value is the list of its inputs. */
  readonly isList?: boolean;
  readonly staticValue?: Json;
  compute(values: unknown[], supplied: Supplied): Json;
}

export interface ServiceNode {
  readonly kind: "service";
  readonly title: string;
  readonly inputs: readonly [];
}

/** The parameters and outputs that a pipeline hands to a job, by the name of their environment variable. */
export type Supplied = Readonly<Record<string, string | undefined>>;

export const NODE = Symbol("node");
declare const TYPES: unique symbol;
declare const FAILURE: unique symbol;

/**
 * What a step can read: a step, a variable or a service. It gives a `T`, in a run that has the services `Needs`.
 * `Failure` are the errors that it and the steps before it declare.
 */
export interface Input<T = unknown, Needs = never, Failure = never> {
  readonly [NODE]: Node;
  readonly [TYPES]?: (services: Needs) => T;
  readonly [FAILURE]?: () => Failure;
}

export type AnyInput = Input<unknown, never, unknown>;

export type ValueOf<I> = I extends Input<infer T, never, unknown> ? T : never;

/** All the errors that a union of inputs declares. */
export type FailureOf<I> = I extends Input<unknown, never, infer Failure> ? Failure : never;

/** All the services that a union of inputs needs, or `unknown` for none. */
export type NeedsOf<I> = (I extends Input<unknown, infer Needs, unknown> ? (services: Needs) => void : never) extends (
  services: infer All,
) => void
  ? All
  : never;

/** Gives a class the type parameters of `Input`, which exist for the compiler alone. */
export class TypedInput<T, Needs, Failure = never> implements Input<T, Needs, Failure> {
  readonly [NODE]: Node;
  declare readonly [TYPES]?: (services: Needs) => T;
  declare readonly [FAILURE]?: () => Failure;

  constructor(node: Node) {
    this[NODE] = node;
  }
}

export function nodeOf(input: AnyInput, role: string): Node {
  if (input instanceof TypedInput) return input[NODE];
  throw invalidArgument(`${role} must be a step, a service or the read end of a variable`);
}

export const isSecret = (node: Node): boolean => "isSecret" in node && node.isSecret;
