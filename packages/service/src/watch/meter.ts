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

export interface PendingRequest {
  readonly kind: DiskRequest["kind"];
  /** As `performance.now()` has it. */
  readonly startMs: number;
}

export interface Metered {
  readonly disk: Disk;
  /** The requests in flight, the oldest first. */
  pending(): PendingRequest[];
}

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

  get pending(): PendingRequest | undefined {
    return this.#caller && { kind: this.#kind, startMs: this.#startMs };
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

/** A layer that times every request. One that starts while `alarm` is not set sets it. */
export function metered(
  inner: Disk,
  observers: readonly Observer[],
  alarm: { readonly isSet: boolean; set(): void },
): Metered {
  const observe = observers.length > 0 ? observers.reduce(both) : () => {};
  const meter: Meter = { observe, clock: new BatchClock(), idle: undefined };
  const timers: Timer[] = [];
  function newTimer(): Timer {
    const timer = new Timer(meter);
    timers.push(timer);
    return timer;
  }
  function start(request: DiskRequest, completion: Completion): void {
    const timer = meter.idle ?? newTimer();
    meter.idle = timer.nextIdle;
    timer.begin(request, completion);
    if (!alarm.isSet) alarm.set();
    forward(inner, request, timer);
  }
  return {
    disk: new Disk(backendOver(inner, { start, dirtyBitmaps: () => dirtyBitmapsOf(inner) })),
    pending: () => timers.flatMap((timer) => timer.pending ?? []).sort((one, other) => one.startMs - other.startMs),
  };
}
