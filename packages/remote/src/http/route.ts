import { createHash } from "node:crypto";
import type { IncomingMessage } from "node:http";
import { isLasting, Refusal, reasonOf, Silence, Unavailable } from "./failures.ts";
import { basicAuthentication, type Headers, Transport, type TransportOptions } from "./transport.ts";

/** Reads a response to its end, destroys it, or hands it on. If it throws, the response is destroyed. */
export type Take<Result> = (response: IncomingMessage) => Promise<Result>;

/** The way to one object: what finds it and proves who is asking. */
export interface Route {
  /** What tells the object from others that have the same name in messages. It holds no secret. */
  readonly qualifier: string;
  /** Makes one try. */
  ask<Result>(method: "GET" | "HEAD", headers: Headers, take: Take<Result>): Promise<Result>;
  close(): void;
}

const MAX_REDIRECTS = 10;
const REDIRECTS = [301, 302, 303, 307, 308];

export const isRedirect = ({ statusCode = 0 }: IncomingMessage): boolean => REDIRECTS.includes(statusCode);

export async function handTo<Result>(take: Take<Result>, response: IncomingMessage): Promise<Result> {
  try {
    return await take(response);
  } catch (error) {
    response.destroy();
    throw error;
  }
}

/** Where a redirect leads. It is done with the response. */
export function targetOf(from: URL, redirect: IncomingMessage): URL {
  redirect.destroy();
  // Some servers send UTF-8 as it is, and Node shows each byte of a header as one character.
  const location = redirect.headers.location?.replace(/[\x80-\xff]/g, (byte) => `%${byte.charCodeAt(0).toString(16)}`);
  if (location === undefined || !URL.canParse(location, from.href)) {
    throw new Refusal("a redirect leads to no valid URL");
  }
  const to = new URL(location, from.origin + from.pathname + from.search);
  if (to.protocol === "https:" || (to.protocol === "http:" && from.protocol === "http:")) return to;
  throw new Refusal(`a redirect from ${from.protocol} to ${to.protocol} is not followed`);
}

/** The next try starts at the first URL, which may then name a fresh link or a better mirror. */
function atTarget(error: unknown): never {
  throw isLasting(error) ? new Unavailable(`after a redirect, ${reasonOf(error)}`) : error;
}

/** Follows redirects from `start`, which `isTarget` if a redirect has led there. It tells where they ended. */
export async function following<Result>(
  start: { readonly url: URL; readonly isTarget: boolean },
  send: (url: URL) => Promise<IncomingMessage>,
  take: Take<Result>,
): Promise<{ result: Result; target: URL | undefined }> {
  let { url, isTarget } = start;
  const noting = <Value>(step: Promise<Value>) => (isTarget ? step.catch(atTarget) : step);
  for (let redirects = 0; redirects <= MAX_REDIRECTS; redirects++) {
    const response = await noting(send(url));
    if (!isRedirect(response)) {
      return { result: await noting(handTo(take, response)), target: isTarget ? url : undefined };
    }
    url = targetOf(url, response);
    isTarget = true;
  }
  throw new Refusal(`there is no end after ${MAX_REDIRECTS} redirects`);
}

/** The way to an object at an http or https URL. */
export class WebRoute implements Route {
  readonly qualifier: string;
  readonly #url: URL;
  readonly #credentials: Headers;
  readonly #transport: Transport;
  /** Where the redirects ended. Asking there saves a round trip, and keeps to one mirror. */
  #target: URL | undefined;

  constructor(url: URL, headers: Headers, options: TransportOptions) {
    this.qualifier = digestOfQuery(url);
    this.#url = url;
    this.#credentials = { ...basicAuthentication("authorization", url), ...headers };
    this.#transport = new Transport(options);
  }

  async ask<Result>(method: "GET" | "HEAD", ownHeaders: Headers, take: Take<Result>): Promise<Result> {
    const send = (url: URL) => {
      // The user's headers are often credentials, which are not for another server that a redirect names.
      const credentials = url.origin === this.#url.origin && this.#credentials;
      const headers = { ...basicAuthentication("authorization", url), ...credentials, ...ownHeaders };
      return this.#transport.send({ method, url, headers });
    };
    const known = this.#target;
    if (known) {
      try {
        return (await following({ url: known, isTarget: true }, send, take)).result;
      } catch (error) {
        if (this.#target === known) this.#target = undefined;
        // A link that has expired is no trouble, so it costs neither a pause nor a try.
        if (error instanceof Silence || (error instanceof Unavailable && error.retryAfterMs > 0)) throw error;
      }
    }
    const { result, target } = await following({ url: this.#url, isTarget: false }, send, take);
    if (method === "GET") this.#target = target;
    return result;
  }

  close(): void {
    this.#transport.close();
  }
}

/** What S3, Google, CloudFront and Azure put in a signed link. It differs from link to link for the same object. */
const SIGNING_PARAMETER =
  /^(x-amz-.*|x-goog-.*|AWSAccessKeyId|GoogleAccessId|Signature|Expires|Policy|Key-Pair-Id|sig|s[eptvr]|spr|sip|sk\w{1,3})$/i;

/** A query may choose the object, and may hold a secret. */
function digestOfQuery({ searchParams }: URL): string {
  const isSigned = [...searchParams.keys()].some((name) => /^(sig|(x-amz-|x-goog-)?signature)$/i.test(name));
  const choosing = [...searchParams].filter(([name]) => !(isSigned && SIGNING_PARAMETER.test(name)));
  return choosing.length === 0 ? "" : createHash("sha256").update(JSON.stringify(choosing)).digest("hex").slice(0, 16);
}
