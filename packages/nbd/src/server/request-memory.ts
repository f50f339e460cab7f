import { type BounceBuffer, BouncePool } from "@guestio/guestmem";
import { mapZeroesOver } from "@guestio/native";
import { MAX_PAYLOAD } from "../protocol.ts";

/**
 * One connection's memory, for one taker at a time. Each connection has its own, so that none can keep another waiting.
 * Clients mostly repeat a length, so buffers of the latest length are kept ready.
 */
export class RequestMemory {
  readonly #pool = new BouncePool({ budget: MAX_PAYLOAD });
  readonly #spares: BounceBuffer[] = [];
  /** Of the spares. While the taker waits there is none, so that all memory goes back to the pool. */
  #spareLength: number | undefined;

  take(length: number): BounceBuffer | Promise<BounceBuffer> {
    const spare = length === this.#spareLength ? this.#spares.pop() : undefined;
    if (spare) return spare;
    this.#releaseSpares();
    const granted = this.#pool.acquire(length);
    this.#spareLength = granted instanceof Promise ? undefined : length;
    return granted;
  }

  giveBack(buffer: BounceBuffer): void {
    if (buffer.length === this.#spareLength) this.#spares.push(buffer);
    else this.#pool.release(buffer);
  }

  /** The garbage collector is slow to notice these pages, and clients that come and go would pile them up. */
  free(): Promise<void> {
    this.#releaseSpares();
    return this.#pool.inPieces(this.#pool.budget, ({ bytes }) => mapZeroesOver(bytes));
  }

  #releaseSpares(): void {
    for (let spare = this.#spares.pop(); spare; spare = this.#spares.pop()) this.#pool.release(spare);
  }
}
