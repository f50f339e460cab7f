// `npm run bench` prints the main table, and `npm run bench -- TOPIC...` that of some files of this folder, or of `all`.
//   ONLY=PATTERN       measures only the rows whose first cell matches this regular expression
//   ROUNDS=N           sets the number of rounds
//   QUICK=1            is for tuning: one round, against one setting of the peer
//   BENCH_FOLDER=PATH  chooses the disk
import { fork } from "node:child_process";
import { once } from "node:events";
import { readdirSync } from "node:fs";
import { constants, cpus, release, totalmem } from "node:os";
import { fileURLToPath } from "node:url";
import { type Benchmark, roundsOr } from "./support/compare.ts";
import { removeScratchFolders } from "./support/scratch.ts";
import { TABLE_HEAD, tableRow } from "./support/table.ts";

const MAIN_TOPICS = ["disk", "vhost-user", "nbd", "crypt"];
const TOPICS = new Set([
  ...MAIN_TOPICS,
  ...readdirSync(new URL(".", import.meta.url)).flatMap((name) => /^(?!main\.)[\w-]+(?=\.ts$)/.exec(name) ?? []),
]);

function refuse(problem: string): never {
  console.error(problem);
  process.exit(2);
}

function rowPattern(): RegExp {
  try {
    return new RegExp(process.env.ONLY ?? "");
  } catch (error) {
    return refuse(`ONLY: ${error}`);
  }
}

async function chosenRowsOf(topic: string): Promise<Benchmark[]> {
  if (!TOPICS.has(topic)) refuse(`there is no topic "${topic}": choose from ${[...TOPICS, "all"].join(", ")}`);
  const { benchmarks }: { benchmarks: Benchmark[] } = await import(`./${topic}.ts`);
  return benchmarks.filter(({ work }) => rowPattern().test(work));
}

async function printRows(topic: string): Promise<void> {
  for (const benchmark of await chosenRowsOf(topic)) {
    try {
      console.log(tableRow(benchmark, await benchmark.measure()));
    } catch (error) {
      console.error(`${benchmark.work}: ${error instanceof Error ? error.message : error}`);
      process.exitCode = 1;
    }
    removeScratchFolders();
  }
}

async function printTable(named: readonly string[]): Promise<void> {
  if (!Number.isInteger(roundsOr(1)) || roundsOr(1) < 1) refuse("ROUNDS must be a whole number, and at least 1");
  const topics: string[] = [];
  for (const topic of named) if ((await chosenRowsOf(topic)).length > 0) topics.push(topic);
  if (topics.length === 0) refuse(`ONLY=${process.env.ONLY} matches no row of ${named.join(", ")}`);

  const memory = `${Math.round(totalmem() / 2 ** 30)} GiB`;
  console.log(`${cpus().length} cores of ${cpus()[0]?.model}, ${memory}, Linux ${release()}, Node ${process.version}`);
  console.log(`\n${TABLE_HEAD}`);
  // A process for each, as what the compiler learnt from one topic would slow the next.
  for (const topic of topics) {
    const [status] = await once(fork(fileURLToPath(import.meta.url), [topic]), "exit");
    if (status !== 0) process.exitCode = 1;
  }
}

// Death by a signal would skip the handlers of "exit", which end stopped programs and remove scratch files.
for (const signal of ["SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT"] as const) {
  process.on(signal, () => process.exit(128 + constants.signals[signal]));
}

const named = process.argv.slice(2);
if (process.channel && named[0]) {
  // A signal may have reached the parent alone.
  process.on("disconnect", () => process.exit(1));
  process.channel.unref();
  await printRows(named[0]);
} else if (named.includes("all")) {
  await printTable([...TOPICS]);
} else {
  await printTable(named.length > 0 ? named : MAIN_TOPICS);
}
