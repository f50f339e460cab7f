import { messageOf } from "@guestio/errors";
import { isMap, type Json, type JsonMap } from "../graph/json.ts";
import { compileRegex, FILTERS, isEmpty, isTrue, SEARCHES, textOf, VARIADIC } from "./filters.ts";
import type { Result } from "./result.ts";
import { ScopedMap } from "./scoped-map.ts";
import { SizeLimit } from "./value-size.ts";
import { errorAt, hintFor, type Place, refuseAt, type YamlItem } from "./yaml-item.ts";

const ROOTS = ["vars", "steps", "result", "env", "loop", "retry"] as const;

/** A path such as `vars.size`. */
export interface Reference {
  readonly root: (typeof ROOTS)[number];
  readonly keys: readonly string[];
  readonly place: Place;
  /** The value is passed to `default`, so it may be missing. */
  isOptional: boolean;
}

type Term =
  | { readonly literal: Json }
  | { readonly reference: Reference }
  | { readonly filter: string; readonly terms: readonly Term[] };

/** One `{{ ... }}`. */
export interface Action {
  readonly term: Term;
  readonly place: Place;
}

/** What a path can reach: JSON, and the maps and objects that hold it. */
export interface Scope {
  readonly vars?: ScopedMap<Json>;
  readonly steps?: ScopedMap<object> | undefined;
  readonly result?: Result | undefined;
  readonly env?: object;
  readonly loop?: JsonMap | undefined;
  readonly retry?: JsonMap;
}

const ACTION = /\{\{(-\s)?((?:"(?:[^"\\\n]|\\.)*"|`[^`]*`|'[^'\n]*'|[^"`'{}])*?)(\s-)?\}\}/y;
const TOKEN = /"(?:[^"\\]|\\.)*"|`[^`]*`|'[^']*'|\|\||[|()]|[^\s|()"`']+/g;
const ESCAPES: Readonly<Record<string, string>> = { n: "\n", r: "\r", t: "\t", '"': '"', "\\": "\\" };
const MAX_TOKENS = 200;
const LITERAL_BRACES = 'for the braces themselves, write {{ "{{" }}';

/** Text with `{{ ... }}` in it. `texts` has one more item than `actions`, which stand between them. */
export class Template {
  readonly texts: string[] = [];
  readonly actions: Action[] = [];
  readonly references: Reference[] = [];

  constructor(item: YamlItem) {
    const source = item.text();
    let position = 0;
    let trimsNext = false;
    for (;;) {
      let start = source.indexOf("{{", position);
      // In `{{{ vars.x }}}` and `${{{ vars.x }}}`, the template is the inner pair.
      while (start >= 0 && source[start + 2] === "{") start++;
      const between = source.slice(position, start < 0 ? undefined : start);
      const text: string = trimsNext ? between.trimStart() : between;
      if (start < 0) {
        this.texts.push(text);
        return;
      }
      ACTION.lastIndex = start;
      const [whole, trimsBefore, body = "", trimsAfter] = ACTION.exec(source) ?? [];
      const place = item.placeOf((whole ?? source.slice(start)).split("\n", 1)[0] ?? "");
      if (!whole) throw errorAt(place, `a {{ or a quote inside it is not closed (${LITERAL_BRACES})`);
      this.texts.push(trimsBefore ? text.trimEnd() : text);
      this.actions.push({ term: parseAction(body, place, this.references), place });
      position = start + whole.length;
      trimsNext = trimsAfter !== undefined;
    }
  }

  /** A template that is one action and nothing else keeps the type of its value. */
  value(scope: Scope): Json {
    const limit = new SizeLimit("a value");
    const values = this.actions.map((action) => limit.add(evaluate(action, scope), refuseAt(action.place)));
    if (values.length === 1 && this.texts.every((text) => text === "")) return values[0] ?? null;
    return this.texts.reduce((whole, text, index) => whole + text + textOf(values[index] ?? null), "");
  }
}

/** A YAML value of any shape, whose strings are templates. */
export interface Expression {
  readonly item: YamlItem;
  readonly references: readonly Reference[];
  value(scope: Scope): Json;
}

export function parseExpression(item: YamlItem): Expression {
  const { value } = item;
  if (typeof value === "string") {
    const template = new Template(item);
    return { item, references: template.references, value: (scope) => template.value(scope) };
  }
  if (typeof value !== "object" || value === null) return { item, references: [], value: () => value };
  const children = isMap(value) ? item.entries() : [...item.list().entries()];
  const parts = children.map(([key, child]) => ({ key, part: parseExpression(child) }));
  return {
    item,
    references: parts.flatMap(({ part }) => part.references),
    value(scope) {
      const limit = new SizeLimit("a value");
      const entries = parts.map(({ key, part }) => [key, limit.add(part.value(scope), refuseAt(item))] as const);
      return isMap(value) ? Object.fromEntries(entries) : entries.map(([, part]) => part);
    },
  };
}

function parseAction(body: string, place: Place, references: Reference[]): Term {
  const tokens: string[] = body.match(TOKEN) ?? [];
  const refuse = (problem: string) => errorAt(place, `in {{${body.replaceAll("\n", " ")}}}: ${problem}`);
  if (tokens.length > MAX_TOKENS) throw errorAt(place, `a template has more than ${MAX_TOKENS} words`);
  const atEnd = () => tokens.length === 0 || ["|", "||", ")"].includes(tokens[0] ?? "");

  function pipeline(): Term {
    let term = FILTERS.has(tokens[0] ?? "") ? call() : operand();
    while (tokens[0] === "|") {
      tokens.shift();
      term = call(term);
    }
    if (tokens[0] !== "||") return term;
    tokens.shift();
    makeOptional(term);
    return { filter: "default", terms: [pipeline(), term] };
  }

  function call(piped?: Term): Term {
    const filter = tokens.shift() ?? "";
    const wanted = FILTERS.get(filter)?.length;
    if (wanted === undefined) throw refuse(`unknown filter "${filter}"${hintFor(filter, FILTERS.keys())}`);
    const terms: Term[] = [];
    while (!atEnd()) terms.push(operand());
    if (piped) terms.push(piped);
    if (terms.length < wanted || (terms.length > wanted && !VARIADIC.includes(filter))) {
      throw refuse(`${filter} takes ${wanted} value(s), the piped one included, but got ${terms.length}`);
    }
    const [first, second] = terms;
    if (filter === "default" && second) makeOptional(second);
    if (filter === "empty" && first) makeOptional(first);
    // OrchStep's documents put the text first, while Sprig and a pipe put it last. A lone literal is what is sought.
    const isTextLast = piped || (first && second && "literal" in first && !("literal" in second));
    if (SEARCHES.includes(filter) && !isTextLast) terms.reverse();
    if (filter.startsWith("regex") && first && "literal" in first) {
      try {
        compileRegex(textOf(first.literal));
      } catch (thrown) {
        throw refuse(messageOf(thrown));
      }
    }
    return { filter, terms };
  }

  function operand(): Term {
    if (atEnd()) throw refuse("a value is missing");
    const token = tokens.shift() ?? "";
    if (token === "(") {
      const inner = pipeline();
      if (tokens.shift() !== ")") throw refuse("a ( is not closed");
      return inner;
    }
    // An escape that Go would refuse, such as \d, is kept for the regular expression that it was meant for.
    if (token[0] === '"') return { literal: token.slice(1, -1).replace(/\\(.)/g, (all, sign) => ESCAPES[sign] ?? all) };
    if (token[0] === "`" || token[0] === "'") return { literal: token.slice(1, -1) };
    if (/^(-?(0|[1-9]\d{0,14})(\.\d+)?|true|false)$/.test(token)) return { literal: JSON.parse(token) };
    const [name = "", ...keys] = token.replace(/^\./, "").split(".");
    const root = ROOTS.find((known) => known === name);
    if (!root) {
      const hint = token[0] === "." ? ` (${LITERAL_BRACES})` : hintFor(name, [...ROOTS, ...FILTERS.keys()]);
      throw refuse(`unknown name "${name}"${hint}`);
    }
    if (keys.length === 0 || keys.includes("")) throw refuse(`a name is missing after "${token}"`);
    const reference = { root, keys, place, isOptional: false };
    references.push(reference);
    return { reference };
  }

  const term = pipeline();
  if (tokens.length > 0) throw refuse(`unexpected ${tokens[0]}`);
  return term;
}

function makeOptional(term: Term): void {
  if ("reference" in term) term.reference.isOptional = true;
  else if ("terms" in term) term.terms.slice(-1).forEach(makeOptional);
}

/** The error for a path whose key number `index` is not among `known`. */
export function unknownName({ root, keys, place }: Reference, index: number, known: Iterable<string>) {
  const key = keys[index] ?? "";
  const kinds: Record<string, string> = {
    vars: "variable",
    steps: "step",
    result: "result",
    env: "environment variable",
  };
  const subject =
    index === 0 && kinds[root]
      ? `${kinds[root]} "${key}"`
      : `key "${key}" in ${[root, ...keys.slice(0, index)].join(".")}`;
  return errorAt(place, `unknown ${subject}${hintFor(key, known)}`);
}

function lookUp(reference: Reference, scope: Scope): Json | undefined {
  let value: unknown = scope[reference.root];
  for (const [index, key] of reference.keys.entries()) {
    const holder: object = typeof value === "object" && value !== null ? value : {};
    value =
      holder instanceof ScopedMap ? holder.get(key) : Object.hasOwn(holder, key) ? Reflect.get(holder, key) : undefined;
    if (value !== undefined) continue;
    if (reference.isOptional) return undefined;
    throw unknownName(reference, index, holder instanceof ScopedMap ? holder.keys() : Object.keys(holder));
  }
  return value as Json;
}

export function evaluate({ term: whole, place }: Action, scope: Scope): Json {
  // What is missing passes through other filters until it meets its `default`.
  function visit(term: Term): Json | undefined {
    if ("literal" in term) return term.literal;
    if ("reference" in term) return lookUp(term.reference, scope);
    if (term.filter === "default") {
      // The fallback may name a step that ran only if the value is missing.
      const [fallback, given] = term.terms as [Term, Term];
      const value = visit(given) ?? null;
      return isEmpty(value) ? (visit(fallback) ?? null) : value;
    }
    if (term.filter === "and" || term.filter === "or") {
      // As in Go, the values after the one that decides are not evaluated.
      let value: Json | undefined;
      for (const each of term.terms) {
        value = visit(each);
        if (isTrue(value ?? null) === (term.filter === "or")) break;
      }
      return value;
    }
    const values = term.terms.map(visit);
    if (values.includes(undefined) && term.filter !== "empty") return undefined;
    try {
      return FILTERS.get(term.filter)?.(...values.map((value) => value ?? null));
    } catch (thrown) {
      throw errorAt(place, `${term.filter}: ${messageOf(thrown)}`);
    }
  }
  return visit(whole) ?? null;
}
