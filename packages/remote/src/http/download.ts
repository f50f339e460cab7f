import type { IncomingMessage } from "node:http";
import type { Readable } from "node:stream";
import { toDiskError } from "@guestio/disk";
import { failureOf, type RetryOptions, retrying } from "./failures.ts";
import { contentLengthOf } from "./ranges.ts";
import type { Route } from "./route.ts";

export interface Download {
  readonly body: Readable;
  readonly length: number | undefined;
}

/** Fetches an object from start to end, in one request, and then closes the route. An early end fails its reader. */
export async function download(name: string, route: Route, options: RetryOptions): Promise<Download> {
  async function take(response: IncomingMessage): Promise<Download> {
    if (response.statusCode !== 200) throw failureOf(response);
    response.once("close", () => route.close());
    return { body: response, length: contentLengthOf(response) };
  }
  try {
    return await retrying(options, () => route.ask("GET", { "accept-encoding": "identity" }, take));
  } catch (error) {
    route.close();
    throw toDiskError(error, name, "DISK_OPEN_FAILED");
  }
}
