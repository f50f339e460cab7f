// The flags that several of `image`'s commands have, with qemu-img's spellings beside ours.
import type { ReadOptions, TaskOptions } from "@guestio/image";
import { FORMATS, formatByQemuName, type ImageFormat } from "@guestio/source";
import { type Command, InvalidArgumentError, Option } from "commander";
import { note } from "../note.ts";
import { choice, layerOption, type SourceFlags, sourceOptions, trustOption } from "../source-flags.ts";
import { untilInterrupted } from "./interruption.ts";
import { showProgress } from "./progress.ts";

export function formatIn(text: string): ImageFormat {
  const format = FORMATS.find((known) => known === text) ?? formatByQemuName(text);
  if (format === undefined) throw new InvalidArgumentError(`Allowed choices are ${FORMATS.join(", ")}.`);
  return format;
}

/** It also takes QEMU's name for a format, such as vpc. */
export const formatFlag = (flags: string, whose: string): Option =>
  new Option(flags, `${whose} format (default: by its extension)`).choices(FORMATS).argParser(formatIn);

export interface ReadFlags extends SourceFlags {
  readonly forceShare?: boolean;
}

export const shareOption = (): Option => new Option("-U, --force-share", "read a file although it is being written");

export const takeReadFlags = (command: Command): Command =>
  command
    .addOption(formatFlag("-f, --format <format>", "the source's"))
    .addOption(layerOption())
    .addOption(trustOption())
    .addOption(shareOption());

export const readOptions = (flags: ReadFlags): ReadOptions => ({ ...sourceOptions(flags), shared: flags.forceShare });

export interface OutputFlags {
  readonly json?: boolean;
  readonly output?: "human" | "json";
}

export const takeOutputFlags = (command: Command): Command =>
  command
    .option("--json", "print JSON")
    .addOption(choice("--output <form>", "json has the keys of qemu-img", ["human", "json"]).conflicts("json"));

export const printJson = (value: unknown): void => console.log(JSON.stringify(value, undefined, 2));

export interface TaskFlags {
  readonly progress?: boolean;
  readonly quiet?: boolean;
}

export const quietOption = (): Option => new Option("-q, --quiet", "print only warnings and errors");

export const takeTaskFlags = (command: Command): Command =>
  command.option("-p, --progress", "show progress each second, also in a log").addOption(quietOption());

export function say({ quiet }: TaskFlags, result: string): void {
  if (!quiet) console.log(result);
}

/** Runs a chore with its progress on show. A signal that ends the process lets it tidy up first. */
export async function runTask<Result>(
  flags: TaskFlags,
  task: (options: TaskOptions) => Promise<Result>,
): Promise<Result> {
  const progress = flags.quiet ? undefined : showProgress(flags.progress === true);
  try {
    return await untilInterrupted((signal) => task({ signal, onNote: note, onProgress: progress?.update }));
  } finally {
    progress?.stop();
  }
}
