import { randomInt } from "node:crypto";
import { availableParallelism } from "node:os";
import { invalidArgument } from "@guestio/errors";
import { fuzz, TARGETS } from "@guestio/fuzz";
import type { Command } from "commander";
import { showProgress } from "../fuzz/progress.ts";
import { describeFailure, summary } from "../fuzz/reports.ts";
import { seconds, whole } from "../number-flags.ts";

const DEFAULT_SECONDS = 60;
const DEFAULT_TIMEOUT_SECONDS = 30;
const MAX_SEED = 2 ** 31 - 1;
const INTERRUPTED = 130;

interface Flags {
  readonly seed?: number;
  readonly seconds?: number;
  readonly cases?: number;
  readonly workers?: number;
  readonly timeout?: number;
  readonly replay?: string;
}

function casePath(text: string): string {
  if (/^\d{1,5}(:\d{1,6})*$/.test(text)) return text;
  throw invalidArgument(`--replay takes what a failure printed, such as 12:0:3, not ${JSON.stringify(text)}`);
}

async function run(targets: string[], flags: Flags): Promise<void> {
  const { cases, replay, timeout = DEFAULT_TIMEOUT_SECONDS, workers = availableParallelism() } = flags;
  if (replay !== undefined && flags.seed === undefined) throw invalidArgument("--replay needs the failure's --seed");
  const seed = flags.seed ?? randomInt(MAX_SEED);
  const seconds = flags.seconds ?? (cases === undefined ? DEFAULT_SECONDS : Number.POSITIVE_INFINITY);
  const interruption = new AbortController();
  for (const name of ["SIGINT", "SIGTERM"]) process.once(name, () => interruption.abort());
  const progress = showProgress();
  const limits = { seconds, cases: cases ?? Number.POSITIVE_INFINITY, timeout };
  const reports = await fuzz({
    targets,
    seed,
    workers,
    replay,
    ...limits,
    signal: interruption.signal,
    onProgress: progress.update,
  }).finally(progress.stop);
  const failures = reports.flatMap((report) => describeFailure(report, flags.timeout));
  console.log([...failures, summary(reports, seed)].join("\n\n"));
  if (failures.length > 0) process.exitCode = 1;
  else if (interruption.signal.aborted) process.exitCode = INTERRUPTED;
}

export function define(command: Command): void {
  const targets = [...TARGETS].map(([name, { summary }]) => `  ${name.padEnd(17)}${summary}`);
  command
    .description("Run generated cases against reference models. A failure is shrunk, and printed with its replay.")
    .argument("[targets...]", "names from the list below, or modules that export a fast-check property (default: all)")
    .option("--seed <n>", "where the cases start (default: random)", whole("--seed", 0, MAX_SEED))
    .option("--seconds <n>", `how long to run, in all (default: ${DEFAULT_SECONDS})`, seconds("--seconds"))
    .option("--cases <n>", "stop each target after this many", whole("--cases", 1, Number.MAX_SAFE_INTEGER))
    .option("--workers <n>", "how many threads (default: one for each core)", whole("--workers", 1, 1024))
    .option(
      "--timeout <n>",
      `the seconds that one case may take (default: ${DEFAULT_TIMEOUT_SECONDS})`,
      seconds("--timeout"),
    )
    .option("--replay <case>", "run the one case that a failure printed", casePath)
    .addHelpText("after", `\nTargets:\n${targets.join("\n")}`)
    .action(run);
}
