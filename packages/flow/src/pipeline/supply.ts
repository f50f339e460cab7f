import { invalidArgument } from "@guestio/errors";
import { FlowError } from "../errors.ts";
import { frozenJson, type Json } from "../graph/json.ts";
import type { DerivedNode, Node } from "../graph/node.ts";
import { ReadEnd } from "../graph/variable.ts";
import { Condition } from "./condition.ts";

/** How a value from outside reaches a job: in an environment variable, which the generated file fills. */
export interface Supply {
  readonly variable: string;
  /** What to set it to, in each system's language. */
  readonly github: string;
  readonly azure: string;
  /** The job whose output it is. */
  readonly job?: string;
  readonly needsHistory?: boolean;
}

const supplies = new WeakMap<Node, Supply>();

export const suppliesOf = (nodes: readonly Node[]): Supply[] => [
  ...new Map(nodes.flatMap((node) => supplies.get(node) ?? []).map((supply) => [supply.variable, supply])).values(),
];

function suppliedNode(title: string, supply: Supply, decode: (text: string | undefined) => Json): DerivedNode {
  const compute: DerivedNode["compute"] = (_inputs, supplied) => decode(textIn(supplied, supply.variable));
  const node: DerivedNode = { kind: "derived", title, inputs: [], isSecret: false, compute };
  supplies.set(node, supply);
  return node;
}

/** What is not set arrives empty from GitHub, and from Azure as the `$(NAME)` that it could not expand. */
function textIn(environment: Readonly<Record<string, string | undefined>>, variable: string): string | undefined {
  const text = environment[variable];
  return text === "" || /^\$\([\w.]+\)$/.test(text ?? "") ? undefined : text;
}

export function checkName(kind: string, name: string): void {
  if (typeof name === "string" && /^[A-Za-z_]\w{0,99}$/.test(name)) return;
  throw invalidArgument(`${kind} "${name}" must be up to 100 letters, digits and underscores, and start with no digit`);
}

/** A secret from an environment variable, which a generated job fills from the CI system's secret of that name. */
export function secretFromEnv(name: string): ReadEnd<string> {
  checkName("the secret", name);
  const compute = () => {
    const value = textIn(process.env, name);
    if (value === undefined) throw new FlowError("FLOW_BAD_VARIABLE", `the environment variable ${name} is not set`);
    return value;
  };
  const node: DerivedNode = { kind: "derived", title: name, inputs: [], isSecret: true, compute };
  supplies.set(node, { variable: name, github: `secrets.${name}`, azure: `$(${name})` });
  return new ReadEnd(node);
}

/** The branch that a pull request is to be merged into, or `null` in any other run. */
export const targetBranch = new ReadEnd<string | null>(
  suppliedNode(
    "target branch",
    {
      variable: "GUESTIO_TARGET_BRANCH",
      github: "github.base_ref",
      azure: "$(System.PullRequest.TargetBranch)",
      needsHistory: true,
    },
    (text) => text?.replace(/^refs\/heads\//, "") ?? null,
  ),
);

/** A parameter or a job's output: a variable for steps to read, and for conditions to test. */
export class PipelineValue<T> extends ReadEnd<T> {
  readonly #equals: (value: T) => Condition;

  constructor(node: Node, equals: (value: T) => Condition) {
    super(node);
    this.#equals = equals;
  }

  /** Text is compared without regard to case, as both CI systems do it. */
  equals(value: T): Condition {
    return this.#equals(value);
  }
}

const isSameText = (one: string | undefined, other: string) => one?.toLowerCase() === other.toLowerCase();

/** JSON on one line, without a character that either system's expressions, macros or log commands would act on. */
export const encodeOutput = (value: Json) =>
  JSON.stringify(value).replace(/[$%#']/g, (sign) => `\\u00${sign.charCodeAt(0).toString(16)}`);

export const outputVariable = (job: string, name: string) => `GUESTIO_OUTPUT_${job}__${name}`.toUpperCase();

/** The id of the generated step that runs a job's graph. */
export const FLOW_STEP = "flow";

export function jobOutput<T>(job: string, name: string): PipelineValue<T> {
  const variable = outputVariable(job, name);
  const github = `needs.${job}.outputs.${name}`;
  const azure = `dependencies.${job}.outputs['${FLOW_STEP}.${name}']`;
  const node = suppliedNode(`${job}.${name}`, { variable, github, azure: `$[ ${azure} ]`, job }, (text) => {
    if (text === undefined) throw new FlowError("FLOW_BAD_VARIABLE", `job "${job}" has not given its output "${name}"`);
    return frozenJson(`output "${name}"`, JSON.parse(text));
  });
  return new PipelineValue(node, (value) => {
    const text = encodeOutput(frozenJson("the argument of equals", value));
    return new Condition({
      // GitHub compares a missing output with text as numbers, and takes it for 0.
      github: `${text === "0" ? `format('{0}', ${github})` : github} == '${text}'`,
      azure: `eq(${azure}, '${text}')`,
      local: ({ supplied }) => isSameText(supplied[variable], text),
      jobs: [job],
    });
  });
}

export type ParameterValue = string | number | boolean;

export interface Parameter {
  readonly name: string;
  /** What the generated files call it. */
  readonly publicName: string;
  readonly variable: string;
  readonly description: string | undefined;
  readonly default: ParameterValue;
  readonly choices: readonly ParameterValue[] | undefined;
}

export function parseParameter({ name, default: fallback, choices }: Parameter, text: string | undefined) {
  if (text === undefined || text === "") return fallback;
  const refuse = (wanted: string) => invalidArgument(`parameter "${name}" must be ${wanted}, not "${text}"`);
  let value: ParameterValue = text;
  if (typeof fallback === "boolean") {
    if (!/^(true|false)$/i.test(text)) throw refuse("true or false");
    value = isSameText(text, "true");
  } else if (typeof fallback === "number") {
    value = Number(text);
    if (!Number.isFinite(value) || text.trim() === "") throw refuse("a number");
  }
  if (choices && !choices.includes(value)) throw refuse(`one of ${choices.join(", ")}`);
  return value;
}

export function parameterValue<T extends ParameterValue>(parameter: Parameter): PipelineValue<T> {
  const { name, publicName, variable } = parameter;
  const quote = (value: ParameterValue) => {
    if (/\$\{\{/.test(String(value))) throw invalidArgument(`parameter "${name}": a condition cannot hold "${value}"`);
    return `'${String(value).replaceAll("'", "''")}'`;
  };
  const supply = { variable, github: `inputs.${publicName}`, azure: `\${{ parameters.${publicName} }}` };
  const node = suppliedNode(name, supply, (text) => parseParameter(parameter, text));
  return new PipelineValue(node, (value) => {
    parseParameter(parameter, String(value));
    return new Condition({
      // A push has no inputs. As text, a missing one is empty, which `false` and 0 are not.
      github: `(format('{0}', inputs.${publicName}) || ${quote(parameter.default)}) == ${quote(value)}`,
      azure: `\${{ eq(parameters.${publicName}, ${typeof value === "string" ? quote(value) : value}) }}`,
      local: ({ supplied }) => isSameText(String(parseParameter(parameter, supplied[variable])), String(value)),
    });
  });
}
