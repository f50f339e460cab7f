import { invalidArgument, withoutSecrets } from "@guestio/errors";
import { type Case, labelOfPoint, rowsOf } from "./compare/comparison.ts";
import { typicalEntries } from "./compare/formats.ts";
import { Gate } from "./compare/gate.ts";
import { type Grid, isComparison, planGrid } from "./compare/grid.ts";
import { checkOnlyReads } from "./jobs/build-job.ts";
import type { CommandLine } from "./jobs/command-line.ts";
import { gatherSections } from "./jobs/gather.ts";
import type { Variables } from "./jobs/variables.ts";
import type { Progress } from "./load/load.ts";
import { checkOutputs } from "./output/check-outputs.ts";
import type { BenchResult } from "./results/bench-result.ts";
import { applyGroupReporting, type Entry, mergeStage } from "./results/entries.ts";
import type { Stage } from "./session/plan.ts";
import { Session } from "./session/session.ts";

export interface BenchOptions extends Variables {
  readonly signal: AbortSignal;
  /** Called once for each distinct note. */
  onNote(text: string): void;
  /** `label` names what is running. */
  onProgress?(label: string, progress: Progress): void;
  /** Given the results so far, at each `--status-interval`. */
  onStatus?(result: BenchResult): void;
}

/** `earlier` is what a status shows before this stage's entries. */
type RunStage = (stage: Stage, label: string, earlier?: readonly Entry[]) => Promise<Entry[]>;

const errorsIn = (entries: readonly Entry[]) => entries.flatMap(({ outcome }) => outcome.error ?? []);

const endsTheRun = ({ job, outcome }: Entry) =>
  job.exitWhat === "all" && (job.exitAll || (job.exitAllOnError && outcome.error !== undefined));

/** As in fio, a job that fails does not keep the later ones from running. */
async function runInOrder(stages: readonly Stage[], runStage: RunStage, signal: AbortSignal): Promise<BenchResult> {
  const entries: Entry[] = [];
  const errors: unknown[] = [];
  try {
    for (const stage of stages) {
      if (signal.aborted) break;
      const copies = await runStage(stage, stage[0].job.name, entries);
      errors.push(...errorsIn(copies));
      // Groups are added up at once, so that their copies need not be kept.
      entries.push(...applyGroupReporting(copies));
      if (copies.some(endsTheRun)) break;
    }
  } catch (error) {
    errors.push(error);
  }
  return { entries, errors, interrupted: signal.aborted };
}

/** Each round runs every case on every disk, and starts with another disk, so that drift hits them all alike. */
async function runInRounds(
  { rounds, cases }: Grid,
  runStage: RunStage,
  session: Session,
  signal: AbortSignal,
): Promise<BenchResult> {
  const results = cases.map(({ disks, ...rest }) => ({
    ...rest,
    series: disks.map(({ label, ...planned }) => ({ disk: label, ...planned, rounds: [] as Entry[] })),
  })) satisfies Case[];
  const errors: unknown[] = [];
  try {
    for (let round = 0; round < rounds && !signal.aborted; round++) {
      for (const { group, point, series } of results) {
        const first = round % series.length;
        for (const { disk, stage, rounds: done } of [...series.slice(first), ...series.slice(0, first)]) {
          if (signal.aborted) break;
          const label = `round ${round + 1}/${rounds} ${disk} ${labelOfPoint(point)}`.trimEnd();
          // A later stage of the same jobs may need what the first has written.
          if (group === 0) session.startRound();
          const [head, ...rest] = await runStage(stage, label);
          if (head === undefined) break;
          const entry = mergeStage([head, ...rest]);
          if (entry.outcome.error !== undefined) throw entry.outcome.error;
          // An interrupted round is kept only if there is no other, since it is not comparable with whole ones.
          if (!entry.outcome.interrupted || done.length === 0) done.push(entry);
        }
      }
    }
  } catch (error) {
    errors.push(error);
  }
  const rows = results.flatMap(rowsOf);
  return { entries: typicalEntries(rows), rows, errors, interrupted: signal.aborted };
}

/** Does what a command line of `guestio bench` says. It throws only if nothing has run. */
export async function runBench(command: CommandLine, options: BenchOptions): Promise<BenchResult> {
  const { signal, onProgress, onStatus } = options;
  const notes = new Set<string>();
  const note = (withSources: string) => {
    const text = withSources.replace(/[a-z\d+]{1,32}:\/\/\S+/gi, withoutSecrets);
    if (!notes.has(text)) options.onNote(text);
    notes.add(text);
  };
  const { force, readOnly } = command;
  const sections = await gatherSections(command, options);
  const grid = planGrid(command, sections, note);
  const stages = grid.cases.flatMap(({ disks }) => disks.map(({ stage }) => stage));
  if (readOnly) for (const { job } of stages.flat()) checkOnlyReads(job);
  await checkOutputs(command, stages.flat());
  if (command.fresh && !isComparison(command)) throw invalidArgument("--fresh is for comparisons: add --rounds");
  const gate = await Gate.prepare(command, grid, note);
  if (command.parseOnly) return { entries: [], errors: [], interrupted: false };

  const thinDisks = command.fresh ? "reset" : isComparison(command) ? "note" : undefined;
  await using session = new Session({ force, readOnly, thinDisks, signal, note, announce: options.onNote });
  await session.prepare(stages);
  const runStage: RunStage = (stage, label, earlier = []) => {
    const { statusIntervalMs: intervalMs } = command;
    const report = (copies: Entry[]) =>
      onStatus?.({ entries: [...earlier, ...applyGroupReporting(copies)], errors: [], interrupted: false });
    return session.run(stage, {
      next: isComparison(command) ? undefined : stages[stages.indexOf(stage) + 1],
      onProgress: onProgress && ((progress) => onProgress(label, progress)),
      status: intervalMs === undefined ? undefined : { intervalMs, report },
    });
  };
  const result = isComparison(command)
    ? gate.judge(await runInRounds(grid, runStage, session, signal))
    : await runInOrder(stages, runStage, signal);
  return { ...result, notes: [...notes] };
}
