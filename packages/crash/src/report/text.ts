import { printable } from "@guestio/errors";
import type { LogEntry } from "../log/entry.ts";
import { SMALL_WINDOW } from "../search/plan.ts";
import type { CrashFailure, CrashResult, LostWrite, Strategy } from "../search/result.ts";

const MAX_LISTED = 20;

const STRATEGIES: Readonly<Record<Strategy, string>> = {
  flushPoints: "flush points, with all kept and all lost",
  subsets: `subsets, in windows of up to ${SMALL_WINDOW} writes`,
  lostAlone: "each lost alone, in larger windows",
  keptAlone: "each kept alone, in larger windows",
  tornAlone: "each torn alone",
};

const ENDINGS: Readonly<Record<CrashResult["stoppedBy"], string>> = {
  failure: "one failed",
  states: "none failed before the limit on states",
  seconds: "none failed before the time was up",
  signal: "none failed before the interruption",
  exhaustion: "none failed, and the samples found no more",
};

const counted = (count: number, one: string, many = `${one}s`) => `${count} ${count === 1 ? one : many}`;
const range = ({ offset, length }: { offset: number; length: number }) => `${length} bytes at offset ${offset}`;

export function describeEntry(entry: LostWrite): string {
  const { kind, text = "", length, fua, flush, torn } = entry;
  if (kind === "mark") return `mark ${printable(JSON.stringify(text))}`;
  if (length === 0) return kind;
  const tear = torn ? `, without ${torn.map(range).join(" and ")}` : "";
  return `${flush ? "flush, then " : ""}${kind} of ${range(entry)}${fua ? ", FUA" : ""}${tear}`;
}

export function headlineOf({ lost, point }: CrashFailure): string {
  if (point === 0) return "The check fails on the base itself, before any write";
  const crash = `A crash after entry ${point - 1} fails the check`;
  const [only] = lost;
  if (!only) return `${crash}, though no write is lost`;
  if (lost.length > 1) return `${crash} if ${lost.length} writes are lost`;
  return `${crash} if write ${only.number} is ${only.torn ? "torn" : "lost"}`;
}

export interface Event {
  readonly number: number | undefined;
  readonly fate: "" | "lost" | "torn" | "kept" | "crash";
  readonly text: string;
}

/** The lost writes, the marks around them and the crash, in the order of the log. */
export function eventsOf({ lost, marks, lastWrite, point }: CrashFailure): Event[] {
  const eventOf = (entry: LogEntry, fate: Event["fate"]) => ({
    number: entry.number,
    fate,
    text: describeEntry(entry),
  });
  const isLastKept = lastWrite !== undefined && lastWrite.number !== lost.at(-1)?.number;
  const events: Event[] = [
    ...lost.slice(0, MAX_LISTED).map((write) => eventOf(write, write.torn ? "torn" : "lost")),
    ...(isLastKept ? [eventOf(lastWrite, "kept")] : []),
    ...marks.filter((_, index) => index < MAX_LISTED || index >= marks.length - 2).map((mark) => eventOf(mark, "")),
    { number: undefined, fate: "crash", text: "the power fails" },
  ];
  return events.sort((a, b) => (a.number ?? point - 0.5) - (b.number ?? point - 0.5));
}

export function caveatsOf({ lost, shrunk, repeatable }: CrashFailure): string[] {
  return [
    lost.length > MAX_LISTED && `Only the first ${MAX_LISTED} lost writes are listed.`,
    !shrunk && "Shrinking did not finish, so a smaller failure may exist.",
    !repeatable &&
      "The same state passed a second check, so the checker does not depend on the disk alone. If checkers disturb each other, use one worker.",
  ].filter((line) => line !== false);
}

/** A checker may print what it read from a damaged disk. */
export const outputLines = (output: string): string[] =>
  output === "" ? [] : output.split(/\r?\n/).map((line) => line.replace(/[^\t]+/g, printable));

export function failureLines(failure: CrashFailure): string[] {
  const width = String(failure.marks.at(-1)?.number ?? 0).length;
  const column = (number: number | undefined) =>
    String(number ?? "").padStart(Math.max(width, String(failure.point).length));
  return [
    `${headlineOf(failure)}:`,
    ...eventsOf(failure).map(({ number, fate, text }) => `  ${column(number)}  ${fate.padEnd(5)}  ${text}`),
    "",
    `The checker ${failure.reason}${failure.output ? ":" : "."}`,
    ...outputLines(failure.output).map((line) => `  ${line}`),
    ...caveatsOf(failure),
  ];
}

export function coverageOf({ coverage, samples, seed }: CrashResult): [what: string, figure: string][] {
  const rows = Object.entries(STRATEGIES).map(([name, title]): [string, string] => {
    const { tried, total } = coverage[name as Strategy];
    return [title, `${tried} of ${total}`];
  });
  return [...rows, [`samples from seed ${seed}`, `${samples}`]];
}

export function summaryOf({ log, checked, duplicates, seconds, stoppedBy, largestWindow }: CrashResult): string[] {
  const parts = [counted(log.writes, "write"), counted(log.flushes, "flush", "flushes"), counted(log.marks, "mark")];
  return [
    `The log has ${parts.join(", ")}, and at most ${counted(largestWindow, "write")} unflushed.`,
    ...(log.missing > 0 ? [`It was cut off, and lacks ${counted(log.missing, "entry", "entries")}.`] : []),
    `Checked ${counted(checked, "state")} in ${seconds.toFixed(1)} s, and skipped ${counted(duplicates, "duplicate")}: ${ENDINGS[stoppedBy]}.`,
  ];
}

export function summaryLines(result: CrashResult): string[] {
  return [...summaryOf(result), ...coverageOf(result).map(([what, figure]) => `  ${what.padEnd(42)}${figure}`)];
}
