import { addon, addonProblem, checked, systemError } from "./addon.ts";
import type { IoVector } from "./ring.ts";
import { type DescriptorWatch, watchDescriptor } from "./watch.ts";

interface AddonCalls {
  rbdLoad(): string;
  rbdGuardExit(): void;
  rbdBegin(): { readonly handle: number; readonly eventFd: number } | number;
  rbdEnd(handle: number): void;
  rbdCall(handle: number, name: string, ...twoTextsAndThreeNumbers: (string | number)[]): number;
  rbdAnswer(handle: number): string;
  rbdSubmit(handle: number, tag: number, kind: number, offset: number, length: number, table: Uint8Array): number;
  rbdReap(handle: number, table: Uint8Array): number;
}

/** The calls that block, with their arguments. A text has at most 4096 bytes. An answer that is a list has a line an item. */
export interface RbdCalls {
  /** An empty name of a cluster, a file, a namespace or a snapshot stands for the default. */
  createClient: [cluster: string, user: string];
  readConfiguration: [path: string];
  setOption: [name: string, value: string];
  getOption: [name: string];
  connect: [];
  openPool: [pool: string, namespace: string];
  createImage: [name: string, size: number, extraFeatures: number];
  removeImage: [name: string];
  renameImage: [from: string, to: string];
  openImage: [name: string, snapshot: string, readOnly: number];
  /** The size, the object size, the stripe count, the features, and the bytes that a parent can show. */
  describe: [];
  /** `NAME=VALUE` for each of librbd's settings, after the pool and the image have had their say. */
  listSettings: [];
  /** The ids of the image and of one of its snapshots. */
  identify: [snapshot: string];
  listWatchers: [];
  countSnapshots: [];
  getMetadata: [key: string];
  setMetadata: [key: string, value: string];
  removeMetadata: [key: string];
  getLockOwner: [];
  acquireLock: [];
  breakLock: [owner: string];
  resize: [size: number];
  createSnapshot: [name: string];
  /** `OFFSET LENGTH` for each run of data, in any order. */
  listExtents: [offset: number, length: number, wholeObjects: number];
  closeImage: [];
  disconnect: [];
}

export const RbdOperation = { read: 0, write: 1, flush: 2, discard: 3, writeZeroes: 4, writeZeroesAllocated: 5 };

export interface RbdRequest {
  /** Takes the byte count of a read, 0, or a negative errno. It must not throw. */
  completed(result: number): void;
}

export interface RbdListener {
  /** The event loop is about to report what has ended. */
  onWake(): void;
  /** The image's header has changed, as it does with its size. */
  onUpdate(): void;
}

const [CALL_TAG, UPDATE_TAG] = [-1, -2];
const REAP_BATCH = 256;
const ECANCELED = -125;
let isExitGuarded = false;

/** Why librbd cannot be used, or undefined if it can. The first call loads it. */
export function librbdProblem(): string | undefined {
  const withAddon = addonProblem();
  if (withAddon !== undefined) return withAddon;
  const cause = addon<AddonCalls>().rbdLoad();
  return cause === "" ? undefined : `install the package librbd1, of Ceph 16 or later (${cause})`;
}

/** One client of a Ceph cluster, with at most one image open. It keeps the process alive only while it has work. */
export class RbdConnection {
  readonly #calls = addon<AddonCalls>();
  readonly #submit = this.#calls.rbdSubmit;
  readonly #reap = this.#calls.rbdReap;
  readonly #watch: DescriptorWatch;
  #handle: number | undefined;
  listener: RbdListener | undefined;

  /** What librbd holds, by tag. This keeps the memory alive too. */
  readonly #requests: (RbdRequest | undefined)[] = [];
  readonly #freeTags: number[] = [];
  #vectors = new Float64Array(2);
  #vectorBytes = new Uint8Array(this.#vectors.buffer);
  readonly #endings = new Float64Array(2 * REAP_BATCH);
  readonly #endingBytes = new Uint8Array(this.#endings.buffer);
  #lastCall: Promise<unknown> = Promise.resolve();
  #endCall: ((result: number) => void) | undefined;

  /** `librbdProblem` must have found nothing. */
  constructor() {
    if (!isExitGuarded) process.once("exit", this.#calls.rbdGuardExit);
    isExitGuarded = true;
    const begun = this.#calls.rbdBegin();
    if (typeof begun === "number") throw systemError(begun, "cannot start a thread for librbd");
    this.#handle = begun.handle;
    try {
      this.#watch = watchDescriptor(begun.eventFd, () => this.#collect());
    } catch (thrown) {
      this.#calls.rbdEnd(begun.handle);
      throw thrown;
    }
    this.#watch.keepAlive(false);
  }

  /** Runs a call once those before it have ended. `status` is a negative errno if it failed. */
  call<Name extends keyof RbdCalls>(name: Name, ...args: RbdCalls[Name]): Promise<{ status: number; answer: string }> {
    const result = this.#lastCall.then(async () => {
      const status = await this.#begin(name, args);
      return { status, answer: status < 0 || this.#handle === undefined ? "" : this.#calls.rbdAnswer(this.#handle) };
    });
    this.#lastCall = result.catch(() => {});
    return result;
  }

  /** Starts a read or write of the open image. */
  transfer(operation: number, offset: number, vectors: readonly IoVector[], request: RbdRequest): void {
    if (2 * vectors.length > this.#vectors.length) {
      this.#vectors = new Float64Array(4 * vectors.length);
      this.#vectorBytes = new Uint8Array(this.#vectors.buffer);
    }
    for (let index = 0; index < vectors.length; index++) {
      const { hostAddress, length } = vectors[index] as IoVector;
      this.#vectors[2 * index] = hostAddress;
      this.#vectors[2 * index + 1] = length;
    }
    this.start(operation, offset, vectors.length, request);
  }

  /** Starts an operation that moves no data. If it cannot, the request ends at once. */
  start(operation: number, offset: number, length: number, request: RbdRequest): void {
    const handle = this.#handle;
    const tag = this.#freeTags.pop() ?? this.#requests.push(undefined) - 1;
    this.#requests[tag] = request;
    const status =
      handle === undefined ? ECANCELED : this.#submit(handle, tag, operation, offset, length, this.#vectorBytes);
    if (status < 0) this.#endRequest(tag, status);
    else this.#watch.keepAlive(true);
  }

  /** Whatever is still open closes in the background, and calls fail with `ECANCELED`. No request may be in flight. */
  end(): void {
    if (this.#handle === undefined) return;
    this.#watch.close();
    this.#calls.rbdEnd(this.#handle);
    this.#handle = undefined;
    this.#endCall?.(ECANCELED);
  }

  #begin(name: string, args: readonly (string | number)[]): Promise<number> | number {
    if (this.#handle === undefined) return ECANCELED;
    const texts = [...args.filter((each) => typeof each === "string"), "", ""].slice(0, 2);
    const numbers = [...args.filter((each) => typeof each === "number"), 0, 0, 0].slice(0, 3);
    checked(this.#calls.rbdCall(this.#handle, name, ...texts, ...numbers), name);
    this.#watch.keepAlive(true);
    return new Promise((resolve) => {
      this.#endCall = (result) => {
        this.#endCall = undefined;
        resolve(result);
      };
    });
  }

  #collect(): void {
    this.listener?.onWake();
    const count = this.#reap(this.#handle as number, this.#endingBytes);
    for (let index = 0; index < count; index++) {
      const tag = this.#endings[2 * index] as number;
      const result = this.#endings[2 * index + 1] as number;
      if (tag === CALL_TAG) this.#endCall?.(result);
      else if (tag === UPDATE_TAG) this.listener?.onUpdate();
      else this.#endRequest(tag, result);
    }
    this.#watch.keepAlive(this.#endCall !== undefined || this.#freeTags.length < this.#requests.length);
  }

  #endRequest(tag: number, result: number): void {
    const request = this.#requests[tag] as RbdRequest;
    this.#requests[tag] = undefined;
    this.#freeTags.push(tag);
    request.completed(result);
  }
}
