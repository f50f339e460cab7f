import type { Disk } from "@guestio/disk";
import type { TcpEndpoint } from "../exports/endpoint.ts";
import { metered } from "./meter.ts";

export interface Watched {
  /** The disk to serve. Requests are timed only if somebody looks. */
  readonly disk: Disk;
  readonly metricsUrl: string | undefined;
  close(): void;
}

/** Starts what `--stats` and `--metrics` ask for. */
export async function watch(
  disk: Disk,
  asked: { readonly stats: boolean | undefined; readonly metrics: TcpEndpoint | undefined },
): Promise<Watched> {
  const metrics = asked.metrics && (await (await import("./metrics.ts")).serveMetrics(disk, asked.metrics));
  const stats = asked.stats ? (await import("./stats.ts")).printStats(console.log) : undefined;
  const watchers = [metrics, stats].filter((watcher) => watcher !== undefined);
  const observers = watchers.map((watcher) => watcher.observe);
  return {
    disk: watchers.length > 0 ? metered(disk, observers) : disk,
    metricsUrl: metrics?.url,
    close() {
      for (const watcher of watchers) watcher.close();
    },
  };
}
