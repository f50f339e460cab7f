import { once } from "node:events";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import type { Disk } from "@guestio/disk";
import { GuestioError, messageOf } from "@guestio/errors";
import type { TcpEndpoint } from "../exports/endpoint.ts";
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

  constructor(name: string) {
    this.label = `op="${name}"`;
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

/** Prometheus's text format. */
function exposition(disk: Disk, operations: readonly Operation[]): string {
  const each = (field: "requests" | "errors" | "bytes") => operations.map((op) => `{${op.label}} ${op[field]}`);
  const histograms = operations.flatMap((operation) => operation.histogram());
  return [
    metric("requests_total", "counter", "Requests that ended, failed ones included.", each("requests")),
    metric("errors_total", "counter", "Requests that failed.", each("errors")),
    metric("bytes_total", "counter", "Bytes read or written.", each("bytes")),
    metric("request_duration_seconds", "histogram", "Time that the disk took over a request.", histograms),
    metric("bounced_bytes_total", "counter", "Bytes copied through a buffer.", [` ${disk.counters.bytesBounced}`]),
    metric("disk_size_bytes", "gauge", "Size of the disk.", [` ${disk.size}`]),
  ].join("");
}

export async function serveMetrics(
  disk: Disk,
  endpoint: TcpEndpoint,
): Promise<{ url: string; observe: Observer; close(): void }> {
  const operations = {
    read: new Operation("read"),
    write: new Operation("write"),
    flush: new Operation("flush"),
    discard: new Operation("discard"),
    writeZeroes: new Operation("write_zeroes"),
    extents: new Operation("extents"),
  };
  const server = createServer(({ url = "" }, response) => {
    if (url.split("?")[0] !== "/metrics") return void response.writeHead(404).end("The metrics are at /metrics\n");
    response.writeHead(200, { "content-type": "text/plain; version=0.0.4; charset=utf-8" });
    response.end(exposition(disk, Object.values(operations)));
  });
  server.maxConnections = MAX_SCRAPERS;
  server.setTimeout(SCRAPE_TIMEOUT_MS);
  await once(server.listen(endpoint), "listening").catch((cause) => {
    throw new GuestioError("SOCKET_IN_USE", `cannot serve metrics: ${messageOf(cause)}`, { cause });
  });
  // A scrape that cannot be accepted is no reason to take the disk away.
  server.on("error", () => {});
  const { address, family, port } = server.address() as AddressInfo;
  return {
    url: `http://${family === "IPv6" ? `[${address}]` : address}:${port}/metrics`,
    observe(kind, bytes, nanoseconds, failed) {
      if (kind !== "resize") operations[kind].record(bytes, nanoseconds / 1e9, failed);
    },
    close: () => server.close().closeAllConnections(),
  };
}
