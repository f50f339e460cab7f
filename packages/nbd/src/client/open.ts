import { Disk, toDiskError } from "@guestio/disk";
import { checkOptions, invalidArgument } from "@guestio/errors";
import { parseUri } from "../uri.ts";
import { NbdBackend } from "./backend.ts";
import { Link } from "./link.ts";

export interface NbdClientOptions {
  readonly readOnly?: boolean | undefined;
  /** Milliseconds that the server may take over the handshake or the oldest request. The default is a minute. */
  readonly timeout?: number | undefined;
  /** Milliseconds that a request waits for a server that has gone to come back. The default is 30 seconds. */
  readonly reconnect?: number | undefined;
}

const DEFAULT_TIMEOUT_MS = 60_000;
const DEFAULT_RECONNECT_MS = 30_000;
/** Node's timers take no more. */
const LONGEST_WAIT_MS = 2 ** 31 - 1;

/** Opens the export at an NBD URI as a disk. */
export async function openNbd(uri: string, options: NbdClientOptions = {}): Promise<Disk> {
  checkOptions("openNbd", options, ["readOnly", "timeout", "reconnect"]);
  const location = parseUri(uri);
  const timeout = options.timeout ?? location.timeout ?? DEFAULT_TIMEOUT_MS;
  const reconnect = options.reconnect ?? location.reconnect ?? DEFAULT_RECONNECT_MS;
  checkWait(`${uri}: the timeout`, timeout, 1);
  checkWait(`${uri}: the time to reconnect`, reconnect, 0);
  const link = await Link.open(location, { timeoutMs: timeout, reconnectMs: reconnect }).catch((thrown) => {
    throw toDiskError(thrown, uri, "DISK_OPEN_FAILED");
  });
  return new Disk(new NbdBackend(uri, link, options.readOnly ?? false));
}

function checkWait(what: string, ms: number, least: number): void {
  if (typeof ms === "number" && ms >= least && ms <= LONGEST_WAIT_MS) return;
  throw invalidArgument(`${what} must be from ${least} to ${LONGEST_WAIT_MS} ms, not ${ms}`);
}
