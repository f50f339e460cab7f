import type { IncomingMessage } from "node:http";
import { failureOf, mayPass, Refusal, type RetryOptions, retrying } from "./failures.ts";
import { FetchQueue } from "./fetch-queue.ts";
import { Identity } from "./identity.ts";
import { type ContentRange, contentLengthOf, isEncoded, RangeIgnored, rangeOf, readRange } from "./ranges.ts";
import type { Route, Take } from "./route.ts";
import { MAX_BLOCK_SIZE, NO_RANGES, type Validator } from "./settings.ts";

export interface RemoteOptions extends RetryOptions {
  readonly connections: number;
  readonly validator?: Validator | undefined;
}

/** Not one byte, as BusyBox takes the range 0-0 for the whole object. */
const PROBE_LENGTH = 512;

/** An object on a server, read by ranges. Every byte that it gives is from the version that it first saw. */
export class RemoteObject {
  readonly #route: Route;
  readonly #options: RemoteOptions;
  readonly #queue: FetchQueue;
  #identity: Identity;

  constructor(route: Route, options: RemoteOptions) {
    this.#route = route;
    this.#options = options;
    this.#queue = new FetchQueue(options.connections);
    this.#identity = new Identity(options.validator);
  }

  get version(): string | undefined {
    const { version } = this.#identity;
    return version && `${version} ${this.#route.qualifier}`.trim();
  }

  /** Finds the object's size and version. */
  measure(): Promise<number> {
    let ignored = 0;
    return retrying(this.#options, () =>
      this.#probe().catch((error: unknown) => {
        if (!(error instanceof RangeIgnored && ++ignored > 1)) throw error;
        throw Object.assign(new Refusal(error.message), { code: NO_RANGES });
      }),
    );
  }

  async read(offset: number, length: number): Promise<Uint8Array> {
    const bytes = new Uint8Array(length);
    for (let done = 0; done < length; ) {
      const fetch = () => this.#readSome(offset + done, bytes.subarray(done));
      done += await retrying(this.#options, () => this.#queue.run(fetch));
    }
    return bytes;
  }

  /** Reads the start. HEAD would not show that ranges work, and a link that is signed for GET refuses it. */
  async #probe(): Promise<number> {
    this.#identity = new Identity(this.#options.validator);
    const least = await this.#ask("GET", `0-${PROBE_LENGTH - 1}`, async (response) => {
      const range = this.#rangeOf(response, PROBE_LENGTH);
      if (range.end === 0) response.destroy();
      else await this.#take(response, range, 0, new Uint8Array(PROBE_LENGTH));
      return range.end;
    });
    // RFC 9110, 14.4, lets a server leave the size out of a range.
    const takeSize = async (response: IncomingMessage) => {
      const size = this.#sizeIn(response);
      // Some servers answer every HEAD with a length of 0.
      if (size !== undefined && size >= least) this.#identity.check(response, size);
    };
    if (this.#identity.size === undefined) await this.#ask("HEAD", undefined, takeSize);
    if (this.#identity.size === undefined) await this.#ask("GET", "-1", takeSize);
    if (this.#identity.size === undefined) throw new Refusal("the server does not tell the object's size");
    return this.#identity.size;
  }

  /** The size by an answer to HEAD, or to a request for the last byte. */
  #sizeIn(response: IncomingMessage): number | undefined {
    response.destroy();
    if (mayPass(response)) throw failureOf(response);
    if (response.statusCode === 200 && !isEncoded(response)) return contentLengthOf(response);
    if (response.statusCode !== 206) return undefined;
    const { start, end, size } = rangeOf(response, 0, undefined);
    return size ?? (start > 0 && end - start === 1 ? end : undefined);
  }

  /** A server may send less than it was asked for. This gives the count, which is never 0. */
  #readSome(offset: number, into: Uint8Array): Promise<number> {
    const end = offset + into.length;
    return this.#ask("GET", `${offset}-${end - 1}`, async (response) =>
      this.#take(response, this.#rangeOf(response, end), offset, into),
    );
  }

  #ask<Result>(method: "GET" | "HEAD", range: string | undefined, take: Take<Result>): Promise<Result> {
    const headers = { "accept-encoding": "identity", ...this.#identity.conditions };
    return this.#route.ask(method, range === undefined ? headers : { ...headers, range: `bytes=${range}` }, take);
  }

  #rangeOf(response: IncomingMessage, askedEnd: number): ContentRange {
    this.#identity.checkConditions(response);
    const range = rangeOf(response, askedEnd, this.#identity.size);
    this.#identity.check(response, range.size);
    return range;
  }

  /** A cache may widen a range to its own blocks, so the answer need only hold the first byte that was asked for. */
  #take(response: IncomingMessage, range: ContentRange, offset: number, into: Uint8Array): Promise<number> {
    const { start, end } = range;
    if (start <= offset && offset < end && offset - start <= MAX_BLOCK_SIZE) {
      return readRange(response, range, offset, into);
    }
    const sent = end === 0 ? "no bytes" : `bytes ${start} to ${end - 1}`;
    throw new Refusal(`the server sent ${sent} for ${offset} to ${offset + into.length - 1}`);
  }
}
