// `--baseline` and `--fail-if`: holds each row against an earlier run, or against the first disk.
import { invalidArgument } from "@guestio/errors";
import { WorkloadError } from "../errors.ts";
import type { CommandLine } from "../jobs/command-line.ts";
import { isTimed } from "../load/meter.ts";
import type { BenchResult } from "../results/bench-result.ts";
import { formatCount, formatLatency } from "../results/units.ts";
import { type Baseline, keyOf, readBaseline } from "./baseline.ts";
import { labelOfRow, MIN_ROUNDS, type Row, type Samples, spreadOf, verdictOf } from "./comparison.ts";
import type { Grid } from "./grid.ts";
import type { Limit } from "./limit.ts";
import { type Facts, machineFacts } from "./machine.ts";

/** These say where a job runs or what it writes down, and not what it does. */
const INCIDENTAL_OPTIONS =
  /^(filename|directory|uri|pool|rbdname|clientname|clustername|description|write_\w+_log|log_\w+|per_job_logs)$/;

/** What `samples` lose against `reference`, as a share of it. It is 0 unless every round was worse than all of those. */
function lossOf({ figure }: Pick<Limit, "figure">, samples: Samples, reference: Samples): number {
  const [ours, theirs] = [samples[figure], reference[figure]];
  // To `verdictOf`, more is faster.
  if (verdictOf(ours, theirs) !== (figure === "iops" ? "slower" : "faster")) return 0;
  return Math.abs(spreadOf(ours).median / spreadOf(theirs).median - 1);
}

function differences(earlier: Facts, now: Facts, names: readonly string[]): string[] {
  const shown = (value: string | undefined) => value ?? "not set";
  return [...new Set(names)]
    .filter((name) => earlier[name] !== now[name])
    .map((name) => `${name} was ${shown(earlier[name])}, and is ${shown(now[name])}`);
}

const plannedRowsOf = ({ cases }: Grid) =>
  cases.flatMap(({ job, point, disks }) => disks.map(({ label, ...rest }) => ({ job, point, disk: label, ...rest })));

/** Lists the differences that may keep the two runs from measuring the same thing. */
function mismatchesWith(baseline: Baseline, grid: Grid): string[] {
  const machine = machineFacts();
  const mismatches =
    Object.keys(baseline.machine).length === 0
      ? ["the baseline does not say which machine it is from"]
      : differences(baseline.machine, machine, Object.keys(machine)).map((text) => `the machines differ: ${text}`);
  for (const row of plannedRowsOf(grid)) {
    const earlier = baseline.rows.get(keyOf(row));
    if (earlier === undefined) {
      mismatches.push(`the baseline has no row for ${labelOfRow(row)}`);
      continue;
    }
    if (earlier.storage !== undefined && earlier.storage !== row.storage) {
      mismatches.push(
        `the machines differ: ${row.disk} was on ${earlier.storage}, and is on ${row.storage ?? "no file"}`,
      );
    }
    const { options } = row.stage[0].job;
    const names = Object.keys({ ...earlier.options, ...options }).filter((name) => !INCIDENTAL_OPTIONS.test(name));
    mismatches.push(...differences(earlier.options, options, names).map((text) => `the jobs differ: ${text}`));
  }
  return mismatches;
}

/** A gate that could never fail would look like one that passes, so it is refused before the run. */
function checkCanFail(limits: readonly Limit[], baseline: Baseline | undefined, grid: Grid): void {
  const refuse = (problem: string) => invalidArgument(`--fail-if ${problem}`);
  const planned = plannedRowsOf(grid);
  if (grid.rounds < MIN_ROUNDS) throw refuse(`needs ${MIN_ROUNDS} rounds to tell a difference from noise`);
  if (!baseline && planned.length === grid.cases.length) throw refuse("needs a second --disk, or a --baseline");
  for (const { figure } of limits) {
    if (figure !== "iops" && planned.some(({ stage }) => !isTimed(stage[0].job))) {
      throw refuse(`cannot judge ${figure}, as the job records no latencies`);
    }
    const isShort = (row: (typeof planned)[number]) =>
      (baseline?.rows.get(keyOf(row))?.samples[figure].length ?? MIN_ROUNDS) < MIN_ROUNDS;
    if (planned.some(isShort)) throw refuse(`needs a baseline that has the ${figure} of ${MIN_ROUNDS} rounds`);
  }
}

function failuresOf(row: Row, reference: Samples, referenceName: string, limits: readonly Limit[]): WorkloadError[] {
  return limits.flatMap((limit) => {
    const { figure, percent } = limit;
    const loss = 100 * lossOf(limit, row.samples, reference);
    if (loss <= percent) return [];
    const format = figure === "iops" ? formatCount : formatLatency;
    const [ours, theirs] = [row.samples, reference].map((samples) => format(spreadOf(samples[figure]).median));
    const change = figure === "iops" ? "fewer IOPS" : `more ${figure} latency`;
    const figures = `${loss.toFixed(1)}% ${change} than ${referenceName} (${ours} against ${theirs})`;
    return new WorkloadError("WORKLOAD_REGRESSION", `${labelOfRow(row)}: ${figures}, and the limit is ${percent}%`);
  });
}

export class Gate {
  readonly #limits: readonly Limit[];
  readonly #baseline: Baseline | undefined;

  private constructor(limits: readonly Limit[], baseline: Baseline | undefined) {
    this.#limits = limits;
    this.#baseline = baseline;
  }

  /** Finds what is wrong with the command line or the baseline before anything runs. */
  static async prepare(command: CommandLine, grid: Grid, note: (text: string) => void): Promise<Gate> {
    const { limits = [], baseline: path } = command;
    const baseline = path === undefined ? undefined : await readBaseline(path);
    const planned = plannedRowsOf(grid);
    if (baseline && !planned.some((row) => baseline.rows.has(keyOf(row)))) {
      const wanted = planned[0] && labelOfRow(planned[0]);
      throw invalidArgument(`--baseline: ${path} has no row of this run, such as ${wanted}; --label names a disk`);
    }
    const twin =
      baseline && planned.find((row, index) => planned.findIndex((other) => keyOf(other) === keyOf(row)) < index);
    if (twin) throw invalidArgument(`--baseline cannot tell two jobs apart that are both called ${twin.job}`);
    if (limits.length > 0) checkCanFail(limits, baseline, grid);
    for (const mismatch of baseline ? mismatchesWith(baseline, grid) : []) note(mismatch);
    return new Gate(limits, baseline);
  }

  /** Adds the baseline's figures to the rows, and an error for each limit that is broken. Part of a run is not judged. */
  judge(result: BenchResult): BenchResult {
    const rows = result.rows?.map((row) => ({ ...row, earlier: this.#baseline?.rows.get(keyOf(row))?.samples })) ?? [];
    const isWhole = !result.interrupted && result.errors.length === 0;
    const failures = isWhole ? rows.flatMap((row) => this.#failuresOf(row, rows)) : [];
    const passed = isWhole && failures.length === 0 && this.#limits.length > 0 ? this.#limits : undefined;
    return { ...result, rows, errors: [...result.errors, ...failures], passed };
  }

  #failuresOf(row: Row, rows: readonly Row[]): WorkloadError[] {
    if (this.#baseline) return row.earlier ? failuresOf(row, row.earlier, "the baseline", this.#limits) : [];
    const first = rows.slice(0, rows.indexOf(row) + 1).findLast(({ verdict }) => verdict === "baseline");
    return first ? failuresOf(row, first.samples, first.disk, this.#limits) : [];
  }
}
