import { invalidArgument, withoutSecrets } from "@guestio/errors";
import { buildJob, type JobSection, type Setting } from "../jobs/build-job.ts";
import type { CommandLine, DiskChoice, Sweep } from "../jobs/command-line.ts";
import { mainNameOf } from "../jobs/option-table.ts";
import { planLogs } from "../logs/plan.ts";
import { ReplayPlanner } from "../replay/plan.ts";
import { planStages, type Stage } from "../session/plan.ts";
import type { Case, Series } from "./comparison.ts";
import { storageOf } from "./machine.ts";

const DEFAULT_ROUNDS = 5;
/** Each run's histograms are kept, at about 100 KB a run. */
const MAX_RUNS = 5000;

/** One job at one point of the grid, planned for each disk. */
export interface PlannedCase extends Omit<Case, "series"> {
  readonly group: number;
  readonly disks: readonly (Pick<Series, "origin" | "storage"> & { readonly label: string; readonly stage: Stage })[];
}

export interface Grid {
  readonly rounds: number;
  readonly cases: readonly PlannedCase[];
}

/** Every combination. The last sweep changes fastest. */
function pointsOf(sweeps: readonly Sweep[]): Case["point"][] {
  return sweeps.reduce<Case["point"][]>(
    (points, { option, values }) => points.flatMap((point) => values.map((value) => ({ ...point, [option]: value }))),
    [{}],
  );
}

/** These would win over a swept option although it comes last. */
const OVERRULED_BY: Readonly<Record<string, readonly string[]>> = { bs: ["bsrange", "bssplit"], bsrange: ["bssplit"] };

function settingsAt(section: JobSection, point: Case["point"], disk: DiskChoice | undefined): Setting[] {
  const dropped = Object.keys(point).flatMap((option) => OVERRULED_BY[option] ?? []);
  return [
    ...section.settings.filter(({ name }) => !dropped.includes(mainNameOf(name))),
    ...Object.entries(point).map(([name, text]) => ({ name, text, where: "--sweep" })),
    ...(disk?.settings ?? []),
  ];
}

const originOf = ({ source, settings }: DiskChoice) =>
  [withoutSecrets(source), ...settings.map(({ name, text }) => `${name}=${text}`)].join(" ");

/** A disk's `--label`. Without one it is its source and own options, and a number where even those are the same. */
function labelsOf(disks: readonly DiskChoice[]): string[] {
  const labels = disks.map((disk) => disk.label ?? originOf(disk));
  const isShared = (label: string) => labels.indexOf(label) !== labels.lastIndexOf(label);
  const twice = disks.find(({ label }) => label !== undefined && isShared(label));
  if (twice) throw invalidArgument(`--label gives two disks the name ${twice.label}`);
  return labels.map((label, index) => (isShared(label) ? `${label} #${index + 1}` : label));
}

function checkRuns(runs: number): void {
  if (runs > MAX_RUNS) throw invalidArgument(`the comparison would take ${runs} runs, and the limit is ${MAX_RUNS}`);
}

export const isComparison = ({ disks, sweeps, rounds, report, baseline, limits }: CommandLine): boolean =>
  disks.length > 1 || sweeps.length > 0 || (rounds ?? report ?? baseline ?? limits) !== undefined;

/** Plans every run, so that a wrong value is found before the first. A plain run is a grid of one point and round. */
export function planGrid(command: CommandLine, sections: readonly JobSection[], note: (text: string) => void): Grid {
  const { disks, sweeps, rounds = isComparison(command) ? DEFAULT_ROUNDS : 1 } = command;
  const atFullDepth = isComparison(command) || disks.length > 0;
  const fixed = sweeps.find(({ option }) => option === "name" || option === "stonewall");
  if (fixed) throw invalidArgument(`--sweep cannot vary ${fixed.option}`);
  const choices = disks.length > 0 ? disks : [undefined];
  checkRuns(sweeps.reduce((runs, { values }) => runs * values.length, rounds * choices.length));
  const labels = labelsOf(disks);
  const replays = new ReplayPlanner();
  const keepsTimeline = command.report !== undefined;

  const cases = pointsOf(sweeps).flatMap((point, pointIndex) => {
    const plans = choices.map((disk, diskIndex) => {
      const jobs = sections
        .map((section) => buildJob({ ...section, settings: settingsAt(section, point, disk) }))
        .map((job) => replays.plan(job, disk !== undefined));
      const logTag = `${disks.length > 1 ? `-disk${diskIndex + 1}` : ""}${sweeps.length > 0 ? `-point${pointIndex + 1}` : ""}`;
      return planStages(planLogs(jobs, { logTag, keepsTimeline }), { source: disk?.source, atFullDepth, note });
    });
    return (plans[0] ?? []).map(([{ job, source }], group) => ({
      job: job.name,
      point,
      group,
      disks: plans.map((stages, index) => {
        const stage = stages[group] as Stage;
        const storage = isComparison(command) ? storageOf(stage[0].source) : undefined;
        const disk = disks[index];
        const origin = disk?.label === undefined ? undefined : originOf(disk);
        return { label: labels[index] ?? withoutSecrets(source), origin, storage, stage };
      }),
    }));
  });
  checkRuns(cases.length * choices.length * rounds);
  return { rounds, cases };
}
