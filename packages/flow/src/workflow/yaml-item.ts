import { codeOf, didYouMean, messageOf, readFileUpTo } from "@guestio/errors";
import { type Document, isNode, isScalar, isSeq, isMap as isYamlMap, LineCounter, parseDocument } from "yaml";
import { FlowError } from "../errors.ts";
import { isMap, type Json } from "../graph/json.ts";
import { yamlValue } from "./yaml-value.ts";

const MAX_FILE_MIB = 16;

/** Where something stands in a file. */
export interface Place {
  /** `FILE:LINE`. */
  where(): string;
}

export const errorAt = (place: Place, problem: string) =>
  new FlowError("FLOW_BAD_WORKFLOW", `${place.where()}: ${problem}`);

/** For a check that knows the problem, but not the place. */
export const refuseAt = (place: Place) => (problem: string) => errorAt(place, problem);

interface Source {
  readonly file: string;
  readonly text: string;
  readonly lines: LineCounter;
  readonly document: Document;
}

function readText(file: string): string {
  let bytes: Buffer | undefined;
  try {
    bytes = readFileUpTo(file, MAX_FILE_MIB * 2 ** 20);
    if (!bytes) throw new Error(`it is larger than ${MAX_FILE_MIB} MiB`);
  } catch (cause) {
    const reason = codeOf(cause) === "ENOENT" ? "there is no such file" : messageOf(cause);
    throw new FlowError("FLOW_BAD_WORKFLOW", `cannot read ${file}: ${reason}`, { cause });
  }
  const encoding = { 65534: "utf-16le", 65279: "utf-16be" }[bytes.length < 2 ? 0 : bytes.readUInt16BE()] ?? "utf-8";
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes).replace(/\r\n?/g, "\n");
  } catch (cause) {
    throw new FlowError("FLOW_BAD_WORKFLOW", `${file}: the file is not ${encoding.toUpperCase()} text`, { cause });
  }
}

/** A value in a YAML file, which can check its shape and say where it stands. */
export class YamlItem implements Place {
  readonly value: Json;
  readonly #source: Source;
  readonly #path: readonly (string | number)[];

  private constructor(source: Source, path: readonly (string | number)[], value: Json) {
    this.#source = source;
    this.#path = path;
    this.value = value;
  }

  static load(file: string): YamlItem {
    const text = readText(file);
    const lines = new LineCounter();
    const document = parseDocument(text, {
      lineCounter: lines,
      uniqueKeys: false,
      stringKeys: true,
      prettyErrors: false,
    });
    const [error] = document.errors;
    if (error) {
      const { line } = lines.linePos(error.pos[0]);
      const problem = /^[\s-]*([\w-]+:\s+)?\{\{/.test(text.split("\n")[line - 1] ?? "")
        ? "a value that starts with {{ needs quotes around it"
        : error.message.replace(/; please use .*/, "");
      throw errorAt({ where: () => `${file}:${line}` }, problem);
    }
    const refuse = (offset: number, problem: string) =>
      errorAt({ where: () => `${file}:${lines.linePos(offset).line}` }, problem);
    try {
      const value = yamlValue(document.contents, { isWorkflow: true, refuse });
      return new YamlItem({ file, text, lines, document }, [], value);
    } catch (thrown) {
      if (codeOf(thrown) === "FLOW_BAD_WORKFLOW") throw thrown;
      throw errorAt({ where: () => file }, messageOf(thrown));
    }
  }

  where(): string {
    return this.#whereIs(this.#locate().start);
  }

  /** The place of `snippet` within this value's text. */
  placeOf(snippet: string): Place {
    return {
      where: () => {
        const { start, end } = this.#locate();
        return this.#whereIs(start + Math.max(0, this.#source.text.slice(start, end).indexOf(snippet)));
      },
    };
  }

  /** The place of a line of this value, counted from 0. */
  placeOfLine(line: number): Place {
    return this.placeOf(String(this.value).split("\n")[line]?.trim() ?? "");
  }

  text(): string {
    if (typeof this.value === "object") throw this.#wrongShape("text");
    return String(this.value);
  }

  list(): YamlItem[] {
    if (!Array.isArray(this.value)) throw this.#wrongShape("a list");
    return this.value.map((value, index) => this.#child(index, value));
  }

  /** The entries of a map. A key with nothing under it is an empty map. */
  entries(): [string, YamlItem][] {
    if (this.value === null) return [];
    if (!isMap(this.value)) throw this.#wrongShape("a map");
    return Object.entries(this.value).map(([key, value]) => [key, this.#child(key, value)]);
  }

  /** A map that has only `known` keys. `refused` are keys of the format that are not implemented. */
  fields<Key extends string>(known: readonly Key[], refused: readonly string[] = []): { [K in Key]?: YamlItem } {
    const entries = this.entries();
    for (const [key, item] of entries) {
      if (known.includes(key as Key)) continue;
      if (refused.includes(key)) throw errorAt(item, `OrchStep's key "${key}" is not supported`);
      throw errorAt(item, `unknown key "${key}"${hintFor(key, known)}`);
    }
    return Object.fromEntries(entries) as { [K in Key]?: YamlItem };
  }

  oneOf<Choice extends string>(what: string, choices: readonly Choice[]): Choice {
    const text = this.text();
    if (choices.includes(text as Choice)) return text as Choice;
    throw errorAt(this, `unknown ${what} "${text}"${hintFor(text, choices)}`);
  }

  #child(key: string | number, value: Json): YamlItem {
    return new YamlItem(this.#source, [...this.#path, key], value);
  }

  #wrongShape(wanted: string): FlowError {
    const key = this.#path.at(-1);
    const subject = typeof key === "number" ? `each item of "${this.#path.at(-2)}"` : key ? `"${key}"` : "the file";
    const found =
      this.value === null ? "empty" : Array.isArray(this.value) ? "a list" : isMap(this.value) ? "a map" : "text";
    return errorAt(this, `${subject} must be ${wanted}, but is ${found}`);
  }

  #whereIs(offset: number): string {
    return `${this.#source.file}:${Math.max(1, this.#source.lines.linePos(offset).line)}`;
  }

  /** From the key to the end of its value. What came by an alias stands where the alias does. */
  #locate(): { start: number; end: number } {
    let node: unknown = this.#source.document.contents;
    let span = { start: 0, end: this.#source.text.length };
    for (const key of this.#path) {
      const pair = isYamlMap(node)
        ? node.items.find((item) => isScalar(item.key) && item.key.value === key)
        : undefined;
      node = isSeq(node) ? node.items[key as number] : pair?.value;
      const first = pair?.key ?? node;
      if (!isNode(first) || !first.range) break;
      span = { start: first.range[0], end: (isNode(node) && node.range?.[1]) || first.range[1] };
    }
    return span;
  }
}

/** The nearest name to end a message with, or else the names that there are. */
export function hintFor(typed: string, names: Iterable<string>): string {
  const known = [...names];
  const listed = known.length > 20 ? [...known.slice(0, 20), "..."] : known;
  return didYouMean(typed, known) || (known.length === 0 ? " (there are none)" : ` (known: ${listed.join(", ")})`);
}
