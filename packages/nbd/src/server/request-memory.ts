import { type BounceBuffer, BouncePool, type RequestBuffers } from "@guestio/guestmem";
import { mapZeroesOver } from "@guestio/native";
import { Chunk, dataChunkHeader, encodePooled, LAST_CHUNK, MAX_PAYLOAD, Magic, simpleReply } from "../protocol.ts";

const BLANK_CHUNK = { magic: Magic.chunk, flags: LAST_CHUNK, type: Chunk.data, cookie: 0n, length: 0, offset: 0n };

/** The memory of one read or write. Its views are `Buffer`s, which a socket takes without wrapping them. */
export class Slot {
  readonly buffer: BounceBuffer;
  readonly buffers: RequestBuffers;
  readonly data: Buffer;
  /** The two headers that its reply can have, as bytes and as fields. What never changes is filled in. */
  readonly chunkBytes = encodePooled(dataChunkHeader, BLANK_CHUNK);
  readonly chunk = dataChunkHeader.view(this.chunkBytes);
  readonly simpleBytes = encodePooled(simpleReply, { magic: Magic.simpleReply, error: 0, cookie: 0n });
  readonly simple = simpleReply.view(this.simpleBytes);

  constructor(buffer: BounceBuffer) {
    const { bytes } = buffer;
    this.buffer = buffer;
    this.buffers = buffer.buffers;
    this.data = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
  }
}

/**
 * One connection's memory, for one taker at a time. Each connection has its own, so that none can keep another waiting.
 * Clients mostly repeat a length, so slots of the latest length are kept ready.
 */
export class RequestMemory {
  readonly #pool = new BouncePool({ budget: MAX_PAYLOAD });
  readonly #spares: Slot[] = [];
  /** Of the spares. While the taker waits there is none, so that all memory goes back to the pool. */
  #spareLength: number | undefined;

  take(length: number): Slot | Promise<Slot> {
    const spare = length === this.#spareLength ? this.#spares.pop() : undefined;
    if (spare) return spare;
    this.#releaseSpares();
    const granted = this.#pool.acquire(length);
    this.#spareLength = granted instanceof Promise ? undefined : length;
    return granted instanceof Promise ? granted.then((buffer) => new Slot(buffer)) : new Slot(granted);
  }

  giveBack(slot: Slot): void {
    if (slot.buffer.length === this.#spareLength) this.#spares.push(slot);
    else this.#pool.release(slot.buffer);
  }

  /** The garbage collector is slow to notice these pages, and clients that come and go would pile them up. */
  free(): Promise<void> {
    this.#releaseSpares();
    return this.#pool.inPieces(this.#pool.budget, ({ bytes }) => mapZeroesOver(bytes));
  }

  #releaseSpares(): void {
    for (const { buffer } of this.#spares.splice(0)) this.#pool.release(buffer);
  }
}
