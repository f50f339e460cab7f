// Compares programs in one stretch of time. All run at once, but each is stopped except during its own short slices,
// so that a machine whose speed changes from second to second is the same machine for all of them.
import { setTimeout as sleep } from "node:timers/promises";
import { start } from "../../test/support/run.ts";
import { roundsOr, type Spread, spreadOf } from "./compare.ts";

const SLICE_MILLISECONDS = 40;
const MAX_ATTEMPTS = 5;

/** A program of one process that measures itself by the wall clock. */
export interface Contender {
  readonly command: readonly string[];
  rateIn(output: string): number;
}

/** `crowd` is how many share the time, so a run must last that many times longer. `seat` is below it, and rotates. */
export type Entry = (place: { readonly crowd: number; readonly seat: number }) => Contender;

async function ratesOf(contenders: readonly Contender[]): Promise<number[]> {
  const runs = contenders.map(({ command: [program, ...args] }) => start(program, args));
  const signalAll = (signal: NodeJS.Signals) => {
    for (const { child } of runs) child.kill(signal);
  };
  // A stopped process would never act on an interrupt.
  const abandon = () => signalAll("SIGKILL");
  process.on("exit", abandon);
  signalAll("SIGSTOP");
  let isOver = false;
  const ended = Promise.allSettled(runs.map(({ exited }) => exited)).then(() => {
    isOver = true;
  });
  // One that has ended keeps its slices, or the others' share would grow.
  for (let turn = runs; !isOver; turn = [...turn.slice(1).toReversed(), turn[0]]) {
    for (const { child } of turn) {
      child.kill("SIGCONT");
      await sleep(SLICE_MILLISECONDS);
      child.kill("SIGSTOP");
    }
  }
  await ended;
  process.off("exit", abandon);
  return Promise.all(
    contenders.map(async ({ command, rateIn }, index) => {
      const { status, signal, stdout, stderr } = await runs[index].exited;
      if (status !== 0) throw new Error(`${command.join(" ")} ended with ${signal ?? status}:\n${stdout}${stderr}`);
      return rateIn(stdout) * contenders.length;
    }),
  );
}

/** fio 3.33, when it is stopped and continued, now and then ends with its ramp and reports nothing. */
async function completeRound(contenders: readonly Contender[], prepare?: () => Promise<unknown>): Promise<number[]> {
  for (let attempt = 1; ; attempt++) {
    await prepare?.();
    const rates = await ratesOf(contenders);
    const silent = contenders.find((_, index) => !(rates[index] > 0));
    if (!silent) return rates;
    if (attempt === MAX_ATTEMPTS) throw new Error(`${silent.command.join(" ")} measured nothing`);
  }
}

/** Gives each entry's rate as if it had had the machine to itself. `prepare` runs before each round. */
export async function sideBySide<Name extends string>(
  entries: Record<Name, Entry>,
  { rounds = 3, prepare }: { rounds?: number; prepare?: () => Promise<unknown> } = {},
): Promise<Record<Name, Spread>> {
  const named = Object.entries<Entry>(entries);
  const crowd = named.length;
  const results: number[][] = [];
  for (let round = 0; round < roundsOr(rounds); round++) {
    const contenders = named.map(([, entry], index) => entry({ crowd, seat: (index + round) % crowd }));
    results.push(await completeRound(contenders, prepare));
  }
  const spreads = named.map(([name], index) => [name, spreadOf(results.map((rates) => rates[index]))]);
  return Object.fromEntries(spreads);
}
