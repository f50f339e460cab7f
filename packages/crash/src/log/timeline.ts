import { isChange, type LogEntry } from "./entry.ts";
import type { OpenLog } from "./read-log.ts";
import { countBelow, sortedSet } from "./sorted.ts";

/** The last point at which some change can still be lost. */
export interface Window {
  readonly point: number;
  /** How many changes can be lost there. */
  readonly size: number;
}

/**
 * Says what a crash can lose. A point is a number of entries: the crash comes after them.
 * A change is pending from its own entry until a flush that covers it has completed. One with FUA is pending only as
 * the last entry, when the crash comes while it is being written.
 */
export class Timeline {
  readonly entries: readonly LogEntry[];
  readonly sectorSize: number;
  readonly marks: readonly LogEntry[];
  readonly windows: readonly Window[];
  readonly #markNumbers: readonly number[];
  /** By entry: the first point at which a flush covers it. It never falls from one entry to the next. */
  readonly #flushedAt: Int32Array;
  /** By entry: the first point at which it cannot be lost, or 0 if it changes nothing. */
  readonly #durableAt: Int32Array;

  constructor({ entries, sectorSize, overtaken }: OpenLog) {
    this.entries = entries;
    this.sectorSize = sectorSize;
    this.marks = entries.filter(({ kind }) => kind === "mark");
    this.#markNumbers = this.marks.map(({ number }) => number);
    this.#flushedAt = new Int32Array(entries.length);
    this.#durableAt = new Int32Array(entries.length);
    let flushedAt = entries.length + 1;
    for (const entry of entries.toReversed()) {
      const { number } = entry;
      this.#flushedAt[number] = flushedAt;
      if (isChange(entry)) this.#durableAt[number] = entry.fua ? Math.min(flushedAt, number + 2) : flushedAt;
      // A flush is known to have completed only once an entry follows those that overtook it.
      const overtakenBy = overtaken.get(number);
      if (entry.flush) flushedAt = Math.min(flushedAt, number + 1 + (overtakenBy === undefined ? 0 : overtakenBy + 1));
    }
    this.windows = this.#findWindows();
  }

  get end(): number {
    return this.entries.length;
  }

  entry(number: number): LogEntry {
    const entry = this.entries[number];
    if (!entry) throw new RangeError(`there is no entry ${number}`);
    return entry;
  }

  isPending(number: number, point: number): boolean {
    return number < point && (this.#durableAt[number] ?? 0) > point;
  }

  /** The numbers of the changes that a crash at `point` can lose, ascending. */
  pendingAt(point: number): number[] {
    const first = Math.min(point, countBelow(this.#flushedAt, point + 1));
    // The list is allocated at its full size. Without flushes it is long for every state, and growing it would leave
    // several times as much garbage.
    const pending = new Array<number>(point - first);
    let count = 0;
    for (let number = first; number < point; number++) if (this.isPending(number, point)) pending[count++] = number;
    pending.length = count;
    return pending;
  }

  /** The last point at which a change can be lost. */
  lastChanceOf(number: number): number {
    return (this.#durableAt[number] as number) - 1;
  }

  countMarksBefore(point: number): number {
    return countBelow(this.#markNumbers, point);
  }

  #findWindows(): Window[] {
    const changes = this.entries.filter(isChange).map(({ number }) => number);
    const lastChances = Int32Array.from(changes, (number) => this.lastChanceOf(number)).sort();
    return Array.from(sortedSet([...lastChances, this.end]), (point) => ({
      point,
      size: countBelow(changes, point) - countBelow(lastChances, point),
    }));
  }
}
