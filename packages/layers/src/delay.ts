import { type MonotonicClock, realClock } from "@guestio/clock";
import {
  backendOver,
  checkLayer,
  Disk,
  type DiskOperation,
  dirtyBitmapsOf,
  forward,
  type LayerOptions,
  OPERATIONS,
  seededRandom,
} from "@guestio/disk";
import { invalidArgument } from "@guestio/errors";
import { forwardAfter } from "./forward-after.ts";
import { checkLatency, drawLatency, type Latency } from "./latency.ts";

export interface DelayOptions extends LayerOptions, Readonly<Partial<Record<DiskOperation, Latency | undefined>>> {
  /** For each operation that has no latency of its own. */
  readonly all?: Latency | undefined;
  /** The default is 0. */
  readonly seed?: number | undefined;
  readonly clock?: MonotonicClock | undefined;
}

/** Holds each request for a time before it goes to `inner`. Requests wait side by side, not in a queue. */
export function delay(inner: Disk, options: DelayOptions): Disk {
  const keys = ["all", ...OPERATIONS] as const;
  checkLayer("delay", inner, options, [...keys, "seed", "clock"]);
  const given = keys.filter((key) => options[key] !== undefined);
  if (given.length === 0) throw invalidArgument(`delay: it needs a time for one of ${keys.join(", ")}`);
  for (const key of given) checkLatency(`delay of ${key}`, options[key] as Latency);
  const latencies = new Map<string, Latency>(OPERATIONS.map((kind) => [kind, options[kind] ?? options.all ?? 0]));
  const { clock = realClock, seed = 0 } = options;
  const random = seededRandom(seed);
  return new Disk(
    backendOver(inner, {
      keepOpen: options.keepOpen,
      dirtyBitmaps: () => dirtyBitmapsOf(inner),
      start(request, completion) {
        const time = drawLatency(latencies.get(request.kind) ?? 0, random);
        if (time === 0) forward(inner, request, completion);
        else forwardAfter(clock.sleep(time), inner, request, completion);
      },
    }),
  );
}
