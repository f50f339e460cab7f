import { mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { backendOver, Disk } from "@guestio/disk";
import { checkOptions, invalidArgument, messageOf } from "@guestio/errors";
import { CrashError } from "./errors.ts";
import { recordWorkload } from "./record-workload.ts";
import { failureLines } from "./report/text.ts";
import { withDeadline } from "./search/deadline.ts";
import { type Checker, checkSearchOptions, explore, SEARCH_OPTIONS, type SearchOptions } from "./search/explore.ts";
import type { CrashResult } from "./search/result.ts";
import { checkBase } from "./states/recording.ts";

export interface ExploreCrashesOptions extends SearchOptions {
  /**
   * Judges one state, by throwing or by returning false. `disk` is a scratch copy that it may change, and `marks` are
   * those from before the crash. `signal` aborts when its time is up.
   */
  check(disk: Disk, marks: readonly string[], signal: AbortSignal): unknown;
}

export interface CheckCrashesOptions extends ExploreCrashesOptions {
  /** Runs once, on a scratch copy of the base. */
  workload(disk: Disk, mark: (text: string) => void): unknown;
  /** Where to keep the log, which must not exist. By default it is kept only after a failure, in a temporary folder. */
  readonly log?: string | undefined;
}

function checkFunction(owner: string, name: string, value: unknown): void {
  if (typeof value !== "function") throw invalidArgument(`${owner}: ${name} must be a function, not ${String(value)}`);
}

function checkExploreOptions(owner: string, options: ExploreCrashesOptions, others: readonly string[] = []): void {
  checkOptions(owner, options, [...SEARCH_OPTIONS, "check", ...others]);
  const { check, onProgress, signal } = options;
  checkFunction(owner, "check", check);
  if (onProgress !== undefined) checkFunction(owner, "onProgress", onProgress);
  if (signal !== undefined && !(signal instanceof AbortSignal)) {
    throw invalidArgument(`${owner}: signal must be an AbortSignal, not ${String(signal)}`);
  }
  checkSearchOptions(owner, options);
}

function functionChecker(options: ExploreCrashesOptions): Checker {
  return ({ disk, marks }) =>
    withDeadline(options, (signal) => {
      const judge = async () => {
        try {
          const isFalse = (await options.check(disk, marks, signal)) === false;
          return isFalse ? { reason: "returned false", output: "" } : undefined;
        } catch (error) {
          return { reason: "threw", output: messageOf(error) };
        }
      };
      return new Promise((resolve) => {
        const giveUp = () => resolve({ reason: String(signal.reason), output: "" });
        if (signal.aborted) return giveUp();
        signal.addEventListener("abort", giveUp);
        void judge().then(resolve);
      });
    });
}

/** Checks the crash states of a log that was recorded on `base`. A failure is in the result. `base` is only read. */
export async function exploreCrashes(base: Disk, log: string, options: ExploreCrashesOptions): Promise<CrashResult> {
  checkExploreOptions("exploreCrashes", options);
  return explore(base, log, functionChecker(options), options);
}

/** Records a workload and checks its crash states. It rejects with `CRASH_FOUND` if one fails. `base` is only read. */
export async function checkCrashes(base: Disk, options: CheckCrashesOptions): Promise<CrashResult> {
  checkBase(base);
  checkExploreOptions("checkCrashes", options, ["workload", "log"]);
  checkFunction("checkCrashes", "workload", options.workload);
  const folder = await mkdtemp(join(tmpdir(), "guestio-crash-"));
  const { log = join(folder, "crash.log") } = options;
  let keepsFolder = false;
  try {
    await recordWorkload(base, log, folder, async (disk) => {
      // The workload may close its disk, and still make marks.
      const lent = new Disk(backendOver(disk, { keepOpen: true }));
      await options.workload(lent, (text) => disk.mark(text));
    });
    const result = await explore(base, log, functionChecker(options), options);
    if (!result.failure) {
      options.signal?.throwIfAborted();
      return result;
    }
    keepsFolder = options.log === undefined;
    const call = `openCrashState(base, ${JSON.stringify(log)}, "${result.failure.state}")`;
    const message = [...failureLines(result.failure), "", `To open that disk: ${call}`].join("\n");
    throw new CrashError("CRASH_FOUND", message, { result });
  } finally {
    if (!keepsFolder) await rm(folder, { recursive: true, force: true });
  }
}
