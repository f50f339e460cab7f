import { type Completion, Disk, DiskError, type DiskRequest } from "@guestio/disk";
import { noise } from "@guestio/testing";

export interface MediumOptions {
  readonly size: number;
  readonly sectorSize: number;
  readonly hasFua: boolean;
}

/** A disk with a cache, whose requests wait to be released. A flush that fails drops the cache, and only it says so. */
export class Medium {
  readonly disk: Disk;
  /** What reads give, and what a power cut would leave. */
  readonly cached: Uint8Array;
  readonly durable: Uint8Array;
  readonly held: { request: DiskRequest; completion: Completion }[] = [];
  /** Otherwise requests end at once. */
  holds = true;
  hasFailed = false;

  constructor({ size, sectorSize, hasFua }: MediumOptions) {
    this.cached = noise(sectorSize, size);
    this.durable = this.cached.slice();
    this.disk = new Disk({
      geometry: { size, sectorSize, readOnly: false, afterDiscard: "zeroes" },
      supports: hasFua ? ["fua", "discard", "writeZeroes"] : ["discard", "writeZeroes"],
      start: (request, completion) => {
        this.held.push({ request, completion });
        if (!this.holds) this.release(this.held.length - 1);
      },
      close() {},
    });
  }

  /** Ends one of the requests that wait, if there is any. */
  release(index = 0, fails = false): void {
    const [held] = this.held.splice(index % this.held.length, 1);
    if (!held) return;
    try {
      if (fails) this.#fail(held.request);
      this.#carryOut(held.request);
    } catch (error) {
      held.completion.reject(error);
      return;
    }
    held.completion.resolve();
  }

  #fail({ kind }: DiskRequest): never {
    this.hasFailed = true;
    if (kind === "flush") this.cached.set(this.durable);
    throw new DiskError("DISK_IO", `the medium failed a ${kind}`);
  }

  #carryOut(request: DiskRequest): void {
    if (request.kind === "flush") this.durable.set(this.cached);
    if (!("offset" in request)) return;
    const { offset } = request;
    const part = this.cached.subarray(offset, offset + ("buffers" in request ? request.buffers : request).length);
    if (request.kind === "read") request.buffers.writeAt(0, part);
    else if (request.kind === "write") request.buffers.readAt(0, part);
    else part.fill(0);
    if ("fua" in request && request.fua) this.durable.set(part, offset);
  }
}
