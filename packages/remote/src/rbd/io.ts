import { type Completion, follow, inParts, promiseOf } from "@guestio/disk";
import { BouncePool, type RequestBuffers, ReusableLock } from "@guestio/guestmem";
import { type RbdConnection, RbdOperation, type RbdRequest, systemError } from "@guestio/native";
import { FENCED, type HealthMonitor } from "./health.ts";

/** A blocklisted client gets ESHUTDOWN from the cluster. Once librbd knows that its lock is gone, it gives EROFS. */
const [EROFS, ESHUTDOWN] = [-30, -108];
const MAX_BOUNCE = 2 ** 20;
/** librbd makes a request for each object of a range at once. */
const MAX_RANGE = 2 ** 28;
/** A burst of more requests than this leaves the rest of its records to the garbage collector. */
const MAX_SPARES = 1024;

export const SHRUNK = "the image has been made smaller";

/** A request that librbd holds. One record serves many in turn. */
class Pending implements RbdRequest {
  readonly lock = new ReusableLock();
  completion: Completion | undefined;
  generation = { inFlight: 0 };
  /** librbd cuts a read short at the end of the image, and reports no error. */
  leastResult = 0;
  readonly #onEnd: (pending: Pending, result: number) => void;

  constructor(onEnd: (pending: Pending, result: number) => void) {
    this.#onEnd = onEnd;
  }

  completed(result: number): void {
    this.#onEnd(this, result);
  }
}

/** Hands requests to librbd: with the caller's own memory if that has a mapping, or else with a copy. */
export class RbdIo {
  bytesBounced = 0;
  readonly #connection: RbdConnection;
  readonly #monitor: HealthMonitor;
  readonly #pool = new BouncePool();
  readonly #spares: Pending[] = [];

  constructor(connection: RbdConnection, monitor: HealthMonitor) {
    this.#connection = connection;
    this.#monitor = monitor;
  }

  transfer(isWrite: boolean, offset: number, buffers: RequestBuffers, completion: Completion): void {
    const pending = this.#spares.pop() ?? new Pending(this.#end);
    if (!pending.lock.tryLock(buffers, !isWrite)) {
      follow(this.#bounceInParts(isWrite, offset, buffers), completion);
      return;
    }
    this.#begin(pending, isWrite ? 0 : buffers.length, completion);
    this.#connection.transfer(isWrite ? RbdOperation.write : RbdOperation.read, offset, pending.lock.pieces, pending);
  }

  /** Starts an operation that moves no data. */
  start(operation: number, offset: number, length: number, completion: Completion): void {
    if (length > MAX_RANGE) {
      const part = (start: number, partLength: number) =>
        promiseOf((done) => this.start(operation, offset + start, partLength, done));
      follow(inParts(length, MAX_RANGE, part), completion);
      return;
    }
    const pending = this.#spares.pop() ?? new Pending(this.#end);
    this.#begin(pending, 0, completion);
    this.#connection.start(operation, offset, length, pending);
  }

  #begin(pending: Pending, leastResult: number, completion: Completion): void {
    pending.completion = completion;
    pending.leastResult = leastResult;
    pending.generation = this.#monitor.begin();
  }

  readonly #end = (pending: Pending, result: number): void => {
    const completion = pending.completion as Completion;
    let failure: unknown = result < pending.leastResult ? this.#errorOf(result) : undefined;
    pending.completion = undefined;
    pending.generation.inFlight--;
    try {
      pending.lock.unlock();
    } catch (thrownByBacking) {
      failure ??= thrownByBacking;
    }
    if (this.#spares.length < MAX_SPARES) this.#spares.push(pending);
    if (failure === undefined) completion.resolve();
    else completion.reject(failure);
  };

  #errorOf(result: number): Error {
    if (result >= 0) return new Error(SHRUNK);
    const cause = systemError(result, "librbd");
    if (result !== ESHUTDOWN && result !== EROFS) return cause;
    this.#monitor.fence();
    return new Error(FENCED, { cause });
  }

  #bounceInParts(isWrite: boolean, offset: number, buffers: RequestBuffers): Promise<void> {
    return inParts(buffers.length, MAX_BOUNCE, async (start, length) => {
      const bounce = await this.#pool.acquire(length);
      try {
        if (isWrite) buffers.readAt(start, bounce.bytes);
        await promiseOf((done) => this.transfer(isWrite, offset + start, bounce.buffers, done));
        if (!isWrite) buffers.writeAt(start, bounce.bytes);
        this.bytesBounced += length;
      } finally {
        this.#pool.release(bounce);
      }
    });
  }
}
