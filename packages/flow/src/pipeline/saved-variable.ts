import { didYouMean, invalidArgument, messageOf, printable, type SavedState, StateReader } from "@guestio/errors";
import { FlowError } from "../errors.ts";
import { frozenJson, type Json, MAX_DEPTH } from "../graph/json.ts";
import { type FailureOf, isSecret, type NeedsOf, NODE, type Node } from "../graph/node.ts";
import { type AnyReadEnd, constant, listOf, ReadEnd } from "../graph/variable.ts";
import { secretFromEnv, suppliesOf } from "./supply.ts";

const KIND = "flow variable";
const VERSION = 1;

/** Lists can share their items, which are written out each time. */
const MAX_PARTS = 100_000;

/** Where a variable that is saved by its name gets its value. */
function sourceOf(node: Node): "step" | "environment" | "pipeline" | undefined {
  if (node.kind === "slot") return "step";
  if (suppliesOf([node]).length === 0) return undefined;
  return isSecret(node) ? "environment" : "pipeline";
}

function nodeOfEnd(end: AnyReadEnd, role: string): Node {
  if (end instanceof ReadEnd) return end[NODE];
  throw invalidArgument(`${role} must be the read end of a variable`);
}

/** Counts the parts of one variable, and refuses too many. */
function partCounter(refuse: (problem: string) => Error): (depth: number) => void {
  let count = 0;
  return (depth) => {
    if (++count > MAX_PARTS) throw refuse(`it has more than ${MAX_PARTS} parts`);
    if (depth > MAX_DEPTH) throw refuse(`its lists are more than ${MAX_DEPTH} levels deep`);
  };
}

/** A read end as plain data. It holds only names and static values, and a secret is never static. */
export function saveVariable(end: AnyReadEnd): SavedState {
  const refuse = (problem: string) => new FlowError("FLOW_BAD_VARIABLE", `cannot save the variable: ${problem}`);
  const count = partCounter(refuse);

  function save(node: Node, depth: number): Record<string, Json> {
    count(depth);
    const value = new ReadEnd<Json>(node).staticValue();
    if (value !== undefined) return { source: "static", value };
    const source = sourceOf(node);
    if (source) return { source, name: node.title, secret: isSecret(node) };
    if (node.kind === "derived" && node.isList) {
      return { source: "list", items: node.inputs.map((input) => save(input, depth + 1)) };
    }
    throw refuse(`"${node.title}" is computed by code; give it a name with mapInto, and save that variable`);
  }

  return { kind: KIND, version: VERSION, ...save(nodeOfEnd(end, "the argument of saveVariable"), 0) };
}

/** The read end that `state` was saved from. A variable, parameter or job's output is found by name in `known`. */
export function restoreVariable<Known extends AnyReadEnd = never>(
  state: unknown,
  known: readonly Known[] = [],
): ReadEnd<unknown, NeedsOf<Known>, FailureOf<Known>> {
  const root = StateReader.open(state, KIND, VERSION);
  const count = partCounter((problem) => root.error(problem));
  const byName = new Map<string, Set<Node>>();
  for (const end of known) {
    const node = nodeOfEnd(end, "each known variable of restoreVariable");
    if (sourceOf(node)) byName.set(node.title, (byName.get(node.title) ?? new Set<Node>()).add(node));
  }

  function restore(part: StateReader, depth: number): AnyReadEnd {
    count(depth);
    const source = part.unchecked("source");
    if (source === "list") {
      return listOf(part.list("items", 0, MAX_PARTS, (items, index) => restore(items.object(index), depth + 1)));
    }
    const name = part.unchecked("name");
    try {
      if (source === "static") return constant(frozenJson("value", part.unchecked("value")));
      if (source === "environment") return secretFromEnv(name as string);
    } catch (thrown) {
      throw root.error(printable(messageOf(thrown)));
    }
    if ((source !== "step" && source !== "pipeline") || typeof name !== "string") {
      throw root.error("a part has no known source, or no name");
    }
    const [node, second] = [...(byName.get(name) ?? [])].filter((each) => sourceOf(each) === source);
    const subject = `named "${printable(name)}"`;
    if (!node) throw root.error(`no known variable is ${subject}${didYouMean(name, byName.keys())}`);
    if (second) throw root.error(`two known variables are ${subject}`);
    // What was saved as a secret must not come back without its mask.
    part.expect("secret", isSecret(node));
    return new ReadEnd(node);
  }

  return new ReadEnd(restore(root, 0)[NODE]);
}
