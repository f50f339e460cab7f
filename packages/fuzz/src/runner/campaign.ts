import { allParts } from "@guestio/disk";
import { GuestioError, invalidArgument } from "@guestio/errors";
import { addonProblem } from "@guestio/native";
import { checkTargetName, TARGETS } from "../targets.ts";
import { Lane, type Result } from "./lane.ts";
import type { Finding } from "./orders.ts";

export interface FuzzOptions {
  /** Names of ours, and paths of modules. With none, all of ours that can run here. */
  readonly targets: readonly string[];
  readonly seed: number;
  /** For all targets together. */
  readonly seconds: number;
  /** For each target. */
  readonly cases: number;
  readonly workers: number;
  /** The seconds that one case may take. */
  readonly timeout: number;
  /** Runs the one case of `seed` that a failure named. */
  readonly replay?: string | undefined;
  /** Ends the run early, with the reports so far. */
  readonly signal?: AbortSignal;
  onProgress?(reports: readonly TargetReport[]): void;
}

export interface Failure extends Finding {
  readonly seed: number;
  /** Why the case is given as it was found, if it is. */
  readonly notShrunk?: string;
}

export interface TargetReport {
  readonly target: string;
  cases: number;
  /** Added up over the workers. */
  seconds: number;
  failure?: Failure;
  /** Why it did not run. */
  readonly skipped?: string | undefined;
}

/** Each batch has a seed of its own, so that a replay generates few cases before the one that it wants. */
const BATCH_CASES = 500;
const BATCH_SECONDS = 2;
/** The seeds of a run's batches lie far apart, or runs with the seeds 1 and 2 would share all but one batch. */
const SEED_STRIDE = 1_000_003;
const SHRINK_SECONDS = 30;

interface Work {
  readonly report: TargetReport;
  batches: number;
  /** The cases and seconds that are done, or have been given to a worker. */
  promisedCases: number;
  promisedSeconds: number;
}

function reportsFor(targets: readonly string[]): TargetReport[] {
  for (const name of targets) checkTargetName(name);
  return [...new Set(targets.length > 0 ? targets : TARGETS.keys())].map((target) => {
    const skipped = TARGETS.get(target)?.needsAddon ? addonProblem() : undefined;
    if (skipped && targets.length > 0) throw new GuestioError("NO_ADDON", `${target}: ${skipped}`);
    return { target, cases: 0, seconds: 0, skipped };
  });
}

/** A case that hung or ended its thread never said what it was, but the seed gives it again. */
async function crashOf(lane: Lane, target: string, seed: number, path: string, result: Result): Promise<Failure> {
  if (result.cases === 0) throw new GuestioError("CHECK_FAILED", `${target}: ${result.crash}`);
  const { finding } = await lane.run({ target, seed, path, task: "show", cases: 1, milliseconds: 0 });
  return {
    seed,
    path,
    problem: result.crash ?? "",
    input: finding?.input ?? "",
    notShrunk: "each try would cost a thread",
  };
}

async function shrink(lane: Lane, target: string, seed: number, found: Finding): Promise<Failure> {
  // What the failed case left behind must not decide whether a smaller one fails.
  await lane.close();
  const { path } = found;
  const { finding, crash } = await lane.run({
    target,
    seed,
    path,
    task: "shrink",
    cases: 1,
    milliseconds: SHRINK_SECONDS * 1000,
  });
  await lane.close();
  if (finding) return { seed, ...finding };
  return {
    seed,
    ...found,
    notShrunk: crash ?? "it passed when it was run again, so it depends on timing or on earlier cases",
  };
}

async function replay(lane: Lane, report: TargetReport, seed: number, path: string): Promise<void> {
  const { target } = report;
  const began = performance.now();
  const result = await lane.run({
    target,
    seed,
    path,
    task: "search",
    cases: 1,
    milliseconds: 0,
  });
  Object.assign(report, { cases: result.cases, seconds: (performance.now() - began) / 1000 });
  if (result.crash) report.failure = await crashOf(lane, target, seed, path, result);
  else if (result.finding) report.failure = { seed, ...result.finding, path };
}

async function runBatch(lane: Lane, work: Work, options: FuzzOptions, seconds: number): Promise<void> {
  const { report } = work;
  const { target } = report;
  const seed = (options.seed + work.batches++ * SEED_STRIDE) % 2 ** 31;
  const cases = Math.min(BATCH_CASES, options.cases - work.promisedCases);
  const expectedSeconds = Math.min(seconds, BATCH_SECONDS);
  work.promisedCases += cases;
  work.promisedSeconds += expectedSeconds;
  const began = performance.now();
  const result = await lane.run({ target, seed, path: "0", task: "search", cases, milliseconds: seconds * 1000 });
  const spent = (performance.now() - began) / 1000;
  work.promisedCases += result.cases - cases;
  work.promisedSeconds += spent - expectedSeconds;
  report.cases += result.cases;
  report.seconds += spent;
  if (report.failure) return;
  if (result.crash) report.failure = await crashOf(lane, target, seed, String(result.cases - 1), result);
  if (!result.finding) return;
  report.failure = { seed, ...result.finding, notShrunk: "the run was interrupted" };
  report.failure = await shrink(lane, target, seed, result.finding);
}

/** Shares the workers evenly among the targets. Each stops at its first failure, and the others go on. */
export async function fuzz(options: FuzzOptions): Promise<readonly TargetReport[]> {
  const reports = reportsFor(options.targets);
  const works = reports
    .filter(({ skipped }) => !skipped)
    .map((report): Work => ({ report, batches: 0, promisedCases: 0, promisedSeconds: 0 }));
  const deadline = performance.now() + options.seconds * 1000;
  const share = (options.seconds * options.workers) / works.length;
  // Without a limit on time no batch is cut short, so that a seed always gives the same cases.
  const longestBatch = Number.isFinite(share) ? Math.min(BATCH_SECONDS, share) : share;
  let isOver = false;

  async function keepBusy(lane: Lane): Promise<void> {
    while (!isOver) {
      const secondsLeft = (deadline - performance.now()) / 1000;
      const [next] = works
        .filter(({ report, promisedCases }) => !report.failure && promisedCases < options.cases)
        .filter(({ batches }) => secondsLeft > 0 || batches === 0)
        .sort((left, right) => left.promisedSeconds - right.promisedSeconds);
      if (!next) return;
      await runBatch(lane, next, options, Math.max(0, Math.min(longestBatch, secondsLeft)));
      options.onProgress?.(reports);
    }
  }

  const [first, second] = reports;
  const path = options.replay;
  if (path !== undefined && (!first || second)) throw invalidArgument("a replay is of one target: name it");
  const lanes = Array.from({ length: path === undefined ? options.workers : 1 }, () => new Lane(options.timeout));
  const stop = () => {
    isOver = true;
    for (const lane of lanes) lane.abandon();
  };
  options.signal?.addEventListener("abort", stop);
  await allParts(
    lanes.map((lane) =>
      (first && path !== undefined ? replay(lane, first, options.seed, path) : keepBusy(lane))
        .catch((error) => {
          if (isOver) return;
          stop();
          throw error;
        })
        .finally(() => lane.close()),
    ),
  );
  return reports;
}
