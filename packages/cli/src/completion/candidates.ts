// What may follow the words that were typed, by the definitions that parse them.
import { kebabCase, LAYER_KINDS, SOURCE_KINDS } from "@guestio/source";
import type { Command, Option } from "commander";
import { HELP_TOPICS } from "../help-topics.ts";
import { SOURCE } from "../source-flags.ts";

export interface Candidates {
  /** Whole words, each starting with what was typed. */
  readonly words: readonly string[];
  /** Set if a file's name may follow this start of the word. */
  readonly filesAfter?: string;
}

/** The flags of `bench` that take a source. */
const SOURCE_FLAGS = ["--filename", "--disk"];

const starting = (typed: string, words: readonly string[]) => words.filter((word) => word.startsWith(typed));
const optionOf = (command: Command, flag: string | undefined): Option | undefined =>
  flag === undefined ? undefined : command.options.find(({ long, short }) => flag === long || flag === short);

function after(start: string, { words, filesAfter }: Candidates): Candidates {
  const whole = words.map((word) => start + word);
  return filesAfter === undefined ? { words: whole } : { words: whole, filesAfter: start + filesAfter };
}

function forSource(typed: string): Candidates {
  const prefixes = SOURCE_KINDS.flatMap(({ forms }) => forms.map((form) => form.replace(/[A-Z[].*/, "")));
  const beforePath = /^(module|vhost-user):/.exec(typed)?.[0] ?? "";
  return { words: typed === "" ? [] : starting(typed, prefixes), filesAfter: beforePath };
}

function forLayer(typed: string): Candidates {
  const [, name, start = "", item = ""] = /^([^:]*):(.*,)?(.*)$/s.exec(typed) ?? [];
  if (name === undefined) return { words: starting(typed, [...Object.keys(LAYER_KINDS), "module:"]) };
  if (name === "module") return { words: [], filesAfter: "module:" };
  const keys = Object.hasOwn(LAYER_KINDS, name) ? Object.keys(LAYER_KINDS[name]?.keys ?? {}) : [];
  const fileKey = /^[\w-]*file=/.exec(item)?.[0];
  if (fileKey) return { words: [], filesAfter: `${name}:${start}${fileKey}` };
  const assignments = keys.map((key) => `${kebabCase(key)}=`);
  return after(`${name}:${start}`, { words: starting(item, assignments) });
}

function forValue(command: Command, flag: string, typed: string): Candidates {
  const choices = optionOf(command, flag)?.argChoices;
  if (choices) return { words: starting(typed, choices) };
  if (flag.endsWith("layer")) return forLayer(typed);
  return SOURCE_FLAGS.includes(flag) ? forSource(typed) : { words: [], filesAfter: "" };
}

async function flagsOf(command: Command): Promise<string[]> {
  const flags = command
    .createHelp()
    .visibleOptions(command)
    .flatMap(({ long, short }) => long ?? short ?? []);
  if (command.name() !== "bench") return flags;
  // Its arguments follow fio's rules, so commander does not know them.
  const { OPTION_NAMES, HELP } = await import("./bench-flags.ts");
  return [
    ...new Set([...flags, ...(HELP.match(/--[a-z][\w-]+=?/g) ?? []), ...OPTION_NAMES.map((name) => `--${name}=`)]),
  ];
}

function forArgument(command: Command, index: number, typed: string): Candidates {
  const { registeredArguments } = command;
  const last = registeredArguments.at(-1);
  const argument = registeredArguments[index] ?? (last?.variadic ? last : undefined);
  if (argument?.argChoices) return { words: starting(typed, argument.argChoices) };
  // The subcommands of `ctl` follow its socket.
  if ((argument === undefined || argument.variadic) && command.commands.length > 0) {
    const names = command.createHelp().visibleCommands(command);
    return {
      words: starting(
        typed,
        names.map((each) => each.name()),
      ),
    };
  }
  return argument?.description.startsWith(SOURCE) ? forSource(typed) : { words: [], filesAfter: "" };
}

/** `words` follow the program's name. The last is the one to complete, and may be empty. */
export async function candidatesFor(program: Command, words: readonly string[]): Promise<Candidates> {
  const typed = words.at(-1) ?? "";
  if (words[0] === "help" && words.length === 2) {
    return { words: starting(typed, [...program.commands.map((each) => each.name()), ...HELP_TOPICS.keys()]) };
  }
  let command = program;
  let argumentCount = 0;
  let flagInWait: string | undefined;
  for (const word of words.slice(0, -1)) {
    const subcommand = command.commands.find((each) => each.name() === word);
    if (flagInWait !== undefined) flagInWait = undefined;
    else if (word.startsWith("-"))
      flagInWait = optionOf(command, word)?.required || word === "--layer" ? word : undefined;
    else if (subcommand) [command, argumentCount] = [subcommand, 0];
    else argumentCount++;
  }
  if (flagInWait !== undefined) return forValue(command, flagInWait, typed);
  const [, flag, value = ""] = /^(--[^=]+)=(.*)$/s.exec(typed) ?? [];
  if (flag !== undefined) return after(`${flag}=`, forValue(command, flag, value));
  if (typed.startsWith("-")) return { words: starting(typed, await flagsOf(command)) };
  return forArgument(command, argumentCount, typed);
}
