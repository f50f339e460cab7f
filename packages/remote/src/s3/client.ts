import type { IncomingMessage } from "node:http";
import { isDeepStrictEqual } from "node:util";
import aws4 from "aws4";
import { mayPass, Refusal, type RetryOptions, shown, Unavailable } from "../http/failures.ts";
import { following, handTo, isRedirect, type Route, type Take, targetOf } from "../http/route.ts";
import { type FetchSettings, fetchSettingsOf } from "../http/settings.ts";
import { type Headers, Transport } from "../http/transport.ts";
import type { S3Address } from "./address.ts";
import { encode, isRegion, readConfig, type StoreConfig, urlOf } from "./config.ts";
import type { S3Options } from "./options.ts";
import { readDocument, textOf } from "./xml.ts";

export interface Call {
  readonly method: string;
  /** The call is for the object's bucket. */
  readonly onBucket?: boolean;
  readonly query?: Readonly<Record<string, string>>;
  readonly headers?: Headers;
  /** It needs a `content-md5` among the headers. */
  readonly body?: Uint8Array;
  readonly signal?: AbortSignal | undefined;
}

/** The store has said no, for good. */
export class StoreRefusal extends Refusal {
  readonly status: number;
  readonly code: string | undefined;

  constructor(message: string, status: number) {
    super(message);
    this.status = status;
    this.code = status === 507 ? "ENOSPC" : undefined;
  }
}

/** The codes that may pass although their status does not say so. `BadDigest` is damage on the way. */
const PASSING_CODES = ["RequestTimeout", "BadDigest", "InternalError", "SlowDown", "ServiceUnavailable"];
/** The pauses add up to 51 s, in which a store can restart. */
const UPLOAD_RETRIES = 9;
const NO_CREDENTIALS = "; no credentials were found in AWS_ACCESS_KEY_ID or in AWS's files";

/** The rest of an error document repeats the request, with its token. */
function failureIn(response: IncomingMessage, document: string, { credentials }: StoreConfig): Error {
  const { statusCode = 0, statusMessage = "" } = response;
  const code = textOf(document, "Code");
  let said = [code ?? statusMessage, textOf(document, "Message")?.replace(/\.$/, "")].filter(Boolean).join(": ");
  for (const secret of [credentials?.sessionToken, credentials?.secretAccessKey]) {
    if (secret) said = said.replaceAll(secret, "***").replaceAll(encode(secret), "***");
  }
  const hint = !credentials && (statusCode === 401 || statusCode === 403) ? NO_CREDENTIALS : "";
  const message = `the store answered ${statusCode} ${shown(said, 300)}${hint}`;
  if (mayPass(response) || PASSING_CODES.includes(code ?? "")) return new Unavailable(message, response);
  return new StoreRefusal(message, statusCode);
}

function signed({ bucket, key }: S3Address, call: Call, config: StoreConfig): { url: URL; headers: Headers } {
  const { method, query = {}, body } = call;
  const { region, credentials } = config;
  const url = urlOf(config, { bucket, key: call.onBucket ? "" : key });
  url.search = Object.entries(query)
    .map(([name, value]) => `${name}=${encode(value)}`)
    .join("&");
  // The signed Content-MD5 covers a body. Buckets with Object Lock demand that one, and a second hash would be waste.
  const ofBody = body && { "content-length": String(body.length), "x-amz-content-sha256": "UNSIGNED-PAYLOAD" };
  const headers = { ...call.headers, ...ofBody };
  if (!credentials) return { url, headers };
  // Proxies rewrite this header, which would void the signature.
  const extraHeadersToIgnore = { "accept-encoding": true };
  const path = url.pathname + url.search;
  const request = { service: "s3", region, method, host: url.host, path, headers, extraHeadersToIgnore };
  return { url, headers: aws4.sign(request, credentials).headers as Headers };
}

/** The bucket's region, if the store names one. */
function regionIn({ headers }: IncomingMessage, document: string): string | undefined {
  const region = String(headers["x-amz-bucket-region"] ?? textOf(document, "Region") ?? "");
  return isRegion(region) ? region : undefined;
}

/** Signs and sends the requests for one object in an S3 store. */
export class S3Client implements Route {
  readonly address: S3Address;
  readonly settings: FetchSettings;
  /** For calls whose failure would waste all that has been uploaded. */
  readonly patience: RetryOptions;
  readonly qualifier: string;
  readonly #options: S3Options;
  readonly #transport: Transport;
  #config: StoreConfig;

  private constructor(address: S3Address, options: S3Options, config: StoreConfig) {
    this.address = address;
    this.settings = fetchSettingsOf(address.name, { ...options, ca: config.ca, retries: config.retries });
    this.patience = { ...this.settings, retries: config.retries ?? UPLOAD_RETRIES };
    this.qualifier = config.endpoint?.href ?? "";
    this.#options = options;
    this.#transport = new Transport(this.settings);
    this.#config = config;
  }

  static async for(address: S3Address, options: S3Options): Promise<S3Client> {
    return new S3Client(address, options, await readConfig(options));
  }

  async ask<Result>(method: "GET" | "HEAD", headers: Headers, take: Take<Result>): Promise<Result> {
    const isForReader = (response: IncomingMessage, { region }: StoreConfig) =>
      isRedirect(response)
        ? response.headers.location !== undefined && (regionIn(response, "") ?? region) === region
        : response.statusCode === 412 || response.statusCode === 416;
    const { url, response } = await this.#exchange({ method, headers }, isForReader);
    if (!isRedirect(response)) return handTo(take, response);
    // A gateway redirects to a link that carries its own proof. Ours is never sent on.
    const send = (target: URL) => this.#transport.send({ method, url: target, headers });
    return (await following({ url: targetOf(url, response), isTarget: true }, send, take)).result;
  }

  /** Makes one try at a call whose answer is short. It follows no redirect. */
  async call(call: Call): Promise<{ headers: IncomingMessage["headers"]; document: string }> {
    const { response, config } = await this.#exchange(call, () => false);
    const document = await readDocument(response);
    // A call that takes long is answered 200 at once, and may fail afterwards.
    if (document.includes("<Error>")) throw failureIn(response, document, config);
    return { headers: response.headers, document };
  }

  close(): void {
    this.#transport.close();
  }

  /** Gives a response that is a success or `isWanted`, and throws for any other. */
  async #exchange(call: Call, isWanted: (response: IncomingMessage, config: StoreConfig) => boolean) {
    // One repeat may be for the region, and one for new keys.
    for (let repeats = 0; ; repeats++) {
      const config = this.#config;
      const { url, headers } = signed(this.address, call, config);
      const response = await this.#transport.send({ ...call, url, headers });
      if ((response.statusCode ?? 0) < 300 || isWanted(response, config)) return { url, response, config };
      const document = await readDocument(response);
      if (repeats < 2 && (await this.#learnFrom(response, document, config))) continue;
      throw failureIn(response, document, config);
    }
  }

  /** Takes up the bucket's real region, or keys that have been renewed. It tells whether `used` is now out of date. */
  async #learnFrom(response: IncomingMessage, document: string, used: StoreConfig): Promise<boolean> {
    const isDenied = response.statusCode === 400 || response.statusCode === 403;
    if (!isDenied && !isRedirect(response)) return false;
    // A file that is being rewritten may be unreadable for a moment. The store's answer is the error then.
    const fresh = isDenied ? await readConfig(this.#options).catch(() => undefined) : undefined;
    // Keys that are meant for another store are not sent to this one.
    const renewed = fresh?.endpoint?.href === used.endpoint?.href ? fresh?.credentials : undefined;
    const region = regionIn(response, document) ?? this.#config.region;
    const credentials = renewed ?? this.#config.credentials;
    this.#config = { ...this.#config, region, credentials };
    return region !== used.region || !isDeepStrictEqual(credentials, used.credentials);
  }
}
