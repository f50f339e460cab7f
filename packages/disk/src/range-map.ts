import { type Interval, IntervalTree } from "./interval-tree.ts";

/** From `start` up to but not including `end`. */
export interface Span<Value> {
  readonly start: number;
  readonly end: number;
  readonly value: Value;
}

/** A value for each of some ranges of integers. Neighbours with the same value are one span. */
export class RangeMap<Value> {
  /** No span overlaps another. */
  readonly #spans = new IntervalTree<Span<Value> & Interval>();
  #sequence = 0;

  get isEmpty(): boolean {
    return this.#spans.isEmpty;
  }

  /** Replaces whatever the range overlaps. */
  set(start: number, end: number, value: Value): void {
    if (start >= end) return;
    const before = this.#spans.first(start - 1, start);
    const after = this.#spans.first(end, end + 1);
    const from = before && before.value === value ? before.start : start;
    const to = after && after.value === value ? after.end : end;
    this.delete(from, to);
    this.#add(from, to, value);
  }

  delete(start: number, end: number): void {
    if (start >= end) return;
    for (let span = this.#spans.first(start, end); span; span = this.#spans.first(start, end)) {
      this.#spans.delete(span);
      if (span.start < start) this.#add(span.start, start, span.value);
      if (span.end > end) this.#add(end, span.end, span.value);
    }
  }

  /** The first span that overlaps a range, cut to it. */
  first(start: number, end: number): Span<Value> | undefined {
    const span = start < end ? this.#spans.first(start, end) : undefined;
    return span && { start: Math.max(span.start, start), end: Math.min(span.end, end), value: span.value };
  }

  /** The spans that overlap a range, in order and cut to it. Each is looked up in its turn, so the map may change. */
  *within(start = 0, end = Number.POSITIVE_INFINITY): Generator<Span<Value>> {
    for (let span = this.first(start, end); span; span = this.first(span.end, end)) yield span;
  }

  #add(start: number, end: number, value: Value): void {
    this.#spans.add({ start, end, value, sequence: this.#sequence++ });
  }
}
