import { setMaxListeners } from "node:events";
import { DiskError, type DiskErrorCode, roundUp, toDiskError } from "@guestio/disk";
import { shellWord } from "@guestio/errors";
import { reasonOf, shown } from "../http/failures.ts";
import type { S3Client } from "./client.ts";
import { Multipart } from "./multipart.ts";

export interface UploadOptions {
  /** Replace an object of that name. */
  readonly replace: boolean;
  /** About the most bytes that the object will have, if that is known. */
  readonly expectedLength: number | undefined;
}

const MIB = 2 ** 20;
const MAX_PARTS = 10_000;
/** These first parts stay small whatever is expected, as the image of a huge disk is often mostly holes. */
const EARLY_PARTS = 2000;
const MAX_PARTS_IN_FLIGHT = 4;
const MAX_BYTES_IN_FLIGHT = 128 * MIB;

/** Up to 500 GiB all parts have one size, which some stores demand. */
export function partLengthOf(number: number, expectedLength: number | undefined): number {
  const isEarly = number <= EARLY_PARTS;
  if (expectedLength === undefined) return (isEarly ? 16 : 128) * MIB;
  const even = roundUp(Math.ceil(expectedLength / (MAX_PARTS - EARLY_PARTS)), MIB);
  return Math.min(Math.max(even, 8 * MIB), (isEarly ? 64 : 1024) * MIB);
}

/**
 * A new object that is written from front to back, and appears only when it is complete. Its first part is sent last,
 * so a header can be filled in at the end. Calls follow each other, but `abort` may come at any time.
 */
export class Upload {
  readonly name: string;
  /** How many bytes have been appended. */
  length = 0;
  readonly #client: S3Client;
  readonly #expectedLength: number | undefined;
  /** Its reason is the first failure. */
  readonly #stop = new AbortController();
  readonly #multipart: Multipart;
  /** The calls that run. None of these rejects. */
  readonly #running = new Set<Promise<void>>();
  readonly #first: Uint8Array;
  #spares: Uint8Array[] = [];
  #part: { readonly number: number; readonly bytes: Uint8Array; filled: number };
  #isComplete = false;
  #aborting: Promise<void> | undefined;

  constructor(client: S3Client, { replace, expectedLength }: UploadOptions) {
    this.name = client.address.name;
    this.#client = client;
    this.#expectedLength = expectedLength;
    this.#multipart = new Multipart(client, replace, this.#stop.signal);
    this.#first = new Uint8Array(partLengthOf(1, expectedLength));
    this.#part = { number: 1, bytes: this.#first, filled: 0 };
    setMaxListeners(0, this.#stop.signal);
  }

  /** Those bytes at the object's start that can still be changed. */
  get head(): Uint8Array {
    return this.#first.subarray(0, this.length);
  }

  async start(): Promise<void> {
    await this.#run(() => this.#multipart.create(), "DISK_OPEN_FAILED");
    this.#stop.signal.throwIfAborted();
  }

  /** Has `fill` put the next `length` bytes in place, piece by piece. `done` counts those before the piece. */
  async append(length: number, fill: (piece: Uint8Array, done: number) => void): Promise<void> {
    this.#stop.signal.throwIfAborted();
    for (let done = 0; done < length; ) {
      if (this.#part.filled === this.#part.bytes.length) await this.#nextPart();
      const { bytes, filled } = this.#part;
      const piece = bytes.subarray(filled, filled + length - done);
      fill(piece, done);
      this.#part.filled += piece.length;
      this.length += piece.length;
      done += piece.length;
    }
  }

  async complete(): Promise<void> {
    this.#sendPart();
    void this.#run(() => this.#multipart.putPart(1, this.head));
    await Promise.all(this.#running);
    await this.#run(async () => {
      await this.#multipart.complete();
      this.#isComplete = true;
    });
    if (!this.#isComplete) throw this.#stop.signal.reason;
    this.#client.close();
  }

  /** Removes all that was sent, unless the object is complete. It fails only if the store keeps the parts. */
  abort(): Promise<void> {
    this.#aborting ??= this.#abort().finally(() => this.#client.close());
    return this.#aborting;
  }

  async #abort(): Promise<void> {
    this.#stop.abort(new DiskError("DISK_CLOSED", `${this.name}: the upload was given up`));
    await Promise.all(this.#running);
    if (this.#isComplete) return;
    await this.#multipart.abort().catch((cause) => {
      const { bucket, key } = this.#client.address;
      const id = shellWord(shown(String(this.#multipart.id), 1024));
      const remedy = `aws s3api abort-multipart-upload --bucket ${bucket} --key ${shellWord(key)} --upload-id ${id}`;
      const problem = `the unfinished upload stays (${reasonOf(cause)})`;
      throw new DiskError("DISK_IO", `${problem}; remove it with: ${remedy}`, { cause });
    });
  }

  /** Starts a call, unless there has been a failure. Its own failure stops all others. */
  #run(call: () => Promise<void>, code: DiskErrorCode = "DISK_IO"): Promise<void> | undefined {
    if (this.#stop.signal.aborted) return undefined;
    const running: Promise<void> = call()
      .catch((error) => this.#stop.abort(toDiskError(error, `${this.name}: cannot write it`, code)))
      .finally(() => this.#running.delete(running));
    this.#running.add(running);
    return running;
  }

  #sendPart(): void {
    const { number, bytes, filled } = this.#part;
    if (number === 1) return;
    void this.#run(async () => {
      await this.#multipart.putPart(number, bytes.subarray(0, filled));
      this.#spares.push(bytes);
    });
  }

  async #nextPart(): Promise<void> {
    const number = this.#part.number + 1;
    if (number > MAX_PARTS) {
      throw new DiskError("DISK_NO_SPACE", `${this.name}: its ${MAX_PARTS} parts are full after ${this.length} bytes`);
    }
    const length = partLengthOf(number, this.#expectedLength);
    const width = Math.min(MAX_PARTS_IN_FLIGHT, Math.ceil(MAX_BYTES_IN_FLIGHT / length));
    while (this.#running.size >= width) await Promise.race(this.#running);
    this.#stop.signal.throwIfAborted();
    this.#sendPart();
    this.#spares = this.#spares.filter((spare) => spare.length === length);
    this.#part = { number, bytes: this.#spares.pop() ?? new Uint8Array(length), filled: 0 };
  }
}
