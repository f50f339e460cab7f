// Compares programs in one stretch of time. All run at once, but each is stopped except during its own short slices,
// so that a machine whose speed changes from second to second is the same machine for all of them.
import { setTimeout as sleep } from "node:timers/promises";
import { type Comparison, itemAt, QUICK, roundsOr, spreadOf } from "./compare.ts";
import { type Command, start } from "./programs.ts";

const SLICE_MS = 40;
const MAX_ATTEMPTS = 5;
export const ROUNDS = 3;

export interface Timing {
  readonly rampMs: number;
  readonly runtimeMs: number;
}

/** Node needs the ramp to compile the hot path, and the peers get the same. */
const RACE: Timing = { rampMs: 1000, runtimeMs: 1000 };
const TRIAL: Timing = { rampMs: 0, runtimeMs: 500 };

/** A program of one process that measures itself by the wall clock. */
export interface Contender {
  /** The times are by the wall clock too. Each contender has another seed, so none finds another's data in a cache. */
  command(run: Timing & { readonly seed: number }): Command;
  rateIn(output: string): number;
}

export interface Named extends Contender {
  readonly name: string;
}

export interface Result {
  /** As if it had had the machine to itself. */
  readonly rate: number;
  readonly output: string;
}

/** Gives each contender `timing` of the machine's time. */
export async function runInSlices(contenders: readonly Contender[], timing: Timing): Promise<Result[]> {
  const wallClock = { rampMs: timing.rampMs * contenders.length, runtimeMs: timing.runtimeMs * contenders.length };
  const runs = contenders.map((contender, index) => {
    const program = start(contender.command({ ...wallClock, seed: index + 1 }));
    program.child.kill("SIGSTOP");
    return { ...program, contender, ownMs: 0 };
  });
  let isOver = false;
  void Promise.all(runs.map(({ ended }) => ended)).then(() => {
    isOver = true;
  });
  const begun = performance.now();
  // One that has ended keeps its slices, or the others' share would grow. The order changes, as each follows another.
  for (let order = runs; !isOver; order = [...order.slice(0, 1), ...order.slice(1).toReversed()]) {
    for (const run of order) {
      const resumed = performance.now();
      run.child.kill("SIGCONT");
      await sleep(SLICE_MS);
      run.child.kill("SIGSTOP");
      // A contender that keeps every core busy delays the end of its own slice, so the shares are measured.
      run.ownMs += performance.now() - resumed;
    }
  }
  const totalMs = performance.now() - begun;
  return Promise.all(
    runs.map(async (run) => {
      const output = await run.output;
      return { rate: (run.contender.rateIn(output) * totalMs) / run.ownMs, output };
    }),
  );
}

/** fio 3.33, when it is stopped and continued, now and then ends with its ramp and reports nothing. */
async function ratesOf(contenders: readonly Contender[], timing: Timing, prepare: () => unknown): Promise<number[]> {
  for (let attempt = 1; attempt <= MAX_ATTEMPTS; attempt++) {
    await prepare();
    const rates = (await runInSlices(contenders, timing)).map(({ rate }) => rate);
    if (rates.every((rate) => rate > 0)) return rates;
  }
  throw new Error(`a contender measured nothing in ${MAX_ATTEMPTS} attempts`);
}

/** The settings that take part in the trial. Each list has the one that usually wins first. */
export const candidatesAmong = <Setting>(settings: readonly Setting[]) => (QUICK ? settings.slice(0, 1) : settings);

/** The trial's rates are thrown away: the best of several noisy figures is too high. */
export async function bestByTrial<Peer extends Contender>(peers: readonly Peer[], prepare: () => unknown) {
  if (peers.length === 1) return itemAt(peers, 0);
  const rates = await ratesOf(peers, TRIAL, prepare);
  return itemAt(peers, rates.indexOf(Math.max(...rates)));
}

/** Races ours against the best of a peer's settings. `prepare` runs before each round. */
export async function sideBySide(
  ours: Contender,
  settings: readonly Named[],
  prepare: () => unknown = () => {},
): Promise<Comparison> {
  const peer = await bestByTrial(candidatesAmong(settings), prepare);
  const rounds: number[][] = [];
  while (rounds.length < roundsOr(ROUNDS)) rounds.push(await ratesOf([ours, peer], RACE, prepare));
  const spreadAt = (index: number) => spreadOf(rounds.map((rates) => itemAt(rates, index)));
  return { ours: spreadAt(0), peer: spreadAt(1), peerName: peer.name };
}
