import { type BounceBuffer, BouncePool, type RequestBuffers } from "@guestio/guestmem";
import type { CompoundLayout, ValueOf } from "@guestio/layout";
import { mapZeroesOver } from "@guestio/native";
import { Chunk, dataChunkHeader, encodePooled, LAST_CHUNK, MAX_PAYLOAD, Magic, simpleReply } from "../protocol.ts";

const BLANK_CHUNK = { magic: Magic.chunk, flags: LAST_CHUNK, type: Chunk.data, cookie: 0n, length: 0, offset: 0n };
const BLANK_SIMPLE = { magic: Magic.simpleReply, error: 0, cookie: 0n };

/** The start of a reply, as bytes and as fields. */
interface Header<Value> {
  readonly bytes: Uint8Array;
  readonly fields: Value;
}

function headerOf<Value>(layout: CompoundLayout<Value>, blank: Value): Header<Value> {
  const bytes = encodePooled(layout, blank);
  return { bytes, fields: layout.view(bytes) };
}

/** The memory of one read or write. Its views are `Buffer`s, which a socket takes without wrapping them. */
export class Slot {
  readonly buffer: BounceBuffer;
  readonly buffers: RequestBuffers;
  readonly data: Buffer;
  #chunk: Header<ValueOf<typeof dataChunkHeader>> | undefined;
  #simple: Header<ValueOf<typeof simpleReply>> | undefined;

  constructor(buffer: BounceBuffer) {
    const { bytes } = buffer;
    this.buffer = buffer;
    this.buffers = buffer.buffers;
    this.data = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
  }

  /** Each header is made on first use: where lengths vary, a slot serves one request and needs one of them. */
  get chunk(): Header<ValueOf<typeof dataChunkHeader>> {
    this.#chunk ??= headerOf(dataChunkHeader, BLANK_CHUNK);
    return this.#chunk;
  }

  get simple(): Header<ValueOf<typeof simpleReply>> {
    this.#simple ??= headerOf(simpleReply, BLANK_SIMPLE);
    return this.#simple;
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
