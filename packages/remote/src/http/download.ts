import type { Readable } from "node:stream";
import { toDiskError } from "@guestio/disk";

const TIMEOUT_MS = 30_000;

/** The code of the error that a server without range requests causes. */
export const NO_RANGES = "HTTP_NO_RANGES";

/** Whether a disk at a URL could not be opened only because its server sends the whole object or nothing. */
export function lacksRanges(error: unknown): boolean {
  return (error as { cause?: { code?: unknown } } | undefined)?.cause?.code === NO_RANGES;
}

/** Fetches an object from start to end, in one request. A body that ends early fails its reader. */
export async function download(url: URL): Promise<{ body: Readable; length: number | undefined }> {
  const { Transport } = await import("./transport.ts"); // Most programs never need to load TLS.
  const transport = new Transport(url, { headers: {}, ca: undefined, connections: 1, timeout: TIMEOUT_MS });
  try {
    const { response } = await transport.get(url, { "accept-encoding": "identity" });
    if (response.statusCode !== 200) throw new Error(`the server answered with status ${response.statusCode}`);
    response.once("close", () => transport.close());
    const length = Number(response.headers["content-length"]);
    return { body: response, length: Number.isSafeInteger(length) ? length : undefined };
  } catch (error) {
    transport.close();
    throw toDiskError(error, `${url.origin}${url.pathname}`, "DISK_OPEN_FAILED");
  }
}
