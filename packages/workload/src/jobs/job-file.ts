import { checkOptions, invalidArgument } from "@guestio/errors";
import { buildJob, type JobSection, type Setting } from "./build-job.ts";
import { Sections } from "./sections.ts";
import { quote } from "./value.ts";
import { expandValue, type Variables } from "./variables.ts";

export const MAX_JOB_FILE_LENGTH = 2 ** 20;

export interface JobFileOptions extends Variables {
  /** Errors give it with the line. The default is "job file". */
  readonly name?: string;
}

export interface JobText {
  readonly name: string;
  readonly text: string;
}

interface ReadOptions extends JobFileOptions {
  /** Reads the file that an `include` in the file `from` names. */
  include?(path: string, from: string, where: string): JobText;
}

interface Line {
  readonly line: string;
  readonly where: string;
}

const MAX_INCLUDE_DEPTH = 16;
const MAX_INCLUDES = 4096;

/** The lines that say something, with those of each included file in its place. */
function linesOf(first: JobText, include: ReadOptions["include"]): Iterable<Line> {
  let length = 0;
  let includes = 0;
  function* read({ name, text }: JobText, depth: number): Generator<Line> {
    length += text.length;
    if (length > MAX_JOB_FILE_LENGTH) {
      throw invalidArgument(`${first.name}: a job file can be at most 1 MiB long, with all that it includes`);
    }
    for (const [index, wholeLine] of text.split(/\r\n?|\n/).entries()) {
      const where = `${name}:${index + 1}`;
      const line = (wholeLine.split(/[;#]/, 1)[0] ?? "").trim();
      if (depth > 0 && line.startsWith("[")) throw invalidArgument(`${where}: an included file cannot have sections`);
      if (!/^include\s/.test(line)) {
        if (line !== "") yield { line, where };
        continue;
      }
      if (!include) throw invalidArgument(`${where}: "include" is not supported here, as no file is read`);
      if (depth === MAX_INCLUDE_DEPTH) throw invalidArgument(`${where}: includes nest more than ${depth} deep`);
      if (++includes > MAX_INCLUDES) throw invalidArgument(`${where}: there are more than ${MAX_INCLUDES} includes`);
      yield* read(include(line.slice("include".length).trim(), name, where), depth + 1);
    }
  }
  return read(first, 0);
}

/** Cuts a job file into its jobs, without looking at what their options mean. */
export function readSections(text: string, options: ReadOptions, defaults: readonly Setting[] = []): JobSection[] {
  const { name: file = "job file" } = options;
  const sections = new Sections(defaults);
  let isInSection = false;

  for (const { line, where } of linesOf({ name: file, text }, options.include)) {
    if (line.startsWith("[")) {
      const name = line.slice(1, -1).trim();
      if (!line.endsWith("]") || name === "") throw invalidArgument(`${where}: ${quote(line)} is not a [section]`);
      sections.start(name);
      isInSection = true;
      continue;
    }
    if (!isInSection) throw invalidArgument(`${where}: ${quote(line)} stands before any [section]`);
    const equals = line.indexOf("=");
    const name = equals < 0 ? line : line.slice(0, equals).trimEnd();
    const value = equals < 0 ? undefined : line.slice(equals + 1).trimStart();
    sections.add({ name, text: value && expandValue(name, value, options, `${where}: the value`), where });
  }

  if (sections.jobs.length === 0) throw invalidArgument(`${file}: there is no job, only defaults or comments`);
  // Defaults after the last job apply to nothing, but a mistake in them is still reported.
  const used = new Set(sections.jobs.at(-1)?.settings);
  buildJob({ name: "global", settings: sections.defaults.filter((setting) => !used.has(setting)) });
  return sections.jobs;
}

/**
 * The jobs of a fio job file, each as options for `runJob`. It reads no file and no environment.
 * Throws `INVALID_ARGUMENT`, with the line, for an option that is wrong or not supported.
 */
export function parseJobFile(text: string, options: JobFileOptions = {}): Record<string, string>[] {
  checkOptions("parseJobFile", options, ["name", "env", "keywords"]);
  if (typeof text !== "string") throw invalidArgument(`parseJobFile: the text must be a string, not ${typeof text}`);
  return readSections(text, options)
    .map(buildJob)
    .map((job) => ({ name: job.name, ...job.options }));
}
