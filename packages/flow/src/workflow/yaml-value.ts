// The library compares each key with all before it, and searches the document for each alias. Both take quadratic
// time, so documents are parsed with `uniqueKeys: false`, and this one pass checks keys and resolves aliases.
import { isAlias, isNode, isPair, isScalar, isSeq, isMap as isYamlMap, type Pair } from "yaml";
import { frozenJson, isMap, type Json } from "../graph/json.ts";
import { textOf } from "./filters.ts";
import { SizeLimit } from "./value-size.ts";

const MAX_ALIASED_MIB = 16;

interface Reading {
  /** Whether `<<` merges maps, and a number that would be rounded, such as a 64-bit id, stays as it was typed. */
  readonly isWorkflow: boolean;
  refuse(offset: number, problem: string): Error;
}

/** The value of a parsed document's contents. */
export function yamlValue(contents: unknown, { isWorkflow, refuse }: Reading): Json {
  const anchors = new Map<string, Json>();
  const aliased = new SizeLimit("what the aliases stand for", MAX_ALIASED_MIB);
  const refuseAt = (node: unknown, problem: string) => refuse((isNode(node) && node.range?.[0]) || 0, problem);
  const isMergeKey = (key: unknown) =>
    isScalar(key) && (typeof key.value === "symbol" || (isWorkflow && key.type === "PLAIN" && key.value === "<<"));

  function mapOf(pairs: readonly Pair[]): Json {
    const entries = new Map<string, Json>();
    const typed = new Set<string>();
    for (const { key, value } of pairs) {
      if (isMergeKey(key)) {
        for (const source of [convert(value)].flat()) {
          if (!isMap(source)) throw refuseAt(key, "<< takes a map, or a list of maps");
          for (const [name, item] of Object.entries(source)) if (!entries.has(name)) entries.set(name, item);
        }
        continue;
      }
      const name = textOf(convert(key));
      if (typed.has(name)) throw refuseAt(key, `Map keys must be unique, but "${name}" is there twice`);
      typed.add(name);
      entries.set(name, convert(value));
    }
    return Object.fromEntries(entries);
  }

  function contentOf(node: unknown): Json {
    if (isYamlMap(node)) return mapOf(node.items);
    if (isPair(node)) return mapOf([node]);
    if (isSeq(node)) return node.items.map(convert);
    if (!isScalar(node)) return null;
    const isRounded = typeof node.value === "number" && !(Math.abs(node.value) <= Number.MAX_SAFE_INTEGER);
    return (isWorkflow && isRounded ? node.source : node.value) as Json;
  }

  function convert(node: unknown): Json {
    if (isAlias(node)) {
      const value = anchors.get(node.source);
      if (value === undefined) throw refuseAt(node, `no anchor &${node.source} is complete before its alias`);
      return aliased.add(value, (problem) => refuseAt(node, problem));
    }
    const value = contentOf(node);
    if (isNode(node) && node.anchor) anchors.set(node.anchor, value);
    return value;
  }

  return frozenJson("its content", convert(contents));
}
