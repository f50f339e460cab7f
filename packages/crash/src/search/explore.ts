import { checkNumbers, type Disk, eachInFlight, yieldIfDue } from "@guestio/disk";
import { invalidArgument } from "@guestio/errors";
import { isChange } from "../log/entry.ts";
import { Fingerprints } from "../states/fingerprints.ts";
import { Recording } from "../states/recording.ts";
import type { CrashState } from "../states/state.ts";
import { explain } from "./explain.ts";
import { type Candidate, Plan } from "./plan.ts";
import type { CrashFailure, CrashProgress, CrashResult, Strategy } from "./result.ts";
import { shrink } from "./shrink.ts";

export interface SearchOptions {
  /** Stop after this many different states. The default is 1000, or no limit if `seconds` is given. */
  readonly states?: number | undefined;
  /** Start no state after this long. Reading the log and shrinking do not count. */
  readonly seconds?: number | undefined;
  /** Decides the samples, and the order of the other states. The default is 0. */
  readonly seed?: number | undefined;
  /** What the disk writes whole or not at all: a power of two. The default, and the least, is the log's sector size. */
  readonly sectorSize?: number | undefined;
  /** How many states are checked at a time. The default is 1. */
  readonly workers?: number | undefined;
  /** The seconds after which a check counts as failed. The default is 60. */
  readonly timeout?: number | undefined;
  /** Ends the search, which then gives what it has found. If no state has been checked yet, it rejects. */
  readonly signal?: AbortSignal | undefined;
  readonly onProgress?: ((progress: CrashProgress) => void) | undefined;
}

export const SEARCH_OPTIONS = ["states", "seconds", "seed", "sectorSize", "workers", "timeout", "signal", "onProgress"];

/** Why a state did not pass. */
export type Verdict = Pick<CrashFailure, "reason" | "output">;

export interface Trial {
  readonly disk: Disk;
  /** The marks from before the crash. */
  readonly marks: readonly string[];
  /** Trials that run at the same time have different slots. */
  readonly slot: number;
}

/** A checker gives nothing for a state that passes, and throws only if it could not judge. */
export type Checker = (trial: Trial) => Promise<Verdict | undefined>;

type UncheckedState = Candidate & { readonly key: string; readonly order: number };

const DEFAULT_STATES = 1000;
const MAX_SHRINKING_CHECKS = 1000;

export function checkSearchOptions(owner: string, options: SearchOptions): void {
  const { states, workers, seconds, timeout, seed, sectorSize } = options;
  checkNumbers(owner, "a whole number from 1 on", { states, workers, sectorSize });
  if (sectorSize !== undefined && !Number.isInteger(Math.log2(sectorSize))) {
    throw invalidArgument(`${owner}: sectorSize must be a power of two, not ${sectorSize}`);
  }
  checkNumbers(owner, "a number above 0", { seconds, timeout });
  checkNumbers(owner, "a whole number", { seed });
}

class Search {
  readonly #recording: Recording;
  readonly #fingerprints: Fingerprints;
  readonly #checker: Checker;
  readonly #options: SearchOptions;
  readonly #plan: Plan;
  readonly #marks: readonly string[];
  /** The states seen so far, by key. One that passed, or is being checked, has no verdict. */
  readonly #seen = new Map<string, Verdict | undefined>();
  readonly #tried = { flushPoints: 0, subsets: 0, lostAlone: 0, keptAlone: 0, tornAlone: 0, samples: 0 };
  readonly #failures: (UncheckedState & { verdict: Verdict })[] = [];
  #started = 0;
  #checked = 0;
  #duplicates = 0;
  #stoppedBy: CrashResult["stoppedBy"] = "exhaustion";

  constructor(recording: Recording, fingerprints: Fingerprints, checker: Checker, options: SearchOptions) {
    this.#recording = recording;
    this.#fingerprints = fingerprints;
    this.#checker = checker;
    this.#options = options;
    this.#plan = new Plan(recording.timeline, options.seed ?? 0, options.sectorSize);
    this.#marks = recording.timeline.marks.map(({ text = "" }) => text);
  }

  async run(path: string): Promise<CrashResult> {
    await this.#checkWithoutCrash();
    const start = performance.now();
    await this.#explore(() => (performance.now() - start) / 1000);
    const seconds = (performance.now() - start) / 1000;
    // The failure that started first is shrunk, so that a seed gives one result with any number of workers.
    const [first] = this.#failures.sort((a, b) => a.order - b.order);
    const failure = first && (await this.#shrink(first.state, first.verdict));
    const { entries, marks, windows } = this.#recording.timeline;
    const coverage = Object.entries(this.#plan.totals).map(([name, total]) => [
      name,
      { tried: this.#tried[name as Strategy], total },
    ]);
    return {
      log: {
        path,
        entries: entries.length,
        writes: entries.filter(isChange).length,
        flushes: entries.filter(({ flush }) => flush).length,
        marks: marks.length,
        missing: this.#recording.log.missing,
      },
      seed: this.#options.seed ?? 0,
      checked: this.#checked,
      duplicates: this.#duplicates,
      coverage: Object.fromEntries(coverage),
      samples: this.#tried.samples,
      largestWindow: windows.reduce((most, { size }) => Math.max(most, size), 0),
      seconds,
      stoppedBy: failure ? "failure" : this.#isAborted ? "signal" : this.#stoppedBy,
      failure,
    };
  }

  get #isAborted(): boolean {
    return this.#options.signal?.aborted === true;
  }

  async #checkWithoutCrash(): Promise<void> {
    const state = { point: this.#recording.timeline.end, lost: [] };
    const verdict = await this.#check(state, 0);
    this.#options.signal?.throwIfAborted();
    if (verdict) {
      const output = verdict.output && `:\n${verdict.output}`;
      throw invalidArgument(`the check fails with no crash at all, as it ${verdict.reason}${output}`);
    }
    this.#seen.set(await this.#fingerprints.keyOf(state), undefined);
    this.#started = this.#checked = 1;
  }

  async #explore(elapsed: () => number): Promise<void> {
    const { seconds = Number.POSITIVE_INFINITY, workers = 1, onProgress } = this.#options;
    const { states = Number.isFinite(seconds) ? Number.POSITIVE_INFINITY : DEFAULT_STATES } = this.#options;
    const candidates = this.#plan.candidates(() => Math.max(this.#started / states, elapsed() / seconds));
    const isOver = () => {
      if (this.#started >= states) this.#stoppedBy = "states";
      else if (elapsed() >= seconds) this.#stoppedBy = "seconds";
      return this.#stoppedBy !== "exhaustion" || this.#failures.length > 0 || this.#isAborted;
    };
    const check = async (unseen: UncheckedState, slot: number) => {
      const verdict = await this.#check(unseen.state, slot);
      if (this.#isAborted) return;
      this.#seen.set(unseen.key, verdict);
      this.#tried[unseen.strategy]++;
      if (verdict) this.#failures.push({ ...unseen, verdict });
      this.#checked++;
      onProgress?.({ phase: "exploring", checked: this.#checked });
    };
    await eachInFlight(this.#unseen(candidates, isOver), check, workers);
  }

  async *#unseen(candidates: Iterable<Candidate>, isOver: () => boolean): AsyncGenerator<UncheckedState> {
    for (const candidate of candidates) {
      await yieldIfDue();
      if (isOver()) return;
      const key = await this.#fingerprints.keyOf(candidate.state);
      const isNew = !this.#seen.has(key);
      if (candidate.strategy === "samples") this.#plan.noteSample(isNew);
      if (isNew) {
        this.#seen.set(key, undefined);
        yield { ...candidate, key, order: this.#started++ };
      } else {
        this.#duplicates++;
        this.#tried[candidate.strategy]++;
      }
    }
  }

  async #shrink(found: CrashState, firstVerdict: Verdict): Promise<CrashFailure> {
    let verdict = firstVerdict;
    let checked = 0;
    const mustStop = () => this.#isAborted || checked >= MAX_SHRINKING_CHECKS;
    const state = await shrink(found, async (candidate) => {
      if (mustStop()) return false;
      const key = await this.#fingerprints.keyOf(candidate);
      if (!this.#seen.has(key)) {
        this.#options.onProgress?.({ phase: "shrinking", checked });
        checked++;
        const outcome = await this.#check(candidate, 0);
        this.#seen.set(key, this.#isAborted ? undefined : outcome);
      }
      verdict = this.#seen.get(key) ?? verdict;
      return this.#seen.get(key) !== undefined;
    });
    const shrunk = !mustStop();
    const repeatable = this.#isAborted || (await this.#check(state, 0)) !== undefined;
    return { ...explain(state, this.#recording.timeline), ...verdict, shrunk, repeatable };
  }

  async #check(state: CrashState, slot: number): Promise<Verdict | undefined> {
    const disk = await this.#recording.openState(state);
    try {
      const marks = this.#marks.slice(0, this.#recording.timeline.countMarksBefore(state.point));
      const verdict = await this.#checker({ disk, marks, slot });
      this.#recording.checkReads();
      return verdict;
    } finally {
      await disk.close();
    }
  }
}

/** Checks crash states of a log until one fails or the budget is spent, and shrinks that one. */
export async function explore(base: Disk, log: string, checker: Checker, options: SearchOptions): Promise<CrashResult> {
  options.onProgress?.({ phase: "reading", checked: 0 });
  const recording = await Recording.open(base, log);
  try {
    const fingerprints = await Fingerprints.of(recording, options.signal);
    return await new Search(recording, fingerprints, checker, options).run(log);
  } finally {
    await recording.close();
  }
}
