import { type MonotonicClock, realClock } from "@guestio/clock";
import { allParts, checkNumbers, Disk, type ReadRequest, toDiskError } from "@guestio/disk";
import { checkOptions, invalidArgument, messageOf } from "@guestio/errors";
import { BlockCache } from "./block-cache.ts";

export interface HttpOptions {
  /** Sent to the URL's own origin, and not to another that it redirects to. */
  readonly headers?: Readonly<Record<string, string>> | undefined;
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

export interface HttpDisk extends Disk {
  /** The object's exact length. `size` is this rounded up to whole sectors, with zeroes. */
  fileLength(): number;
}

const SECTOR_SIZE = 512;
const MAX_TRANSFER = 4 * 2 ** 20;
const MAX_BLOCK_SIZE = 64 * 2 ** 20;

function parseUrl(text: string | URL): URL {
  const url = URL.canParse(String(text)) ? new URL(text) : undefined;
  if (url?.protocol === "http:" || url?.protocol === "https:") return url;
  const withoutSecrets = String(text)
    .replace(/\/\/.*@/, "//")
    .replace(/\?.*/, "");
  throw invalidArgument(`"${withoutSecrets}" is not a valid http or https URL`);
}

async function settingsOf(options: HttpOptions) {
  const known = ["headers", "ca", "blockSize", "cacheSize", "connections", "retries", "timeout", "clock"];
  checkOptions("httpDisk", options, known);
  const { headers = {}, ca, blockSize = 256 * 1024, cacheSize = 64 * 2 ** 20 } = options;
  const { connections = 8, retries = 5, timeout = 30_000, clock = realClock } = options;
  checkNumbers("httpDisk", "a whole number from 0 on", { cacheSize, retries });
  checkNumbers("httpDisk", "a whole number from 1 on", { blockSize, connections, timeout });
  if (blockSize % SECTOR_SIZE !== 0 || blockSize > MAX_BLOCK_SIZE) {
    throw invalidArgument(`httpDisk: blockSize must be a multiple of ${SECTOR_SIZE} up to 64 MiB, not ${blockSize}`);
  }
  const { validateHeaderName, validateHeaderValue } = await import("node:http");
  try {
    for (const [name, value] of Object.entries(headers)) {
      validateHeaderName(name);
      validateHeaderValue(name, value);
    }
  } catch (error) {
    throw invalidArgument(`httpDisk: ${messageOf(error)}`);
  }
  return { headers, ca, blockSize, cacheSize, connections, retries, timeout, clock };
}

/** An object on a web server as a read-only disk. A read fails rather than mix two versions of the object. */
export async function httpDisk(address: string | URL, options: HttpOptions = {}): Promise<HttpDisk> {
  const url = parseUrl(address);
  const name = `${url.origin}${url.pathname}`; // Without a password, or a query that holds a signature.
  const { blockSize, cacheSize, ...remoteOptions } = await settingsOf(options);
  const { RemoteObject } = await import("./remote-object.ts"); // Most programs never need to load TLS.
  const remote = new RemoteObject(url, remoteOptions);
  const length = await remote.measure().catch((error) => {
    remote.close();
    throw toDiskError(error, name, "DISK_OPEN_FAILED");
  });
  const cache = new BlockCache(blockSize, Math.floor(cacheSize / blockSize), (first, count) =>
    remote.read(first * blockSize, Math.min(count * blockSize, length - first * blockSize)),
  );

  async function read({ offset, buffers }: ReadRequest): Promise<void> {
    const end = offset + buffers.length;
    const first = Math.floor(offset / blockSize);
    const copies = cache.get(first, Math.ceil(end / blockSize)).map(async (block, part) => {
      const blockStart = (first + part) * blockSize;
      const from = Math.max(offset, blockStart);
      buffers.writeAt(from - offset, (await block).subarray(from - blockStart, end - blockStart));
    });
    await allParts(copies);
    if (end > length) buffers.fillAt(length - offset, 0, end - length);
  }

  return new (class extends Disk implements HttpDisk {
    fileLength() {
      return length;
    }
  })({
    name,
    geometry: { size: Math.ceil(length / SECTOR_SIZE) * SECTOR_SIZE, sectorSize: SECTOR_SIZE, readOnly: true },
    maxTransfer: MAX_TRANSFER,
    engine: "http",
    origin: { url: name, version: remote.version },
    submit: (request) => (request.kind === "read" ? read(request) : undefined),
    close: () => remote.close(),
  });
}
