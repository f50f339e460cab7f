// The calls of one multipart upload, each with its tries.
import { createHash, randomUUID } from "node:crypto";
import { yieldIfDue } from "@guestio/disk";
import { Refusal, type RetryOptions, retrying, Unavailable } from "../http/failures.ts";
import type { Headers } from "../http/transport.ts";
import { type Call, type S3Client, StoreRefusal } from "./client.ts";
import { elementsOf, escaped, textOf } from "./xml.ts";

/** Marks the object as this upload's, so that it can be recognised if the answer to the last call is lost. */
const MARK = "x-amz-meta-guestio-upload";
const NAMESPACE = "http://s3.amazonaws.com/doc/2006-03-01/";
const HASHED_AT_ONCE = 2 ** 18;
/** HTTP dates are in whole seconds. */
const DATE_SLACK_MS = 2000;

const hasStatus = (error: unknown, status: number) => error instanceof StoreRefusal && error.status === status;
const alreadyThere = () => new Refusal("it exists; image convert --force would replace it");

async function digestOf(bytes: Uint8Array): Promise<Headers> {
  const hash = createHash("md5");
  for (let start = 0; start < bytes.length; start += HASHED_AT_ONCE) {
    hash.update(bytes.subarray(start, start + HASHED_AT_ONCE));
    await yieldIfDue(); // A guest may be served from this thread.
  }
  return { "content-md5": hash.digest("base64") };
}

export class Multipart {
  id: string | undefined;
  readonly #client: S3Client;
  readonly #replaces: boolean;
  readonly #signal: AbortSignal;
  readonly #mark = randomUUID();
  readonly #tags: string[] = [];

  /** `signal` cancels parts. Other calls are only not tried again, as their answers say what there is to remove. */
  constructor(client: S3Client, replaces: boolean, signal: AbortSignal) {
    this.#client = client;
    this.#replaces = replaces;
    this.#signal = signal;
  }

  async create(): Promise<void> {
    await this.#checkName();
    const headers = { [MARK]: this.#mark, "content-type": "application/octet-stream" };
    const startedMs = performance.now();
    let isInDoubt = false;
    const attempt = async () => {
      try {
        const { document } = await this.#client.call({ method: "POST", query: { uploads: "" }, headers });
        this.id = textOf(document, "UploadId");
      } catch (error) {
        isInDoubt ||= !(error instanceof Refusal);
        throw error;
      }
      if (!this.id) throw new Refusal("the answer has no UploadId, so the endpoint may be no S3 store");
    };
    try {
      await retrying(this.#client.settings, attempt, this.#signal);
    } finally {
      // This needs the right to list, and a store that answers. Without those, what is left holds no data.
      if (isInDoubt) await this.#removeStrays(startedMs).catch(() => {});
    }
  }

  /** Parts count from 1, and may be sent in any order. */
  async putPart(number: number, body: Uint8Array): Promise<void> {
    const query = { partNumber: String(number), uploadId: String(this.id) };
    const call = { method: "PUT", query, headers: await digestOf(body), body, signal: this.#signal };
    const { etag } = (await this.#call(call, this.#client.patience)).headers;
    if (!etag) throw new Refusal(`the store gave part ${number} no ETag`);
    this.#tags[number - 1] = etag;
  }

  async complete(): Promise<void> {
    const parts = this.#tags.map(
      (tag, index) => `<Part><PartNumber>${index + 1}</PartNumber><ETag>${escaped(tag)}</ETag></Part>`,
    );
    const body = Buffer.from(
      `<CompleteMultipartUpload xmlns="${NAMESPACE}">${parts.join("")}</CompleteMultipartUpload>`,
    );
    const own = { ...(await digestOf(body)), "content-type": "application/xml" };
    const query = { uploadId: String(this.id) };
    const send = async (headers: Headers) => {
      const { document } = await this.#client.call({ method: "POST", query, headers, body });
      if (!document.includes("<CompleteMultipartUploadResult")) throw new Unavailable("the store's answer ended early");
    };
    // The name may have been taken meanwhile. Some stores ignore this condition, and some refuse it.
    const sendIfFree = () =>
      send({ ...own, "if-none-match": "*" }).catch((error) =>
        hasStatus(error, 501) ? send(own) : Promise.reject(error),
      );
    await this.#checkName(this.#client.patience);
    try {
      await retrying(this.#client.patience, this.#replaces ? () => send(own) : sendIfFree, this.#signal);
    } catch (error) {
      if ((await this.#head().catch(() => undefined))?.[MARK] === this.#mark) return;
      throw hasStatus(error, 412) ? alreadyThere() : error;
    }
  }

  async abort(uploadId = this.id): Promise<void> {
    if (!uploadId) return;
    await this.#call({ method: "DELETE", query: { uploadId } }).catch((error) => {
      if (!hasStatus(error, 404)) throw error;
    });
  }

  #call(call: Call, tries: RetryOptions = this.#client.settings) {
    return retrying(tries, () => this.#client.call(call), call.signal);
  }

  async #checkName(tries?: RetryOptions): Promise<void> {
    if (!this.#replaces && (await this.#head(this.#signal, tries))) throw alreadyThere();
    this.#signal.throwIfAborted();
  }

  /** The object's headers, if it exists and we may know. Someone who may only write is refused. */
  async #head(signal?: AbortSignal, tries?: RetryOptions) {
    try {
      return (await this.#call({ method: "HEAD", signal }, tries)).headers;
    } catch (error) {
      if (error instanceof StoreRefusal) return undefined;
      throw error;
    }
  }

  /** A try whose answer was lost may have started an upload: one for our key, as young as ours, and without parts. */
  async #removeStrays(startedMs: number): Promise<void> {
    const { key } = this.#client.address;
    const listing = await this.#client.call({ method: "GET", onBucket: true, query: { uploads: "", prefix: key } });
    const since = Date.parse(listing.headers.date ?? "") - (performance.now() - startedMs) - DATE_SLACK_MS;
    for (const upload of elementsOf(listing.document, "Upload")) {
      const uploadId = textOf(upload, "UploadId");
      const isYoung = Date.parse(textOf(upload, "Initiated") ?? "") >= since;
      if (uploadId === undefined || uploadId === this.id || textOf(upload, "Key") !== key || !isYoung) continue;
      const { document } = await this.#client.call({ method: "GET", query: { uploadId, "max-parts": "1" } });
      if (elementsOf(document, "Part").length === 0) await this.abort(uploadId);
    }
  }
}
