import { type MonotonicClock, realClock } from "@guestio/clock";
import {
  backendOver,
  type Completion,
  checkLayer,
  checkNumbers,
  checkOperations,
  Disk,
  type DiskOperation,
  type DiskRequest,
  dirtyBitmapsOf,
  forward,
  type LayerOptions,
  OPERATIONS,
} from "@guestio/disk";
import { invalidArgument } from "@guestio/errors";

export interface ThrottleOptions extends LayerOptions {
  readonly iops?: number | undefined;
  /** Counts the data of reads and writes. */
  readonly bytesPerSecond?: number | undefined;
  /** How many requests pass at once after a pause. The default is a tenth of `iops`. */
  readonly burstRequests?: number | undefined;
  /** How many bytes pass at once after a pause. The default is a tenth of `bytesPerSecond`. */
  readonly burstBytes?: number | undefined;
  /** The operations that share these limits. The default is all but flush. */
  readonly on?: readonly DiskOperation[] | undefined;
  readonly clock?: MonotonicClock | undefined;
}

export interface ThrottledDisk extends Disk {
  /** Ends the limits for good, and starts the requests that wait. */
  liftLimits(): void;
}

/** A token bucket, kept as the time when it will be full again. With an infinite rate it is always full. */
class Bucket {
  readonly #msPerToken: number;
  readonly #capacity: number;
  #fullAt = Number.NEGATIVE_INFINITY;

  /** The default capacity makes up for timers that fire late, which would otherwise keep a high rate out of reach. */
  constructor(perSecond: number | undefined, capacity = (perSecond ?? 0) / 10) {
    this.#msPerToken = perSecond === undefined ? 0 : 1000 / perSecond;
    this.#capacity = capacity;
  }

  /** More tokens than the bucket holds can be had when it is full, and leave it in debt. */
  timeWhenItHas(tokens: number): number {
    return this.#fullAt - Math.max(0, this.#capacity - tokens) * this.#msPerToken;
  }

  take(tokens: number, time: number): void {
    this.#fullAt = Math.max(this.#fullAt, time) + tokens * this.#msPerToken;
  }
}

/** Limits the requests and the bytes a second. First come, first served. */
export function throttle(inner: Disk, options: ThrottleOptions): ThrottledDisk {
  checkLayer("throttle", inner, options, ["iops", "bytesPerSecond", "burstRequests", "burstBytes", "on", "clock"]);
  const { iops, bytesPerSecond, burstRequests, burstBytes, clock = realClock } = options;
  const { on = OPERATIONS.filter((operation) => operation !== "flush") } = options;
  checkNumbers("throttle", "a number above 0", { iops, bytesPerSecond });
  checkNumbers("throttle", "a number from 0 on", { burstRequests, burstBytes });
  checkOperations("throttle", on, OPERATIONS);
  if (!iops && !bytesPerSecond) throw invalidArgument("throttle: it needs iops, bytesPerSecond or both");
  if (burstRequests !== undefined && !iops) throw invalidArgument("throttle: burstRequests needs iops");
  if (burstBytes !== undefined && !bytesPerSecond) throw invalidArgument("throttle: burstBytes needs bytesPerSecond");

  const limited = new Set<string>(on);
  const [requests, bytes] = [new Bucket(iops, burstRequests), new Bucket(bytesPerSecond, burstBytes)];
  let lastStart = Number.NEGATIVE_INFINITY;

  /** Charges for a request, and gives the milliseconds that it has to wait. */
  function admit(request: DiskRequest): number {
    const length = "buffers" in request ? request.buffers.length : 0;
    const now = clock.now();
    const start = Math.max(now, lastStart, requests.timeWhenItHas(1), bytes.timeWhenItHas(length));
    // Both are charged at the start, or requests that waited for one limit would break through the other together.
    requests.take(1, start);
    bytes.take(length, start);
    lastStart = start;
    return start - now;
  }

  const lifted = new AbortController();

  function liftLimits(): void {
    limited.clear();
    lifted.abort();
  }

  function forwardLater(wait: number, request: DiskRequest, completion: Completion): void {
    const pass = () => forward(inner, request, completion);
    clock.sleep(wait, lifted.signal).then(pass, (error) => (lifted.signal.aborted ? pass() : completion.reject(error)));
  }

  const disk = new Disk(
    backendOver(inner, {
      keepOpen: options.keepOpen,
      dirtyBitmaps: () => dirtyBitmapsOf(inner),
      start(request, completion) {
        const wait = limited.has(request.kind) ? admit(request) : 0;
        if (wait === 0) forward(inner, request, completion);
        else forwardLater(wait, request, completion);
      },
    }),
  );
  return Object.assign(disk, { liftLimits });
}
