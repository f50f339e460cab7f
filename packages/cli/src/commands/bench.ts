import { appendFileSync, writeFileSync } from "node:fs";
import { writeFile } from "node:fs/promises";
import { availableParallelism, totalmem } from "node:os";
import { messageOf, printable } from "@guestio/errors";
import { PAGE_SIZE } from "@guestio/guestmem";
import {
  type BenchResult,
  type CommandLine,
  parseCommandLine,
  renderMarkdown,
  renderReport,
  renderResult,
  runBench,
} from "@guestio/workload";
import type { Command } from "commander";
import manifest from "../../../../package.json" with { type: "json" };
import { HELP } from "../bench/help.ts";
import { StatusLine } from "../bench/status-line.ts";
import { onProgressSignal } from "../progress-signal.ts";

const VERSION = `guestio-${manifest.version}`;
const SIGNALS = ["SIGINT", "SIGTERM"] as const;
/** What a shell reports for a program that Ctrl-C ended. */
const INTERRUPTED = 130;

/** The first signal ends the run in good order. A second one finds no handler, and ends the process. */
function stopOnSignal(): AbortSignal {
  const stop = new AbortController();
  const onSignal = () => {
    for (const signal of SIGNALS) process.off(signal, onSignal);
    stop.abort();
  };
  for (const signal of SIGNALS) process.on(signal, onSignal);
  return stop.signal;
}

/** Prints results in each format. With `--status-interval` there are several, one after another. */
function printerFor({ output, outputFormats }: CommandLine): (result: BenchResult) => void {
  let save: (path: string, text: string) => void = writeFileSync;
  return (result) => {
    const text = outputFormats.map((format) => renderResult(result, format, VERSION)).join("");
    if (output === undefined) process.stdout.write(text);
    else save(output, text);
    save = appendFileSync;
  };
}

async function bench(args: readonly string[]): Promise<void> {
  const keywords = { pagesize: PAGE_SIZE, mb_memory: Math.floor(totalmem() / 2 ** 20), ncpus: availableParallelism() };
  const variables = { env: process.env, keywords };
  const command = parseCommandLine(args, variables);
  if (command.version) return console.log(VERSION);
  const print = printerFor(command);
  const signal = stopOnSignal();
  const status = await StatusLine.open(command);
  onProgressSignal(() => status.printLatest());
  const result = await runBench(command, {
    ...variables,
    signal,
    onNote: (text) => status.print(`note: ${text}`),
    onProgress: (label, progress) => status.update(label, progress),
    onStatus(sofar) {
      status.clear();
      print(sofar);
    },
  }).finally(() => status.clear());
  if (command.parseOnly) return;

  print(result);
  if (command.report !== undefined && result.rows?.length)
    await writeFile(command.report, renderReport(result, VERSION));
  if (command.markdown !== undefined) await writeFile(command.markdown, renderMarkdown(result, VERSION));

  if (result.interrupted) {
    status.print("note: interrupted, so the figures cover only what had run");
    process.exitCode = INTERRUPTED;
  }
  // Copies of a job tend to fail alike.
  const errors = [...new Map(result.errors.map((error) => [messageOf(error), error])).values()];
  for (const error of errors.slice(0, -1)) console.error(`guestio: ${printable(messageOf(error))}`);
  if (errors.length > 0) throw errors.at(-1);
}

export function define(command: Command): void {
  // fio's rules for arguments are not commander's, so they pass through untouched.
  command
    .description("Run fio's job files and command lines through guest memory, or compare disks.")
    .usage("[JOBFILE...] [--OPTION=VALUE...]")
    .allowUnknownOption()
    .allowExcessArguments()
    .addHelpText("after", HELP)
    .action(() => bench(command.args));
}
