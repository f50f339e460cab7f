import { performance } from "node:perf_hooks";
import { DIRECTIONS, type Direction, type Job } from "../jobs/job.ts";
import { isTimed, type Meter } from "../load/meter.ts";
import { LogFiles } from "./log-files.ts";
import { writesLogs } from "./settings.ts";
import { type Timeline, TimelineRecorder } from "./timeline.ts";

/** Records a run over time, for fio's logs and for the report. */
export class Recorder {
  readonly #files: LogFiles | undefined;
  readonly #timeline: TimelineRecorder | undefined;
  readonly #startedAt: number;

  private constructor(job: Job, copy: number) {
    this.#files = writesLogs(job) ? new LogFiles(job, copy) : undefined;
    this.#timeline = job.keepsTimeline ? new TimelineRecorder() : undefined;
    this.#startedAt = performance.now();
  }

  /** Follows what `meter` counts from now on. Nothing if the job needs no recorder, or reads no clock. */
  static attach(meter: Meter, job: Job, copy: number): Recorder | undefined {
    if (!isTimed(job) || !(job.keepsTimeline || writesLogs(job))) return undefined;
    const recorder = new Recorder(job, copy);
    for (const direction of DIRECTIONS) {
      meter.counters[direction].onEnd = (now, latency, bytes) => recorder.#add(direction, now, latency, bytes);
    }
    return recorder;
  }

  /** Takes a request that ended at `now`, after `latency` nanoseconds. */
  #add(direction: Direction, now: number, latency: number, bytes: number): void {
    const atMs = Math.max(0, now - this.#startedAt);
    this.#timeline?.add(direction, atMs, latency);
    this.#files?.add(direction, atMs, latency, bytes);
  }

  /** A log that could not be written is the job's error. */
  finish(): { timeline: Timeline | undefined; error?: unknown } {
    const atMs = performance.now() - this.#startedAt;
    const timeline = this.#timeline?.finish(atMs);
    try {
      this.#files?.finish(atMs);
      return { timeline };
    } catch (error) {
      return { timeline, error };
    }
  }
}
