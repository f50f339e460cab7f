import { setImmediate } from "node:timers/promises";
import { Disk, type DiskRequest } from "@guestio/disk";
import { noise, plain, rarely } from "@guestio/testing";
import fc from "fast-check";
import type { ValueOf } from "../values.ts";

const FIRST_BLOCKS = 24;

export const mediumSettings = plain({
  sectorSize: fc.constantFrom(512, 1, 1024),
  readOnly: rarely(8),
  isFull: rarely(),
  isSlow: fc.boolean(),
});

/** A disk that shows what it holds, and what of that a power cut would leave. */
export class Medium {
  readonly blockSize: number;
  readonly isThin: boolean;
  readonly disk: Disk;
  bytes: Uint8Array;
  durable: Uint8Array;
  /** Reads and changes fail while this is set. */
  isFailing = false;

  constructor({ sectorSize, readOnly, isFull, isSlow }: ValueOf<typeof mediumSettings>) {
    this.blockSize = Math.max(sectorSize, 512);
    this.isThin = !isFull;
    this.bytes = Uint8Array.from(noise(1, FIRST_BLOCKS * this.blockSize));
    this.durable = this.bytes.slice();
    const geometry = () => ({ size: this.bytes.length, sectorSize, readOnly, afterDiscard: "zeroes" as const });
    this.disk = new Disk({
      get geometry() {
        return geometry();
      },
      supports: isFull ? ["fua"] : ["fua", "discard", "writeZeroes"],
      submit: (request) => (isSlow ? setImmediate().then(() => this.#serve(request)) : this.#serve(request)),
      close() {},
    });
  }

  grow(): void {
    const longer = (bytes: Uint8Array) => Uint8Array.from(Buffer.concat([bytes], bytes.length + this.blockSize));
    [this.bytes, this.durable] = [longer(this.bytes), longer(this.durable)];
    this.disk.refreshSize();
  }

  #serve(request: DiskRequest): void {
    if (request.kind === "flush") this.durable.set(this.bytes);
    if (request.kind === "flush" || request.kind === "resize") return;
    if (this.isFailing) throw new Error("the medium has failed");
    const length = "buffers" in request ? request.buffers.length : request.length;
    const part = this.bytes.subarray(request.offset, request.offset + length);
    if (request.kind === "read") request.buffers.writeAt(0, part);
    else if (request.kind === "write") request.buffers.readAt(0, part);
    else part.fill(0);
    if ("fua" in request && request.fua) this.durable.set(part, request.offset);
  }
}
