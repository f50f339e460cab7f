import { openSync } from "node:fs";
import { openFailure } from "@guestio/disk";
import { LineText, LineWriter } from "@guestio/layers";
import { byDirection, DIRECTIONS, type Direction, type Job } from "../jobs/job.ts";

const COMMA = new LineText(", ");
/** The last field is the request's priority. */
const NO_PRIORITY = new LineText(", 0");
const DIRECTION_FIELDS = byDirection((direction) => new LineText(`, ${DIRECTIONS.indexOf(direction)}, `));

type LogType = "bw" | "iops" | "lat" | "clat" | "slat";

/** What ended in the current window, in one direction. */
class Window {
  requests = 0;
  bytes = 0;
  latency = 0;
  longest = 0;
}

/** The files that a copy of a job asks for, under fio's names. */
export function logPathsOf(job: Job, copy: number): Map<LogType, string> {
  const { bandwidthLog, iopsLog, latencyLog, logTag = "", copiesBefore = 0 } = job;
  const ending = job.sharesLogs ? "log" : `${copiesBefore + copy + 1}.log`;
  const starts = { bw: bandwidthLog, iops: iopsLog, lat: latencyLog, clat: latencyLog, slat: latencyLog };
  const paths = new Map<LogType, string>();
  for (const [type, start] of Object.entries(starts)) {
    if (start === undefined) continue;
    paths.set(type as LogType, `${start || job.name}${logTag}_${type}.${ending}`);
  }
  return paths;
}

/** fio's logs of bandwidth, IOPS and latency: `MILLISECONDS, VALUE, DIRECTION, BLOCK SIZE, PRIORITY`. */
export class LogFiles {
  readonly #job: Job;
  readonly #files = new Map<string, LineWriter>();
  readonly #bandwidth: LineWriter | undefined;
  readonly #iops: LineWriter | undefined;
  /** Submission is not timed apart, so as with fio's synchronous engines its log stays empty. */
  readonly #latencies: readonly LineWriter[];
  readonly #windowMs: number | undefined;
  readonly #epochMs: number;
  /** The current window of each direction that has had a request. */
  readonly #windows = new Map<Direction, Window>();
  #windowStart = 0;

  constructor(job: Job, copy: number) {
    this.#job = job;
    const writers = new Map([...logPathsOf(job, copy)].map(([type, path]) => [type, this.#open(path)]));
    this.#bandwidth = writers.get("bw");
    this.#iops = writers.get("iops");
    this.#latencies = [writers.get("lat"), writers.get("clat")].filter((writer) => writer !== undefined);
    this.#windowMs = job.logWindowMs;
    this.#epochMs = job.logsUnixTime ? Date.now() : 0;
  }

  /** `atMs` is when the request ended, from the start of the run. */
  add(direction: Direction, atMs: number, latency: number, bytes: number): void {
    if (this.#windowMs === undefined) {
      this.#line(this.#bandwidth, atMs, (bytes / 1024) * (1e9 / Math.max(1, latency)), direction, bytes);
      this.#line(this.#iops, atMs, 1, direction, bytes);
      for (const log of this.#latencies) this.#line(log, atMs, latency, direction, bytes);
      return;
    }
    this.#endWindowsBefore(atMs, this.#windowMs);
    let window = this.#windows.get(direction);
    if (window === undefined) {
      window = new Window();
      this.#windows.set(direction, window);
    }
    window.requests++;
    window.bytes += bytes;
    window.latency += latency;
    window.longest = Math.max(window.longest, latency);
  }

  finish(atMs: number): void {
    if (this.#windowMs !== undefined) {
      this.#endWindowsBefore(atMs, this.#windowMs);
      // A rate over a sliver of a window would be mostly noise.
      this.#endWindow(atMs, this.#windowStart === 0 || atMs - this.#windowStart >= this.#windowMs / 2);
    }
    this.#close();
  }

  #open(path: string): LineWriter {
    try {
      // As in fio, a shared log is only ever added to.
      const writer = new LineWriter(openSync(path, this.#job.sharesLogs ? "a" : "w"));
      this.#files.set(path, writer);
      return writer;
    } catch (error) {
      this.#close();
      throw openFailure(path, "write", error);
    }
  }

  #close(): void {
    let failure: unknown;
    for (const [path, writer] of this.#files) {
      try {
        writer.close();
      } catch (error) {
        failure ??= openFailure(path, "write", error);
      }
    }
    if (failure) throw failure;
  }

  #endWindowsBefore(atMs: number, windowMs: number): void {
    while (this.#windowStart + windowMs <= atMs) this.#endWindow(this.#windowStart + windowMs, true);
  }

  /** A window in which the disk stalled has rates of 0, and no latency. */
  #endWindow(endMs: number, hasRates: boolean): void {
    const seconds = (endMs - this.#windowStart) / 1000;
    for (const [direction, { requests, bytes, latency, longest }] of this.#windows) {
      if (hasRates) {
        this.#line(this.#bandwidth, endMs, bytes / 1024 / seconds, direction, 0);
        this.#line(this.#iops, endMs, requests / seconds, direction, 0);
      }
      if (requests === 0) continue;
      const value = this.#job.logsMaximum ? longest : latency / requests;
      for (const log of this.#latencies) this.#line(log, endMs, value, direction, 0);
      this.#windows.set(direction, new Window());
    }
    this.#windowStart = endMs;
  }

  #line(log: LineWriter | undefined, atMs: number, value: number, direction: Direction, bytes: number): void {
    if (log === undefined) return;
    log.number(this.#epochMs + atMs).text(COMMA);
    log.number(Math.round(value)).text(DIRECTION_FIELDS[direction]);
    log.number(bytes).text(NO_PRIORITY).endLine();
  }
}
