import { type AnyInput, type Node, nodeOf } from "./node.ts";
import { plan } from "./plan.ts";

/** A graph to print. An edge holds two indexes into `nodes`. */
export interface Drawing {
  readonly nodes: { readonly label: string; readonly isRound?: boolean }[];
  readonly edges: { readonly from: number; readonly to: number; readonly label?: string }[];
}

export const DRAW = Symbol("draw");

export interface Drawable {
  [DRAW](): Drawing;
}

/** Steps are boxes and variables are round. Services and static values order nothing, and are left out. */
function drawSteps(target: AnyInput): Drawing {
  const isShown = (node: Node) => node.kind !== "service" && !("staticValue" in node);
  const shown = plan([nodeOf(target, "the graph to print")]).filter(isShown);
  const indexes = new Map(shown.map((node, index) => [node, index]));
  return {
    nodes: shown.map((node) => ({ label: node.title, isRound: node.kind !== "step" })),
    edges: shown.flatMap((node, to) =>
      [...new Set<Node>(node.inputs)].flatMap((input) => {
        const from = indexes.get(input);
        return from === undefined ? [] : [{ from, to }];
      }),
    ),
  };
}

const draw = (graph: AnyInput | Drawable) =>
  DRAW in Object(graph) ? (graph as Drawable)[DRAW]() : drawSteps(graph as AnyInput);

/** The graph of a step or a pipeline, for Graphviz. */
export function toDot(graph: AnyInput | Drawable): string {
  const quote = (text: string) =>
    `"${text.replace(/["\\]/g, "\\$&").replaceAll("&", "&amp;").replace(/\r?\n/g, "\\n")}"`;
  const { nodes, edges } = draw(graph);
  return [
    "digraph flow {",
    ...nodes.map(({ label, isRound }, id) => `  n${id} [label=${quote(label)}, shape=${isRound ? "ellipse" : "box"}];`),
    ...edges.map(({ from, to, label }) => `  n${from} -> n${to}${label ? ` [label=${quote(label)}]` : ""};`),
    "}\n",
  ].join("\n");
}

/** The graph of a step or a pipeline, as a Mermaid flowchart. */
export function toMermaid(graph: AnyInput | Drawable): string {
  const quote = (text: string) => `"${text.replace(/["#&<>`%$\\\r\n]/g, (sign) => `#${sign.charCodeAt(0)};`)}"`;
  const { nodes, edges } = draw(graph);
  return [
    "flowchart TD",
    ...nodes.map(({ label, isRound }, id) => (isRound ? `  n${id}([${quote(label)}])` : `  n${id}[${quote(label)}]`)),
    ...edges.map(({ from, to, label }) => `  n${from} -->${label ? `|${quote(label)}|` : ""} n${to}`),
    "",
  ].join("\n");
}
