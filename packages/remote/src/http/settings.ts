import { type MonotonicClock, realClock } from "@guestio/clock";
import { checkNumbers } from "@guestio/disk";
import { invalidArgument } from "@guestio/errors";

/** How an object is fetched, from a web server or an object store. */
export interface FetchOptions {
  /** Certificates in PEM form, to trust in place of Node's own. */
  readonly ca?: string | undefined;
  /** The least that is fetched, in bytes. The default is 256 KiB. */
  readonly blockSize?: number | undefined;
  /** In bytes. The default is 64 MiB. */
  readonly cacheSize?: number | undefined;
  /** The most connections to one server. The default is 8. */
  readonly connections?: number | undefined;
  /** How often a fetch is tried again after a failure that may pass. The default is 5. */
  readonly retries?: number | undefined;
  /** A fetch fails once the server is silent for this many milliseconds. The default is 30,000. */
  readonly timeout?: number | undefined;
  /** Times the pauses between tries. */
  readonly clock?: MonotonicClock | undefined;
}

export const FETCH_OPTIONS = ["ca", "blockSize", "cacheSize", "connections", "retries", "timeout", "clock"];

export const VALIDATORS = ["etag", "last-modified", "size"] as const;
export type Validator = (typeof VALIDATORS)[number];

/** The code of the error that a server without range requests causes. */
export const NO_RANGES = "HTTP_NO_RANGES";

export const SECTOR_SIZE = 512;
export const MAX_BLOCK_SIZE = 64 * 2 ** 20;

/** Fills in the defaults, and checks the result. */
export function fetchSettingsOf(owner: string, options: FetchOptions) {
  const { ca, blockSize = 256 * 1024, cacheSize = 64 * 2 ** 20 } = options;
  const { connections = 8, retries = 5, timeout = 30_000, clock = realClock } = options;
  checkNumbers(owner, "a whole number from 0 on", { cacheSize, retries });
  checkNumbers(owner, "a whole number from 1 on", { blockSize, connections, timeout });
  if (blockSize % SECTOR_SIZE !== 0 || blockSize > MAX_BLOCK_SIZE) {
    throw invalidArgument(`${owner}: blockSize must be a multiple of ${SECTOR_SIZE} up to 64 MiB, not ${blockSize}`);
  }
  return { ca, blockSize, cacheSize, connections, retries, timeout, clock };
}

export type FetchSettings = ReturnType<typeof fetchSettingsOf>;
