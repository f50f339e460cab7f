import { performance } from "node:perf_hooks";
import {
  backendOver,
  batchTime,
  type Completion,
  Disk,
  type DiskRequest,
  dirtyBitmapsOf,
  forward,
} from "@guestio/disk";

/** Told of each request that has ended, with the bytes that it moved. */
export type Observer = (kind: DiskRequest["kind"], bytes: number, nanoseconds: number, failed: boolean) => void;

const DONE = Promise.resolve();

/** Reading the clock is a good part of the cost of timing, so requests that arrive in one go share a reading. */
class BatchClock {
  #hasReading = false;
  #readingMs = Number.NaN;
  readonly #forget = () => {
    this.#hasReading = false;
  };

  atStart(): number {
    if (!this.#hasReading) {
      this.#hasReading = true;
      this.#readingMs = performance.now();
      void DONE.then(this.#forget);
    }
    return this.#readingMs;
  }

  /** It is never before a start. The next request starts from here, and so is not charged for one that ran inline. */
  atEnd(): number {
    this.#readingMs = Math.max(this.#readingMs, batchTime());
    return this.#readingMs;
  }
}

/** Times one request after another. There are as many of these as there have been requests in flight at once. */
class Timer implements Completion {
  nextIdle: Timer | undefined = undefined;
  readonly #meter: Meter;
  #kind: DiskRequest["kind"] = "read";
  #bytes = 0;
  #startMs = Number.NaN;
  #caller: Completion | undefined = undefined;

  constructor(meter: Meter) {
    this.#meter = meter;
  }

  begin(request: DiskRequest, caller: Completion): void {
    this.#kind = request.kind;
    this.#bytes = request.kind === "read" || request.kind === "write" ? request.buffers.length : 0;
    this.#caller = caller;
    this.#startMs = this.#meter.clock.atStart();
  }

  resolve(): void {
    this.#end(false).resolve();
  }

  reject(error: unknown): void {
    this.#end(true).reject(error);
  }

  #end(failed: boolean): Completion {
    const meter = this.#meter;
    const caller = this.#caller as Completion;
    const nanoseconds = Math.round((meter.clock.atEnd() - this.#startMs) * 1e6);
    meter.observe(this.#kind, failed ? 0 : this.#bytes, nanoseconds, failed);
    this.#caller = undefined;
    this.nextIdle = meter.idle;
    meter.idle = this;
    return caller;
  }
}

interface Meter {
  readonly observe: Observer;
  readonly clock: BatchClock;
  idle: Timer | undefined;
}

function both(first: Observer, second: Observer): Observer {
  return (kind, bytes, nanoseconds, failed) => {
    first(kind, bytes, nanoseconds, failed);
    second(kind, bytes, nanoseconds, failed);
  };
}

/** A layer that times every request for one or more observers. */
export function metered(inner: Disk, observers: readonly Observer[]): Disk {
  const meter: Meter = { observe: observers.reduce(both), clock: new BatchClock(), idle: undefined };
  function start(request: DiskRequest, completion: Completion): void {
    const timer = meter.idle ?? new Timer(meter);
    meter.idle = timer.nextIdle;
    timer.begin(request, completion);
    forward(inner, request, timer);
  }
  return new Disk(backendOver(inner, { start, dirtyBitmaps: () => dirtyBitmapsOf(inner) }));
}
