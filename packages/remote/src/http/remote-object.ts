import type { IncomingMessage } from "node:http";
import type { MonotonicClock } from "@guestio/clock";
import { codeOf, messageOf } from "@guestio/errors";
import { NO_RANGES } from "./download.ts";
import { Refusal, Transport, type TransportOptions } from "./transport.ts";

export interface RemoteOptions extends TransportOptions {
  readonly retries: number;
  readonly clock: MonotonicClock;
}

/** What tells one version of an object from another. */
interface Identity {
  readonly size: number;
  readonly ETag: string | undefined;
  readonly "Last-Modified": string | undefined;
}

/** Not one byte, as BusyBox takes the range 0-0 for the whole object. */
const PROBE_LENGTH = 512;
const FIRST_PAUSE = 100;
const LONGEST_PAUSE = 30_000;
const PASSING_STATUSES = [408, 425, 429, 500, 502, 503, 504];
/** What a signed link answers once it has expired. */
const EXPIRED_STATUSES = [400, 401, 403, 404, 410];
const LASTING_CODES = /CERT|^UNABLE_TO_|^ERR_(TLS|SSL)_|^EPROTO$|^ENOTFOUND$|^HPE_/;

class Unavailable extends Error {
  /** How long the server asked us to wait, in milliseconds. */
  readonly retryAfter: number;

  constructor(response: IncomingMessage) {
    super(statusOf(response));
    this.retryAfter = Number(response.headers["retry-after"]) * 1000 || 0;
  }
}

const statusOf = ({ statusCode, statusMessage }: IncomingMessage) =>
  `the server answered ${statusCode} ${statusMessage?.replace(/[^ -~]/g, "").slice(0, 80)}`.trim();

/** Which bytes a response carries, and of how many. */
function rangeOf(response: IncomingMessage): { start: number; end: number; size: number } {
  const { statusCode = 0, headers } = response;
  const range = headers["content-range"] ?? "";
  if (PASSING_STATUSES.includes(statusCode)) throw new Unavailable(response);
  if (statusCode === 200 && headers["content-length"] === "0") return { start: 0, end: 0, size: 0 };
  if (statusCode === 200) {
    const refusal = new Refusal("the server ignores range requests, so download the image instead");
    throw Object.assign(refusal, { code: NO_RANGES });
  }
  if (statusCode === 412) throw new Refusal("the object has changed since it was opened: it has another ETag");
  const unsatisfied = statusCode === 416 && /^bytes \*\/(\d{1,15})$/i.exec(range);
  if (unsatisfied) return { start: 0, end: 0, size: Number(unsatisfied[1]) };
  if (statusCode !== 206) throw new Refusal(statusOf(response));
  const encoding = headers["content-encoding"] ?? "identity";
  if (encoding !== "identity") throw new Refusal(`the server sends ranges encoded as ${JSON.stringify(encoding)}`);
  const match = /^bytes (\d{1,15})-(\d{1,15})\/(\d{1,15})$/i.exec(range);
  if (!match) throw new Refusal(`the server's Content-Range, ${JSON.stringify(range)}, gives no range and size`);
  return { start: Number(match[1]), end: Number(match[2]) + 1, size: Number(match[3]) };
}

async function readBody(response: IncomingMessage, into: Uint8Array): Promise<void> {
  let received = 0;
  for await (const chunk of response as AsyncIterable<Uint8Array>) {
    if (received + chunk.length > into.length) throw new Refusal("the server sent more bytes than its range has");
    into.set(chunk, received);
    received += chunk.length;
  }
  if (received < into.length) throw new Error(`the response ended after ${received} of ${into.length} bytes`);
}

/** An object on a web server, read by ranges. Every byte that it gives is from the version that it first saw. */
export class RemoteObject {
  readonly #url: URL;
  readonly #options: RemoteOptions;
  readonly #transport: Transport;
  /** Where the redirects ended. Asking there saves a round trip, and keeps to one mirror. */
  #location: URL;
  #identity: Identity | undefined;

  constructor(url: URL, options: RemoteOptions) {
    this.#url = url;
    this.#location = url;
    this.#options = options;
    this.#transport = new Transport(url, options);
  }

  /** Reads the start. HEAD would not show that ranges work, and a link that is signed for GET refuses it. */
  async measure(): Promise<number> {
    await this.#retrying(() => this.#readSome(0, new Uint8Array(PROBE_LENGTH)));
    return (this.#identity as Identity).size;
  }

  get version(): string | undefined {
    const { size, ETag, "Last-Modified": date } = this.#identity as Identity;
    return (ETag ?? date) === undefined ? undefined : `${size} ${ETag ?? date}`;
  }

  async read(offset: number, length: number): Promise<Uint8Array> {
    const bytes = new Uint8Array(length);
    for (let done = 0; done < length; ) {
      done += await this.#retrying(() => this.#readSome(offset + done, bytes.subarray(done)));
    }
    return bytes;
  }

  close(): void {
    this.#transport.close();
  }

  async #retrying(attempt: () => Promise<number>): Promise<number> {
    const { retries, clock } = this.#options;
    for (let failures = 0; ; failures++) {
      try {
        return await attempt();
      } catch (error) {
        if (error instanceof Refusal || LASTING_CODES.test(codeOf(error) ?? "") || retries === 0) throw error;
        if (failures === retries) {
          throw new Error(`${messageOf(error) || codeOf(error)} (tried ${retries + 1} times)`, { cause: error });
        }
        const asked = error instanceof Unavailable ? error.retryAfter : 0;
        await clock.sleep(Math.min(Math.max(FIRST_PAUSE * 2 ** failures, asked), LONGEST_PAUSE));
      }
    }
  }

  /** A server may send less than it was asked for. This gives the count, which is 0 only for an empty object. */
  async #readSome(offset: number, into: Uint8Array): Promise<number> {
    const response = await this.#request(offset, into.length);
    try {
      const { start, end, size } = rangeOf(response);
      this.#checkIdentity({ size, ETag: response.headers.etag, "Last-Modified": response.headers["last-modified"] });
      if (size === 0) return 0;
      if (start !== offset || end <= start || end > offset + into.length) {
        throw new Refusal(`the server sent bytes ${start} to ${end - 1} for ${offset} to ${offset + into.length - 1}`);
      }
      await readBody(response, into.subarray(0, end - start));
      return end - start;
    } finally {
      if (!response.readableEnded) response.destroy();
    }
  }

  async #request(offset: number, length: number): Promise<IncomingMessage> {
    const headers: Record<string, string> = {
      range: `bytes=${offset}-${offset + length - 1}`,
      "accept-encoding": "identity",
    };
    const tag = this.#identity?.ETag;
    if (tag?.startsWith('"')) headers["if-match"] = tag; // A weak tag never matches.
    const asked = this.#location;
    let answer = await this.#transport.get(asked, headers);
    if (asked !== this.#url && EXPIRED_STATUSES.includes(answer.response.statusCode ?? 0)) {
      answer.response.destroy();
      answer = await this.#transport.get(this.#url, headers);
    }
    if (answer.response.statusCode === 206) this.#location = answer.url;
    return answer.response;
  }

  #checkIdentity(seen: Identity): void {
    const first = this.#identity ?? seen;
    this.#identity = first;
    // The servers behind one name often agree on an object's tag and not on its date.
    for (const mark of ["size", first.ETag && seen.ETag ? "ETag" : "Last-Modified"] as const) {
      if (first[mark] === undefined || seen[mark] === undefined || first[mark] === seen[mark]) continue;
      const [was, is] = [first[mark], seen[mark]].map((value) => String(value).replace(/[^ -~]/g, ""));
      throw new Refusal(`the object has changed since it was opened: its ${mark} was ${was} and is ${is}`);
    }
  }
}
