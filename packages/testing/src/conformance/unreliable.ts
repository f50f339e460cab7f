import { setImmediate, setTimeout } from "node:timers/promises";
import { backendOver, Disk, DiskError, type DiskRequest, fileLengthOf, type SeededRandom } from "@guestio/disk";
import { violation } from "./failure.ts";
import { wereReturned } from "./guarded-memory.ts";

const FAILURE_ODDS = 0.1;

/** Stands below the disk under test. It completes requests out of order, and on demand fails some. */
export class Unreliable {
  isFailing = false;
  /** Whether the disk under test is built on it. */
  isInUse = false;
  hasFailed = false;
  readonly #random: SeededRandom;
  readonly #inFlight = new Set<Promise<void>>();
  #latePart: { readonly kind: string; readonly offset: number } | undefined;

  constructor(random: SeededRandom) {
    this.#random = random;
  }

  wrap(inner: Disk): Disk {
    this.isInUse = true;
    const disk = new Disk(
      backendOver(inner, {
        submit: (request) => {
          if (this.isFailing && this.#random.chance(FAILURE_ODDS)) {
            this.hasFailed = true;
            throw new DiskError(
              "DISK_IO",
              `${inner.name}: the conformance suite failed this ${request.kind} on purpose`,
            );
          }
          const pending = this.#late(inner, request).finally(() => this.#inFlight.delete(pending));
          this.#inFlight.add(pending);
          return pending;
        },
      }),
    );
    return Object.assign(disk, { fileLength: () => fileLengthOf(inner) });
  }

  /** Waits for its requests, and throws if one was still on its way when the request that it was part of settled. */
  async drain(): Promise<void> {
    while (this.#inFlight.size > 0) await Promise.allSettled(this.#inFlight);
    const part = this.#latePart;
    if (part)
      throw violation(`a ${part.kind} at offset ${part.offset} below used buffers after their request had settled`);
  }

  /** While some fail at once, the others are slow, so that the parts of a request that failed are still on their way. */
  async #late(inner: Disk, request: DiskRequest): Promise<void> {
    if (this.isFailing) await setTimeout(1);
    for (let turns = this.#random.below(3); turns > 0; turns--) await setImmediate();
    if ("buffers" in request && wereReturned(request.buffers)) this.#latePart ??= request;
    await inner.submit(request);
  }
}
