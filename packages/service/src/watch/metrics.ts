import { once } from "node:events";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { GuestioError, messageOf } from "@guestio/errors";
import { takeSocket } from "../exports/activation.ts";
import type { TcpEndpoint } from "../exports/endpoint.ts";
import type { DiskStatus } from "../operations.ts";
import type { Observer } from "./meter.ts";

/** In seconds: from the page cache to a remote store in trouble. */
const BUCKETS = [1e-5, 2.5e-5, 5e-5, 1e-4, 2.5e-4, 5e-4, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1, 10, Infinity];
const MAX_SCRAPERS = 64;
const SCRAPE_TIMEOUT_MS = 10_000;

class Operation {
  readonly label: string;
  /** Each request is in one bucket here. They are summed for a scrape, which is far rarer than a request. */
  readonly #counts = new Float64Array(BUCKETS.length);
  requests = 0;
  errors = 0;
  bytes = 0;
  seconds = 0;

  constructor(diskLabels: readonly string[], name: string) {
    this.label = [...diskLabels, `op="${name}"`].join(",");
  }

  record(bytes: number, seconds: number, failed: boolean): void {
    this.requests++;
    this.bytes += bytes;
    this.seconds += seconds;
    if (failed) this.errors++;
    let bucket = 0;
    while (seconds > (BUCKETS[bucket] as number)) bucket++;
    (this.#counts[bucket] as number)++;
  }

  /** Each sample is what follows the metric's name. */
  histogram(): string[] {
    const { label } = this;
    let upToLimit = 0;
    return [
      ...BUCKETS.map((limit, bucket) => {
        upToLimit += this.#counts[bucket] as number;
        return `_bucket{${label},le="${limit === Infinity ? "+Inf" : limit}"} ${upToLimit}`;
      }),
      `_sum{${label}} ${this.seconds}`,
      `_count{${label}} ${this.requests}`,
    ];
  }
}

function metric(name: string, type: string, help: string, samples: readonly string[]): string {
  const lines = samples.map((sample) => `guestio_${name}${sample}\n`);
  return `# HELP guestio_${name} ${help}\n# TYPE guestio_${name} ${type}\n${lines.join("")}`;
}

/** The counts of one disk's requests. */
export class DiskMetrics {
  readonly labels: readonly string[];
  readonly operations: readonly Operation[];
  readonly observe: Observer;

  /** A disk's name needs no escapes. */
  constructor(name: string | undefined) {
    const labels = name === undefined ? [] : [`disk="${name}"`];
    const byKind = {
      read: new Operation(labels, "read"),
      write: new Operation(labels, "write"),
      flush: new Operation(labels, "flush"),
      discard: new Operation(labels, "discard"),
      writeZeroes: new Operation(labels, "write_zeroes"),
      extents: new Operation(labels, "extents"),
    };
    this.labels = labels;
    this.operations = Object.values(byKind);
    this.observe = (kind, bytes, nanoseconds, failed) => {
      if (kind !== "resize") byKind[kind].record(bytes, nanoseconds / 1e9, failed);
    };
  }
}

export interface Scraped {
  readonly metrics: DiskMetrics;
  readonly status: DiskStatus;
  readonly copies: number;
}

/** Prometheus's text format. */
function exposition(disks: readonly Scraped[]): string {
  const operations = disks.flatMap(({ metrics }) => metrics.operations);
  const each = (field: "requests" | "errors" | "bytes") => operations.map((op) => `{${op.label}} ${op[field]}`);
  const histograms = operations.flatMap((operation) => operation.histogram());
  const sample = (labels: readonly string[], value: number) => `${labels.length > 0 ? `{${labels}}` : ""} ${value}`;
  const perDisk = (value: (status: DiskStatus) => number) =>
    disks.map(({ metrics, status }) => sample(metrics.labels, value(status)));
  const clients = disks.flatMap(({ metrics, status }) =>
    status.exports.flatMap(({ kind, clients }) =>
      clients === undefined ? [] : sample([...metrics.labels, `export="${kind}"`], clients),
    ),
  );
  const copies = disks.map(({ metrics, copies }) => sample(metrics.labels, copies));
  const [bounced, sizes] = [perDisk((disk) => disk.counters.bytesBounced), perDisk((disk) => disk.size)];
  const [inFlight, ages] = [perDisk((disk) => disk.inFlight), perDisk((disk) => disk.oldestSeconds)];
  return [
    metric("requests_total", "counter", "Requests that ended, failed ones included.", each("requests")),
    metric("errors_total", "counter", "Requests that failed.", each("errors")),
    metric("bytes_total", "counter", "Bytes read or written.", each("bytes")),
    metric("request_duration_seconds", "histogram", "Time that the disk took over a request.", histograms),
    metric("bounced_bytes_total", "counter", "Bytes copied through a buffer.", bounced),
    metric("disk_size_bytes", "gauge", "Size of the disk.", sizes),
    metric("requests_in_flight", "gauge", "Requests that have not ended.", inFlight),
    metric("oldest_request_seconds", "gauge", "Age of the oldest request in flight, or 0.", ages),
    metric("clients", "gauge", "Clients that are connected.", clients),
    metric("copies_running", "gauge", "Snapshots, backups and moves that are under way.", copies),
  ].join("");
}

export async function serveMetrics(
  endpoint: TcpEndpoint,
  scrape: () => readonly Scraped[],
): Promise<{ url: string; close(): void }> {
  const server = createServer(({ url = "" }, response) => {
    if (url.split("?")[0] !== "/metrics") return void response.writeHead(404).end("The metrics are at /metrics\n");
    response.writeHead(200, { "content-type": "text/plain; version=0.0.4; charset=utf-8" });
    response.end(exposition(scrape()));
  });
  server.maxConnections = MAX_SCRAPERS;
  server.setTimeout(SCRAPE_TIMEOUT_MS);
  const fd = takeSocket(endpoint.port);
  await once(server.listen(fd === undefined ? endpoint : { fd }), "listening").catch((cause) => {
    throw new GuestioError("SOCKET_IN_USE", `cannot serve metrics: ${messageOf(cause)}`, { cause });
  });
  // A scrape that cannot be accepted is no reason to take the disk away.
  server.on("error", () => {});
  const { address, family, port } = server.address() as AddressInfo;
  return {
    url: `http://${family === "IPv6" ? `[${address}]` : address}:${port}/metrics`,
    close: () => server.close().closeAllConnections(),
  };
}
