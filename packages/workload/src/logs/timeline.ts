import { type ByDirection, byDirection, DIRECTIONS, type Direction } from "../jobs/job.ts";

/** When a run outgrows these, neighbours are joined. It is about as many points as a chart can show. */
const MAX_WINDOWS = 128;

/** For each window, how many requests ended in it, and the sum of their latencies in nanoseconds. */
interface Windows {
  readonly requests: readonly number[];
  readonly latency: readonly number[];
}

/** A run's figures over time, in constant space. It is plain data, which can cross to another thread. */
export interface Timeline extends ByDirection<Windows> {
  /** A power of two. */
  readonly windowMs: number;
}

const zeroes = () => new Array<number>(MAX_WINDOWS).fill(0);

/** Adds up timelines that start together, in windows as wide as the widest of theirs, and at least `leastMs`. */
function joined(parts: readonly Timeline[], leastMs = 1) {
  const windowMs = Math.max(leastMs, ...parts.map((part) => part.windowMs));
  const sum = { windowMs, ...byDirection(() => ({ requests: zeroes(), latency: zeroes() })) };
  for (const part of parts) {
    for (const direction of DIRECTIONS) {
      for (const field of ["requests", "latency"] as const) {
        for (const [index, amount] of part[direction][field].entries()) {
          (sum[direction][field][Math.floor((index * part.windowMs) / windowMs)] as number) += amount;
        }
      }
    }
  }
  return sum;
}

/** For jobs that ran side by side. */
export function mergeTimelines(parts: readonly (Timeline | undefined)[]): Timeline | undefined {
  const recorded = parts.filter((part) => part !== undefined);
  return recorded.length > 0 ? joined(recorded) : undefined;
}

/** The same requests, on a clock that started `delayMs` earlier. */
export function delayed(timeline: Timeline, delayMs: number): Timeline {
  const recorder = new TimelineRecorder(timeline.windowMs);
  for (const direction of DIRECTIONS) {
    const { requests, latency } = timeline[direction];
    for (const [index, count] of requests.entries()) {
      if (count > 0) recorder.add(direction, delayMs + index * timeline.windowMs, latency[index] as number, count);
    }
  }
  return recorder.finish(0);
}

export class TimelineRecorder {
  #timeline;

  constructor(windowMs = 1) {
    this.#timeline = joined([], windowMs);
  }

  /** `atMs` is when the requests ended, from the start of the run, and `latency` is their sum. */
  add(direction: Direction, atMs: number, latency: number, requests = 1): void {
    this.#reach(atMs);
    const timeline = this.#timeline;
    const windows = direction === "read" ? timeline.read : direction === "write" ? timeline.write : timeline.trim;
    const index = (atMs / timeline.windowMs) | 0;
    (windows.requests[index] as number) += requests;
    (windows.latency[index] as number) += latency;
  }

  finish(atMs: number): Timeline {
    this.#reach(atMs);
    return this.#timeline;
  }

  #reach(atMs: number): void {
    while (atMs >= MAX_WINDOWS * this.#timeline.windowMs) {
      this.#timeline = joined([this.#timeline], 2 * this.#timeline.windowMs);
    }
  }
}

export interface TimelinePoint {
  /** The middle of the window. */
  readonly seconds: number;
  readonly iops: number;
  /** NaN if no request ended in the window. */
  readonly meanLatency: number;
}

/** The windows of a run that lasted `seconds`. A last one of under half the width would be mostly noise. */
export function timelinePointsOf(timeline: Timeline, direction: Direction, seconds: number): TimelinePoint[] {
  const width = timeline.windowMs / 1000;
  const { requests, latency } = timeline[direction];
  return requests.slice(0, Math.max(1, Math.round(seconds / width))).map((count, index) => {
    const length = Math.min(width, seconds - index * width);
    const meanLatency = (latency[index] as number) / count;
    return { seconds: index * width + length / 2, iops: count / length, meanLatency };
  });
}
