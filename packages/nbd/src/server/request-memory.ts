// The memory of reads and writes. A server has a fixed amount, and shares it so that few clients can take it from others.
import { roundUp } from "@guestio/disk";
import { type BounceBuffer, BouncePool, PAGE_SIZE } from "@guestio/guestmem";
import { mapZeroesOver } from "@guestio/native";
import { MAX_PAYLOAD } from "../protocol.ts";

/** Each connection can have this much, whatever the others hold. */
const RESERVED_BYTES = 2 ** 20;
const SHARED_BYTES = 8 * MAX_PAYLOAD;
/** Beyond this use of the shared memory, the rest is kept for connections that have nothing in flight. */
const SCARCE_BYTES = SHARED_BYTES / 2;
const SHORTAGE_MS = 5000;

export class ServerMemory {
  readonly reserved: BouncePool;
  readonly shared = new BouncePool({ budget: SHARED_BYTES });
  readonly #onShortage: () => void;
  #waiters = 0;
  #timer: NodeJS.Timeout | undefined;

  /** `onShortage` is called every few seconds for as long as somebody waits for memory. */
  constructor(connections: number, onShortage: () => void) {
    this.reserved = new BouncePool({ budget: connections * RESERVED_BYTES });
    this.#onShortage = onShortage;
  }

  async waitFor(granted: Promise<BounceBuffer>): Promise<BounceBuffer> {
    if (this.#waiters++ === 0) this.#timer = setInterval(this.#onShortage, SHORTAGE_MS);
    const buffer = await granted;
    if (--this.#waiters === 0) clearInterval(this.#timer);
    return buffer;
  }

  /** Gives the pages of a pool that nobody uses back to the kernel. */
  async trim(): Promise<void> {
    for (const pool of [this.reserved, this.shared]) {
      if (pool.bytesInUse === 0) await pool.inPieces(pool.budget, ({ bytes }) => mapZeroesOver(bytes));
    }
  }
}

/** One connection's memory, for one taker at a time. Clients mostly repeat a length, so buffers of the latest are kept. */
export class RequestMemory {
  /** How many buffers have come back. */
  returned = 0;
  readonly #server: ServerMemory;
  readonly #shared = new Set<BounceBuffer>();
  /** These are all reserved memory. */
  readonly #spares: BounceBuffer[] = [];
  #spareLength = 0;
  /** In whole pages, spares included. */
  #reservedBytes = 0;
  #bytesInFlight = 0;
  #onReturn: (() => void) | undefined;

  constructor(server: ServerMemory) {
    this.#server = server;
  }

  get holdsShared(): boolean {
    return this.#shared.size > 0;
  }

  take(length: number): BounceBuffer | Promise<BounceBuffer> {
    if (this.#bytesInFlight + length > MAX_PAYLOAD) return this.#takeAfterReturn(length);
    if (length !== this.#spareLength) this.#releaseSpares();
    this.#spareLength = length;
    const spare = this.#spares.pop();
    if (spare === undefined) return this.#takeNew(length);
    this.#bytesInFlight += length;
    return spare;
  }

  giveBack(buffer: BounceBuffer): void {
    this.returned++;
    this.#bytesInFlight -= buffer.length;
    if (this.holdsShared && this.#shared.delete(buffer)) this.#server.shared.release(buffer);
    else if (buffer.length === this.#spareLength) this.#spares.push(buffer);
    else this.#releaseReserved(buffer);
    this.#onReturn?.();
    this.#onReturn = undefined;
  }

  /** For when every buffer has come back. */
  free(): Promise<void> {
    this.#releaseSpares();
    return this.#server.trim();
  }

  #takeNew(length: number): BounceBuffer | Promise<BounceBuffer> {
    const server = this.#server;
    const reservedBytes = this.#reservedBytes + roundUp(length, PAGE_SIZE);
    if (reservedBytes <= RESERVED_BYTES) {
      this.#reservedBytes = reservedBytes;
      this.#bytesInFlight += length;
      const granted = server.reserved.acquire(length);
      return granted instanceof Promise ? server.waitFor(granted) : granted;
    }
    if (this.#bytesInFlight > 0 && server.shared.bytesInUse + length > SCARCE_BYTES)
      return this.#takeAfterReturn(length);
    this.#bytesInFlight += length;
    const granted = server.shared.acquire(length);
    return granted instanceof Promise ? server.waitFor(granted).then(this.#noteShared) : this.#noteShared(granted);
  }

  readonly #noteShared = (buffer: BounceBuffer): BounceBuffer => {
    this.#shared.add(buffer);
    return buffer;
  };

  async #takeAfterReturn(length: number): Promise<BounceBuffer> {
    await new Promise<void>((resolve) => {
      this.#onReturn = resolve;
    });
    return this.take(length);
  }

  #releaseSpares(): void {
    for (let spare = this.#spares.pop(); spare; spare = this.#spares.pop()) this.#releaseReserved(spare);
  }

  #releaseReserved(buffer: BounceBuffer): void {
    this.#reservedBytes -= roundUp(buffer.length, PAGE_SIZE);
    this.#server.reserved.release(buffer);
  }
}
