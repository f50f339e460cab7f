import { parseDocument } from "yaml";
import type { Json } from "../graph/json.ts";
import type { Transcript } from "../run/transcript.ts";
import { yamlValue } from "./yaml-value.ts";

export const RESULT_KEYS = ["output", "stdout", "stderr", "exit_code", "data", "data_object"];

/** Output as JSON, or else as a YAML list or map. Other text has no data. */
export function parseData(text: string): Json | undefined {
  try {
    return JSON.parse(text);
  } catch {
    try {
      const { contents, errors } = parseDocument(text, { uniqueKeys: false, prettyErrors: false });
      if (errors.length > 0) return undefined;
      const data = yamlValue(contents, { isWorkflow: false, refuse: (_offset, problem) => new Error(problem) });
      return typeof data === "object" && data !== null ? data : undefined;
    } catch {
      return undefined;
    }
  }
}

const withoutFinalNewline = (text: string) => (text.endsWith("\n") ? text.slice(0, -1) : text);

/** `result` in a template. Its parts are made when they are read, as most steps read none. */
export function resultOf(exitCode: number, transcript: Transcript) {
  return {
    exit_code: exitCode,
    get output() {
      return withoutFinalNewline(transcript.text());
    },
    get stdout() {
      return withoutFinalNewline(transcript.text("stdout"));
    },
    get stderr() {
      return withoutFinalNewline(transcript.text("stderr"));
    },
    get data() {
      return parseData(transcript.text("stdout"));
    },
    get data_object() {
      return this.data;
    },
  };
}

export interface Result extends ReturnType<typeof resultOf> {
  /** Why the attempt failed, for the `when` of a retry. */
  error?: string;
  /** Whether an assertion held. */
  passed?: boolean;
}
