import { checkOptions, invalidArgument } from "@guestio/errors";
import { FlowError } from "../errors.ts";
import { frozenJson, type Json } from "./json.ts";
import {
  type AnyInput,
  type DerivedNode,
  type FailureOf,
  isSecret,
  type NeedsOf,
  NODE,
  type Node,
  nodeOf,
  type SlotNode,
  TypedInput,
  type ValueOf,
} from "./node.ts";

const SLOT = Symbol("slot");
declare const WRITTEN: unique symbol;

/** The end of a variable that one step claims in its `writes`. That step may need no services beyond `Needs`. */
export class WriteEnd<T, Needs = unknown> {
  readonly [SLOT]: SlotNode;
  declare readonly [WRITTEN]?: (value: T) => Needs;

  constructor(slot: SlotNode) {
    this[SLOT] = slot;
  }

  /** Gives the variable a value that is known now, in place of a step that writes it. */
  writeStatic(value: T): void {
    const slot = this[SLOT];
    if (slot.isSecret) throw new FlowError("FLOW_BAD_VARIABLE", `the secret "${slot.title}" cannot be static`);
    slot.inputs.push(constant(value)[NODE]);
  }
}

export function slotOf(end: WriteEnd<never>, role: string): SlotNode {
  if (end instanceof WriteEnd) return end[SLOT];
  throw invalidArgument(`${role} must be the write end of a variable`);
}

function staticValueOf(node: Node | undefined): Json | undefined {
  const origin = node?.kind === "slot" && node.inputs.length === 1 ? node.inputs[0] : node;
  return origin?.kind === "derived" ? origin.staticValue : undefined;
}

const staticNode = (value: Json): DerivedNode => ({
  kind: "derived",
  title: "static value",
  inputs: [],
  isSecret: false,
  staticValue: value,
  compute: () => value,
});

/** What is computed from static values is static, and what is computed from a secret is secret. */
function derive(title: string, inputs: Node[], compute: (values: unknown[]) => Json, isList = false): DerivedNode {
  if (inputs.every((input) => input.kind === "derived" && input.staticValue !== undefined)) {
    return staticNode(compute(inputs.map(staticValueOf)));
  }
  return { kind: "derived", title, inputs, isSecret: inputs.some(isSecret), gathers: isList, isList, compute };
}

/** What steps and variables share: a value that other variables can be made from. */
export class Producer<T, Needs, Failure> extends TypedInput<T, Needs, Failure> {
  /** A variable that holds `change(value)`. */
  map<U>(change: (value: T) => U): ReadEnd<U, Needs, Failure> {
    const compute = ([value]: unknown[]) => frozenJson("the result of map", change(value as T));
    return new ReadEnd(derive("map", [this[NODE]], compute));
  }

  /** Becomes the writer of another variable, which will hold `change(value)`. */
  mapInto<U>(end: WriteEnd<U, Needs>, change: (value: T) => NoInfer<U>): void {
    const slot = slotOf(end, "the first argument of mapInto");
    if (isSecret(this[NODE]) && !slot.isSecret) {
      throw new FlowError("FLOW_BAD_VARIABLE", `a secret cannot be mapped into "${slot.title}", which is not secret`);
    }
    const mapped = this.map(change);
    const value = mapped.staticValue();
    if (value === undefined) slot.inputs.push(mapped[NODE]);
    else end.writeStatic(value);
  }

  /** A variable that waits for this value, and holds only `null`. */
  sideEffect(): ReadEnd<null, Needs, Failure> {
    const inputs = [this[NODE]];
    return new ReadEnd({ kind: "derived", title: "side effect", inputs, isSecret: false, compute: () => null });
  }
}

/** The end of a variable that any number of steps claim in their `inputs`. */
export class ReadEnd<T, Needs = unknown, Failure = never> extends Producer<T, Needs, Failure> {
  get isSecret(): boolean {
    return isSecret(this[NODE]);
  }

  /** The value if it is known before anything runs, else `undefined`. */
  staticValue(): T | undefined {
    return staticValueOf(this[NODE]) as T | undefined;
  }

  zip<U, OtherNeeds, OtherFailure = never>(
    other: ReadEnd<U, OtherNeeds, OtherFailure>,
  ): ReadEnd<readonly [T, U], Needs & OtherNeeds, Failure | OtherFailure> {
    return new ReadEnd(gather("zip", [this, other]));
  }

  /** The same value, but only once `others` are done too. */
  after<Others extends AnyInput[]>(
    ...others: Others
  ): ReadEnd<T, Needs & NeedsOf<Others[number]>, Failure | FailureOf<Others[number]>> {
    const inputs = [this[NODE], ...others.map((other) => nodeOf(other, "an argument of after"))];
    const compute = ([value]: unknown[]) => value as Json;
    return new ReadEnd({ kind: "derived", title: "after", inputs, isSecret: this.isSecret, gathers: true, compute });
  }

  /** Says that nothing reads this variable on purpose: a run does not warn of it, and its writer need not write it. */
  markUnused(): void {
    const node = this[NODE];
    if (node.kind === "slot") node.isUnused = true;
  }

  /** Whether `other` is an end of this very variable. Equal values do not make two variables the same. */
  isSame(other: AnyReadEnd | WriteEnd<never>): boolean {
    return this[NODE] === (other instanceof WriteEnd ? other[SLOT] : other[NODE]);
  }
}

export type AnyReadEnd = ReadEnd<unknown, never, unknown>;

function gather(title: string, variables: readonly AnyInput[]): DerivedNode {
  const inputs = variables.map((item) => {
    if (item instanceof ReadEnd) return item[NODE];
    throw invalidArgument(`${title} takes the read ends of variables; make one from a step with map`);
  });
  return derive(title, inputs, (values) => Object.freeze(values as Json[]), true);
}

/** A variable that is written once. `Needs` are the services that its writer may use. */
export function variable<T, Needs = unknown>(
  name: string,
  options: { readonly secret?: boolean } = {},
): [read: ReadEnd<T, Needs>, write: WriteEnd<T, Needs>] {
  checkOptions(`variable "${name}"`, options, ["secret"]);
  const slot: SlotNode = { kind: "slot", title: name, inputs: [], isSecret: options.secret ?? false, isUnused: false };
  return [new ReadEnd(slot), new WriteEnd(slot)];
}

/** A variable whose value is known now. */
export function constant<T>(value: T): ReadEnd<T> {
  return new ReadEnd(staticNode(frozenJson("a static value", value)));
}

/** A list of variables as a variable of a list. */
export function listOf<const Items extends readonly AnyReadEnd[]>(
  variables: Items,
): ReadEnd<
  { readonly [Index in keyof Items]: ValueOf<Items[Index]> },
  NeedsOf<Items[number]>,
  FailureOf<Items[number]>
> {
  return new ReadEnd(gather("list", variables));
}
