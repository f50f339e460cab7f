import { existsSync } from "node:fs";
import { access, constants, rm, stat, writeFile } from "node:fs/promises";
import { availableParallelism, constants as os } from "node:os";
import { dirname, resolve } from "node:path";
import {
  type CrashResult,
  describeEntry,
  exploreWithCommand,
  failureLines,
  type LogEntry,
  openCrashState,
  readWriteLog,
  recordCommand,
  renderCrashReport,
  summaryLines,
} from "@guestio/crash";
import type { Disk } from "@guestio/disk";
import { GuestioError, invalidArgument, messageOf, printable, shellWord } from "@guestio/errors";
import { convertImage } from "@guestio/image";
import { formatBytes, openDisk, parseSize } from "@guestio/source";
import type { Command } from "commander";
import { showProgress } from "../crash/progress.ts";
import { untilInterrupted } from "../image/interruption.ts";
import { note } from "../note.ts";
import { seconds, whole } from "../number-flags.ts";
import { formatOption, type SourceFlags, trustOption } from "../source-flags.ts";

interface OutputFlags {
  readonly json?: boolean;
  readonly report?: string;
}

interface ExploreFlags extends SourceFlags, OutputFlags {
  readonly check: string;
  readonly states?: number;
  readonly seconds?: number;
  readonly seed?: number;
  readonly sectorSize?: number;
  readonly workers?: number;
  readonly timeout?: number;
}

const [STATE_FAILED, SEARCH_FAILED] = [1, 2];
const SIGNALS = ["SIGINT", "SIGTERM", "SIGHUP"] as const;
const LOG_HELP = "a log of the record layer, dm-log-writes or blklogwrites";

const shellText = (flag: string) => (text: string) => {
  if (text.trim() === "") throw invalidArgument(`${flag} needs a command`);
  return text;
};

function parseSectorSize(text: string): number {
  const size = parseSize(text);
  if (size >= 512 && Number.isInteger(Math.log2(size))) return size;
  throw invalidArgument(`--sector-size must be a power of two from 512 on, not ${JSON.stringify(text)}`);
}

function takeBase(command: Command): Command {
  return command
    .argument("<base>", "the disk before the workload: a path or any other source; it is never changed")
    .addOption(formatOption("the base's"))
    .addOption(trustOption());
}

function takeOutput(command: Command): Command {
  return command.option("--json", "print JSON").option("--report <file>", "draw the log as an HTML page");
}

function takeSearch(command: Command): Command {
  const check = "a shell command that judges the state at $DISK; it reads the marks before the crash, one a line";
  command
    .requiredOption("--check <command>", check, shellText("--check"))
    .option("--states <n>", "stop after this many (default: 1000, without --seconds)", whole("--states", 1, 10 ** 7))
    .option("--seconds <n>", "stop exploring after this long", seconds("--seconds"))
    .option("--seed <n>", "decides the samples (default: 0)", whole("--seed", 0, Number.MAX_SAFE_INTEGER))
    .option("--sector-size <size>", "writes tear only at multiples of this (default: the log's)", parseSectorSize)
    .option("--workers <n>", "how many checkers at a time (default: one for each core)", whole("--workers", 1, 1024))
    .option("--timeout <n>", "the seconds after which a check has failed (default: 60)", seconds("--timeout"));
  return takeOutput(command);
}

export function define(command: Command): void {
  command.description(
    "Record a workload once, check the states that a power failure can leave, and name the guilty write.",
  );

  const running = takeBase(command.command("run").description("record a workload, and explore its log"))
    .requiredOption(
      "--workload <command>",
      "a shell command that uses $DISK; each line that it prints becomes a mark",
      shellText("--workload"),
    )
    .option("--log <file>", "keep the log here (default: crash-N.log, and only after a failure)");
  takeSearch(running).action((source, flags) => run(source, flags).catch(giveUp));

  const exploring = takeBase(
    command.command("explore").description("check a log's crash states; exits with 1 if one fails"),
  );
  takeSearch(exploring.argument("<log>", LOG_HELP)).action((source, log, flags) =>
    explore(source, log, flags).catch(giveUp),
  );

  takeBase(command.command("replay").description("write one crash state as an image"))
    .argument("<log>", LOG_HELP)
    .argument("<state>", "what a failure printed, such as 40:17")
    .argument("<file>", "the raw image to make")
    .option("--force", "replace the file if it exists")
    .action(replay);

  takeOutput(command.command("show").description("list a log").argument("<log>", LOG_HELP)).action(show);
}

/** A script must be able to tell a state that fails from a search that could not be made, as with `cmp`. */
function giveUp(thrown: unknown): void {
  if (!(thrown instanceof GuestioError || (thrown instanceof Error && "syscall" in thrown))) throw thrown;
  note(messageOf(thrown));
  process.exitCode ??= SEARCH_FAILED;
}

async function withBase(source: string, { format, trustBacking }: SourceFlags, task: (base: Disk) => Promise<void>) {
  const base = await openDisk(source, { format, trustBacking, readOnly: true });
  await task(base).finally(() => base.close());
}

/** A signal aborts the task, and the process lives until the task has ended its commands and unmounted their disks. */
async function deferringSignals(task: (signal: AbortSignal) => Promise<void>): Promise<void> {
  const interruption = new AbortController();
  let status = 0;
  for (const name of SIGNALS) {
    process.on(name, () => {
      status ||= 128 + os.signals[name];
      interruption.abort();
    });
  }
  await task(interruption.signal).catch((error) => {
    if (error !== interruption.signal.reason) throw error;
  });
  if (status !== 0) process.exitCode ??= status;
}

/** A wrong name for the report is refused before the long search, and must not overwrite the base or the log. */
async function checkReport({ report }: OutputFlags, inputs: readonly string[]): Promise<void> {
  if (report === undefined) return;
  const identityOf = (path: string) =>
    stat(path).then(
      ({ dev, ino }) => `${dev}:${ino}`,
      () => resolve(path),
    );
  const identities = await Promise.all(inputs.map(identityOf));
  if (identities.includes(await identityOf(report))) throw invalidArgument(`--report would overwrite ${report}`);
  if ((await stat(report).catch(() => undefined))?.isDirectory())
    throw invalidArgument(`--report: ${report} is a folder`);
  await access(dirname(report), constants.W_OK).catch(() => {
    throw invalidArgument(`--report: cannot write in the folder ${dirname(report)}`);
  });
}

function replayCommand(source: string, log: string, state: string, { format, trustBacking }: SourceFlags): string {
  const options = [...(format ? ["--format", format] : []), ...(trustBacking ? ["--trust-backing"] : [])];
  const paths = [source, log].map((path) => (path.startsWith("-") ? `./${path}` : path));
  return ["guestio", "crash", "replay", ...options, ...paths, state, "crashed.img"].map(shellWord).join(" ");
}

async function search(base: Disk, log: string, flags: ExploreFlags, signal: AbortSignal): Promise<CrashResult> {
  const { check, states, seconds, seed, sectorSize, timeout, workers = availableParallelism() } = flags;
  const progress = showProgress();
  const options = { states, seconds, seed, sectorSize, timeout, workers, signal, note, onProgress: progress.update };
  return exploreWithCommand(base, log, check, options).finally(progress.stop);
}

async function present(result: CrashResult, source: string, flags: ExploreFlags): Promise<void> {
  const { failure, log } = result;
  const replay = failure && replayCommand(source, log.path, failure.state, flags);
  if (flags.json) {
    console.log(JSON.stringify({ ...result, failure: failure ? { ...failure, replay } : null }, undefined, 2));
  } else {
    const explanation = failure ? ["", ...failureLines(failure), "", "To rebuild that image:", `  ${replay}`] : [];
    console.log([...summaryLines(result), ...explanation].join("\n"));
  }
  if (log.writes === 0) note("the log has no writes, so no crash was tried");
  if (failure) process.exitCode = STATE_FAILED;
  if (flags.report) await writeFile(flags.report, renderCrashReport(await readWriteLog(log.path), { result, replay }));
}

function unusedLogName(): string {
  let number = 1;
  while (existsSync(`crash-${number}.log`)) number++;
  return `crash-${number}.log`;
}

async function run(source: string, flags: ExploreFlags & { workload: string; log?: string }): Promise<void> {
  const { log = unusedLogName() } = flags;
  await checkReport(flags, [source, log]);
  await withBase(source, flags, (base) =>
    deferringSignals(async (signal) => {
      await recordCommand(base, log, flags.workload, { signal, note });
      let result: CrashResult | undefined;
      try {
        result = await search(base, log, flags, signal);
        await present(result, source, flags);
      } finally {
        if (flags.log === undefined && !result?.failure) await rm(log, { force: true });
      }
    }),
  );
}

async function explore(source: string, log: string, flags: ExploreFlags): Promise<void> {
  await checkReport(flags, [source, log]);
  await withBase(source, flags, (base) =>
    deferringSignals(async (signal) => present(await search(base, log, flags, signal), source, flags)),
  );
}

function replay(source: string, log: string, state: string, path: string, flags: SourceFlags & { force?: boolean }) {
  if (!flags.force && existsSync(path)) throw invalidArgument(`${path}: it exists; --force would replace it`);
  return withBase(source, flags, async (base) => {
    const disk = await openCrashState(base, log, state);
    const copy = (signal: AbortSignal) => convertImage(disk, path, { to: "raw", force: flags.force, signal });
    await untilInterrupted(copy).finally(() => disk.close());
    console.log(`created ${path}: ${formatBytes(disk.size)}`);
  });
}

async function show(path: string, flags: OutputFlags): Promise<void> {
  await checkReport(flags, [path]);
  const log = await readWriteLog(path);
  const width = String(log.entries.length).length;
  const lineOf = (entry: LogEntry) => `${String(entry.number).padStart(width)}  ${describeEntry(entry)}\n`;
  if (flags.json) console.log(JSON.stringify(log, undefined, 2));
  else process.stdout.write(log.entries.map(lineOf).join(""));
  if (log.missing > 0) note(`${printable(path)} was cut off, and lacks ${log.missing} of its entries`);
  if (flags.report) await writeFile(flags.report, renderCrashReport(log));
}
