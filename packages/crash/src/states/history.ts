import { isChange, type LogEntry } from "../log/entry.ts";
import { countBelow, includes, sortedSet } from "../log/sorted.ts";
import type { Timeline } from "../log/timeline.ts";
import type { CrashState } from "./state.ts";

/** Bytes that all come from one change, or from the base if there is none. */
export interface Piece {
  readonly start: number;
  readonly end: number;
  readonly change: LogEntry | undefined;
}

const NONE = -1;

/**
 * Finds what any byte holds in any state, so that no state has to be built.
 *
 * The ends of all changes cut the disk into segments, which are the leaves of a segment tree. Each change is listed in
 * the few nodes that cover its range, so the changes of a segment are those on the way from its leaf to the root.
 */
export class History {
  readonly #timeline: Timeline;
  /** Segment `i` lies between bounds `i` and `i + 1`. */
  readonly #bounds: Float64Array;
  /** The children of node `n` are `2n` and `2n + 1`. Each lists entry numbers, ascending. */
  readonly #nodes: (number[] | undefined)[];

  constructor(timeline: Timeline) {
    const changes = timeline.entries.filter(isChange);
    this.#timeline = timeline;
    this.#bounds = sortedSet([
      0,
      Number.MAX_SAFE_INTEGER,
      ...changes.map(({ offset }) => offset),
      ...changes.map(({ offset, length }) => offset + length),
    ]);
    this.#nodes = new Array(2 * this.#bounds.length).fill(undefined);
    for (const { number, offset, length } of changes) {
      let [low, high] = [this.#leafAt(offset), this.#leafAt(offset + length)];
      for (; low < high; low >>>= 1, high >>>= 1) {
        if (low % 2 === 1) this.#list(low++, number);
        if (high % 2 === 1) this.#list(--high, number);
      }
    }
  }

  /** The segment that holds a byte. */
  segmentAt(offset: number): { start: number; end: number } {
    const index = countBelow(this.#bounds, offset + 1);
    return { start: this.#bounds[index - 1] as number, end: this.#bounds[index] as number };
  }

  /** Covers a range in order. Neighbours differ in where they come from. */
  *piecesOf(state: CrashState, start: number, end: number): Generator<Piece> {
    let run: Piece | undefined;
    for (let offset = start; offset < end; offset = run.end) {
      const piece = this.#pieceAt(state, offset, end);
      if (run && run.change !== piece.change) yield run;
      run = run && run.change === piece.change ? { ...piece, start: run.start } : piece;
    }
    if (run) yield run;
  }

  #pieceAt({ point, lost, torn }: CrashState, start: number, limit: number): Piece {
    const leaf = this.#leafAt(start);
    const { sectorSize } = this.#timeline;
    let end = Math.min(limit, this.#bounds[leaf - this.#bounds.length + 1] as number);
    for (let number = this.#latest(leaf, point); number !== NONE; number = this.#latest(leaf, number)) {
      const change = this.#timeline.entry(number);
      if (!includes(lost, number)) return { start, end, change };
      const tears = torn?.get(number);
      if (!tears) continue;
      const offsetOf = (sector: number) => change.offset + sector * sectorSize;
      const gap = tears.find(([, to]) => offsetOf(to) > start);
      if (!gap) return { start, end, change };
      if (offsetOf(gap[0]) > start) return { start, end: Math.min(end, offsetOf(gap[0])), change };
      end = Math.min(end, offsetOf(gap[1]));
    }
    return { start, end, change: undefined };
  }

  /** The last change of a segment that comes before entry `before`. */
  #latest(leaf: number, before: number): number {
    let latest = NONE;
    for (let node = leaf; node > 0; node >>>= 1) {
      const numbers = this.#nodes[node];
      const count = numbers ? countBelow(numbers, before) : 0;
      if (count > 0) latest = Math.max(latest, numbers?.[count - 1] as number);
    }
    return latest;
  }

  #leafAt(offset: number): number {
    return this.#bounds.length + countBelow(this.#bounds, offset + 1) - 1;
  }

  #list(node: number, number: number): void {
    const numbers = this.#nodes[node];
    if (numbers) numbers.push(number);
    else this.#nodes[node] = [number];
  }
}
