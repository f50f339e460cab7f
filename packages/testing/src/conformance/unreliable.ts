import { setImmediate, setTimeout } from "node:timers/promises";
import { backendOver, Disk, DiskError, type DiskRequest, fileLengthOf, type SeededRandom } from "@guestio/disk";
import { violation } from "./failure.ts";
import { wereReturned } from "./guarded-memory.ts";

const FAILURE_ODDS = 0.1;

/** Stands below the disk under test. It completes requests out of order, and on demand fails some. */
export class Unreliable {
  /** Whether the disk under test is built on it, or the user fails the store. */
  isInUse: boolean;
  hasFailed = false;
  readonly #random: SeededRandom;
  readonly #failStore: ((isFailing: boolean) => void | Promise<void>) | undefined;
  readonly #inFlight = new Set<Promise<unknown>>();
  #isFailing = false;
  #latePart: { readonly kind: string; readonly offset: number } | undefined;

  constructor(random: SeededRandom, failStore?: (isFailing: boolean) => void | Promise<void>) {
    this.#random = random;
    this.#failStore = failStore;
    this.isInUse = failStore !== undefined;
  }

  async setFailing(isFailing: boolean): Promise<void> {
    this.#isFailing = isFailing;
    this.hasFailed ||= isFailing && this.#failStore !== undefined;
    await this.#failStore?.(isFailing);
  }

  wrap(inner: Disk): Disk {
    this.isInUse = true;
    const submit = (request: DiskRequest) =>
      this.#disturb(`${inner.name}: the conformance suite failed this ${request.kind} on purpose`, () => {
        if ("buffers" in request && wereReturned(request.buffers)) this.#latePart ??= request;
        return inner.submit(request);
      });
    return Object.assign(new Disk(backendOver(inner, { submit })), { fileLength: () => fileLengthOf(inner) });
  }

  async call<Result>(call: () => Result | Promise<Result>): Promise<Result> {
    this.isInUse = true;
    return this.#disturb("the conformance suite failed this call on purpose", call);
  }

  #disturb<Result>(failure: string, call: () => Result | Promise<Result>): Promise<Result> {
    if (this.#isFailing && this.#random.chance(FAILURE_ODDS)) {
      this.hasFailed = true;
      throw new DiskError("DISK_IO", failure);
    }
    const pending: Promise<Result> = this.#late(call).finally(() => this.#inFlight.delete(pending));
    this.#inFlight.add(pending);
    return pending;
  }

  /** Waits for its requests, and throws if one was still on its way when the request that it was part of settled. */
  async drain(): Promise<void> {
    while (this.#inFlight.size > 0) await Promise.allSettled(this.#inFlight);
    const part = this.#latePart;
    if (part)
      throw violation(`a ${part.kind} at offset ${part.offset} below used buffers after their request had settled`);
  }

  /** While some requests fail at once, the others are slow, so that a failed request still has parts in flight. */
  async #late<Result>(call: () => Result | Promise<Result>): Promise<Result> {
    if (this.#isFailing) await setTimeout(1);
    for (let turns = this.#random.below(3); turns > 0; turns--) await setImmediate();
    return call();
  }
}
