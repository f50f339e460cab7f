import type { LogEntry } from "../log/entry.ts";

export interface LostWrite extends LogEntry {
  /** If it was torn: the ranges of the disk that it did not reach. */
  readonly torn?: readonly { readonly offset: number; readonly length: number }[];
}

export interface CrashFailure {
  /** The state's name, for `openCrashState` and `guestio crash replay`. */
  readonly state: string;
  /** The crash comes after this many entries. */
  readonly point: number;
  /** Empty if the crash does its harm with every write before it in place. */
  readonly lost: readonly LostWrite[];
  /** The last change before the crash. */
  readonly lastWrite: LogEntry | undefined;
  /** The marks next to the lost writes and to the crash. */
  readonly marks: readonly LogEntry[];
  /** How the check failed, such as "exited with 1". */
  readonly reason: string;
  /** What the checker printed, or the message that it threw. */
  readonly output: string;
  /** False if shrinking was interrupted, or reached its limit. */
  readonly shrunk: boolean;
  /** False if the same state passed a second check. */
  readonly repeatable: boolean;
}

export type Strategy = "flushPoints" | "subsets" | "lostAlone" | "keptAlone" | "tornAlone";

export interface CrashProgress {
  readonly phase: "reading" | "exploring" | "shrinking";
  /** The states that this phase has checked. */
  readonly checked: number;
}

export interface CrashResult {
  readonly log: {
    readonly path: string;
    readonly entries: number;
    /** The count includes zeroings and discards. */
    readonly writes: number;
    readonly flushes: number;
    readonly marks: number;
    /** Entries that were cut off. */
    readonly missing: number;
  };
  readonly seed: number;
  /** The different states that were checked, without those of shrinking. */
  readonly checked: number;
  /** The states that were skipped, as one with the same content and marks had been checked. */
  readonly duplicates: number;
  /** For each way to choose states: how many it has, and how many of them were checked or skipped. */
  readonly coverage: Readonly<Record<Strategy, { readonly tried: number; readonly total: number }>>;
  /** The seeded states that were checked or skipped. */
  readonly samples: number;
  /** The most writes that one crash can lose. */
  readonly largestWindow: number;
  /** The time spent exploring, without reading the log and shrinking. */
  readonly seconds: number;
  readonly stoppedBy: "failure" | "states" | "seconds" | "signal" | "exhaustion";
  readonly failure: CrashFailure | undefined;
}
