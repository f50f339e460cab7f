import { MAX_TIMER_MS, type MonotonicClock, realClock } from "@guestio/clock";
import { checkFlags, Disk, toDiskError } from "@guestio/disk";
import { checkOptions, invalidArgument } from "@guestio/errors";
import type { Transport } from "../transport/transport.ts";
import { parseUri } from "../uri.ts";
import { NbdBackend } from "./backend.ts";
import { ClientConnection } from "./connection.ts";
import { type Dial, Link } from "./link.ts";

export interface NbdClientOptions {
  readonly readOnly?: boolean | undefined;
  /** Milliseconds that the server may take over the handshake or the oldest request. The default is a minute. */
  readonly timeout?: number | undefined;
  /** Milliseconds that a request waits for a server that has gone to come back. The default is 30 seconds. */
  readonly reconnect?: number | undefined;
  /** Flushes the export as it opens, to take over from a client that was killed. The default is false. */
  readonly flushFirst?: boolean | undefined;
}

const DEFAULT_TIMEOUT_MS = 60_000;
const DEFAULT_RECONNECT_MS = 30_000;

/** Opens the export at an NBD URI as a disk. */
export async function openNbd(uri: string, options: NbdClientOptions = {}): Promise<Disk> {
  checkOptions("openNbd", options, ["readOnly", "timeout", "reconnect", "flushFirst"]);
  checkFlags("openNbd", { flushFirst: options.flushFirst });
  const location = parseUri(uri);
  const timeout = options.timeout ?? location.timeout ?? DEFAULT_TIMEOUT_MS;
  const reconnect = options.reconnect ?? location.reconnect ?? DEFAULT_RECONNECT_MS;
  checkWait(`${uri}: the timeout`, timeout, 1);
  checkWait(`${uri}: the time to reconnect`, reconnect, 0);
  const secure = location.tls && (await import("../tls/client.ts")).clientTls(location.tls, location.address);
  const dial: Dial = (handshakeMs, copies) => ClientConnection.open(location, handshakeMs, timeout, copies, secure);
  const link = await Link.open(dial, { timeoutMs: timeout, reconnectMs: reconnect }, realClock).catch((thrown) => {
    throw toDiskError(thrown, uri, "DISK_OPEN_FAILED");
  });
  const backend = new NbdBackend(uri, link, options.readOnly ?? false);
  if (options.flushFirst) await backend.flushInherited();
  return new Disk(backend);
}

/** As `openNbd` with `flushFirst`, for the default export over simulated connections and in simulated time. */
export async function openNbdOver(
  connect: () => Promise<Transport>,
  clock: MonotonicClock,
  reconnectMs: number,
): Promise<Disk> {
  const dial: Dial = async (_, copies) => {
    const transport = await connect();
    return ClientConnection.over({ transport }, "", DEFAULT_TIMEOUT_MS, copies).catch((thrown) => {
      transport.close();
      throw thrown;
    });
  };
  const link = await Link.open(dial, { timeoutMs: DEFAULT_TIMEOUT_MS, reconnectMs }, clock).catch((thrown) => {
    throw toDiskError(thrown, "nbd", "DISK_OPEN_FAILED");
  });
  const backend = new NbdBackend("nbd", link, false);
  await backend.flushInherited();
  return new Disk(backend);
}

function checkWait(what: string, ms: number, least: number): void {
  if (typeof ms === "number" && ms >= least && ms <= MAX_TIMER_MS) return;
  throw invalidArgument(`${what} must be from ${least} to ${MAX_TIMER_MS} ms, not ${ms}`);
}
