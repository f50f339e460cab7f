import { roundUp } from "@guestio/disk";
import { GuestMemory, PagedRange, RequestBuffers } from "@guestio/guestmem";

const SIZE = 2 ** 22;
const ALIGNMENT = 64;
const WRITABLE = { writable: true };

/** Bytes that last for one schedule. Allocating an array for each request would cost more than serving it. */
export class ScratchMemory {
  readonly #bytes = new Uint8Array(SIZE);
  readonly #memory = GuestMemory.wrap(this.#bytes);
  #used = 0;

  /** They hold anything. */
  bytes(length: number): Uint8Array {
    if (length > SIZE - this.#used) return new Uint8Array(length);
    const start = this.#used;
    this.#used += roundUp(length, ALIGNMENT);
    return this.#bytes.subarray(start, start + length);
  }

  /** Some of our bytes, as a request names them. */
  buffersOf(bytes: Uint8Array): RequestBuffers {
    if (bytes.buffer !== this.#bytes.buffer) return RequestBuffers.of(bytes, WRITABLE);
    return new RequestBuffers(this.#memory, PagedRange.contiguous(bytes.byteOffset, bytes.length), WRITABLE);
  }

  /** Nothing may use the bytes that were given out so far. */
  reset(): void {
    this.#used = 0;
  }
}
