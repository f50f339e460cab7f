import { isChange, type LogEntry } from "../log/entry.ts";
import type { Timeline } from "../log/timeline.ts";
import { type CrashState, formatState } from "../states/state.ts";
import type { CrashFailure, LostWrite } from "./result.ts";

type FailureLocation = Pick<CrashFailure, "state" | "point" | "lost" | "lastWrite" | "marks">;

/** Describes a state by the entries of its log. */
export function explain(state: CrashState, timeline: Timeline): FailureLocation {
  const { point } = state;
  const { sectorSize } = timeline;
  const lost = state.lost.map((number): LostWrite => {
    const entry = timeline.entry(number);
    const torn = state.torn
      ?.get(number)
      ?.map(([start, end]) => ({ offset: entry.offset + start * sectorSize, length: (end - start) * sectorSize }));
    return torn ? { ...entry, torn } : entry;
  });
  const marks = new Set<LogEntry>();
  for (const place of [...state.lost, point]) {
    const count = timeline.countMarksBefore(place);
    for (const mark of timeline.marks.slice(Math.max(0, count - 1), count + 1)) marks.add(mark);
  }
  const lastWrite = timeline.entries.slice(0, point).findLast(isChange);
  return { state: formatState(state), point, lost, lastWrite, marks: [...marks] };
}
