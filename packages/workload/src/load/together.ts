import { MAX_TIMER_MS } from "@guestio/clock";
import { type Disk, withSectorSize } from "@guestio/disk";
import { addonProblem, pinThread } from "@guestio/native";
import { DIRECTIONS } from "../jobs/job.ts";
import { type CpuUse, cpuFrom, cpuSince } from "../results/cpu.ts";
import { type Outcome, sumOf } from "../results/result.ts";
import { Load, type Progress, type Runner } from "./load.ts";
import { Schedule } from "./schedule.ts";
import { granularityOf, type Task } from "./task.ts";

export const PROGRESS_INTERVAL_MS = 250;

export interface RunOptions {
  /** Ends the job early. It then gives the figures so far. */
  readonly signal?: AbortSignal;
  /** Called four times a second. */
  readonly onProgress?: (progress: Progress) => void;
}

export interface TogetherOptions extends RunOptions {
  /** Gives the figures so far of each runner, at this interval. */
  readonly status?: { readonly intervalMs: number; report(outcomes: Outcome[]): void } | undefined;
}

/** Adapts a disk to the tasks that share it on this thread. Requests smaller than its sectors use read-modify-write. */
export function withSectorsFor(disk: Disk, parts: Parameters<typeof granularityOf>[0]): Disk {
  const granularity = granularityOf(parts, disk.sectorSize);
  return granularity < disk.sectorSize ? withSectorSize(disk, granularity, { keepOpen: true }) : disk;
}

/** Keeps this thread on the CPUs that the tasks on it allow between them. */
export function pinFor(tasks: readonly Task[]): Disposable | undefined {
  const cpus = new Set(tasks.flatMap((task) => task.cpus ?? []));
  return cpus.size === 0 || addonProblem() !== undefined ? undefined : pinThread([...cpus]);
}

/**
 * A job with a thread of its own has used what that thread did. The rest of the process is the jobs that share this
 * thread, and the threads of Node and of the kernel that do IO for others. It is divided by the number of requests.
 */
function withOwnCpu(runners: readonly Runner[], outcomes: readonly Outcome[], whole: CpuUse): Outcome[] {
  if (runners.length === 1) return [...outcomes];
  const rest = cpuFrom((field) => Math.max(0, whole[field] - sumOf(runners, (each) => each.threadCpu?.[field] ?? 0)));
  const takesPart = runners.map(({ threadCpu }, index) => !threadCpu || outcomes[index]?.engine !== "sync");
  const requests = sumOf([...runners.entries()], ([index, { progress }]) => (takesPart[index] ? progress.requests : 0));
  return outcomes.map((outcome, index) => {
    const share = takesPart[index] ? sumOf(DIRECTIONS, (direction) => outcome[direction].requests) / requests || 0 : 0;
    const own = runners[index]?.threadCpu && outcome.cpu;
    return { ...outcome, cpu: cpuFrom((field) => (own?.[field] ?? 0) + rest[field] * share) };
  });
}

/** Runs a stage, and waits for all of it. */
export async function runTogether(runners: readonly Runner[], options: TogetherOptions): Promise<Outcome[]> {
  const { signal, onProgress, status } = options;
  using _pin = pinFor(runners.filter((runner) => runner instanceof Load).map(({ task }) => task));
  const schedule = new Schedule(runners);
  const interrupt = () => schedule.interrupt();
  if (signal?.aborted) interrupt();
  signal?.addEventListener("abort", interrupt);
  const usage = process.resourceUsage();
  const accounted = (outcomes: Outcome[]) => withOwnCpu(runners, outcomes, cpuSince(usage, process.resourceUsage()));

  const reportProgress = () => {
    const parts = runners.map((runner) => runner.progress);
    onProgress?.({
      requests: sumOf(parts, (part) => part.requests),
      bytes: sumOf(parts, (part) => part.bytes),
      done: sumOf(parts, (part) => part.done) / parts.length,
    });
  };
  const reportStatus = async () => status?.report(accounted(await Promise.all(runners.map((each) => each.snapshot()))));
  // These timers keep no process alive, so that a disk that hangs is still found out.
  const timers = [
    onProgress && setInterval(reportProgress, PROGRESS_INTERVAL_MS).unref(),
    status && setInterval(reportStatus, Math.min(status.intervalMs, MAX_TIMER_MS)).unref(),
  ];
  try {
    return accounted(await schedule.run());
  } finally {
    for (const timer of timers) clearInterval(timer);
    signal?.removeEventListener("abort", interrupt);
  }
}
