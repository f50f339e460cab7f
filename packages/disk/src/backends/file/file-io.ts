import { BouncePool, type Piece, type RequestBuffers } from "@guestio/guestmem";
import type { Alignment } from "@guestio/native";
import { type Completion, follow, promiseOf } from "../../completion.ts";
import { isMultiple, roundDown } from "../../geometry.ts";
import { inParts } from "../../parts.ts";
import type { Engine } from "./engines/engine.ts";
import { Transfer, type TransferTarget } from "./transfer.ts";

/** Parts of this size let copying overlap with IO. */
const MAX_BOUNCE = 2 ** 20;
/** A burst of more requests than this leaves the rest of its records to the garbage collector. */
const MAX_SPARES = 1024;

/** Without the addon no address is known, but a growable buffer always starts on a page. */
function addressOf(piece: Piece): number {
  if (!Number.isNaN(piece.hostAddress)) return piece.hostAddress;
  const { buffer, byteOffset } = piece.bytes;
  return buffer instanceof SharedArrayBuffer && buffer.growable ? byteOffset : Number.NaN;
}

/** Moves bytes between a descriptor and a request's buffers: straight if the kernel can, or else by a copy. */
export class FileIo implements TransferTarget {
  readonly engine: Engine;
  readonly fd: number;
  readonly offsetAlignment: number;
  certainLength = 0;
  bytesBounced = 0;
  readonly #memoryAlignment: number;
  readonly #pool: BouncePool;
  readonly #bounceLength: number;
  /** A stack of records to use again, of which the first `#spareCount` are free. */
  readonly #spares: Transfer[] = [];
  #spareCount = 0;

  constructor(engine: Engine, fd: number, alignment: Alignment, bounceBudget: number | undefined) {
    this.engine = engine;
    this.fd = fd;
    this.offsetAlignment = alignment.offset;
    this.#memoryAlignment = alignment.memory;
    this.#pool = new BouncePool({ budget: bounceBudget && Math.max(bounceBudget, alignment.offset) });
    this.#bounceLength = roundDown(Math.min(this.#pool.budget, MAX_BOUNCE), alignment.offset);
  }

  start(isWrite: boolean, offset: number, buffers: RequestBuffers, completion: Completion): void {
    const transfer = this.#spareCount > 0 ? (this.#spares[--this.#spareCount] as Transfer) : new Transfer(this);
    // Only a lock tells where the bytes are, so memory that turns out to need a copy is locked for a moment too.
    if (transfer.tryLock(isWrite, buffers) && (this.offsetAlignment === 1 || this.#isAligned(transfer.pieces))) {
      transfer.start(offset, completion);
      return;
    }
    transfer.release();
    follow(this.#bounceInParts(isWrite, offset, buffers), completion);
  }

  recycle(transfer: Transfer): void {
    if (this.#spareCount < MAX_SPARES) this.#spares[this.#spareCount++] = transfer;
  }

  #isAligned(pieces: readonly Piece[]): boolean {
    for (let index = 0; index < pieces.length; index++) {
      const piece = pieces[index] as Piece;
      if (!isMultiple(piece.length, this.offsetAlignment)) return false;
      if (this.#memoryAlignment > 1 && !isMultiple(addressOf(piece), this.#memoryAlignment)) return false;
    }
    return true;
  }

  #bounceInParts(isWrite: boolean, offset: number, buffers: RequestBuffers): Promise<void> {
    if (buffers.length <= this.#bounceLength) return this.#bounce(isWrite, offset, buffers);
    return inParts(buffers.length, this.#bounceLength, (start, length) =>
      this.#bounce(isWrite, offset + start, buffers.subrange(start, length)),
    );
  }

  async #bounce(isWrite: boolean, offset: number, buffers: RequestBuffers): Promise<void> {
    const bounce = await this.#pool.acquire(buffers.length);
    try {
      if (isWrite) buffers.readAt(0, bounce.bytes);
      const transfer = new Transfer(this);
      if (!transfer.tryLock(isWrite, bounce.buffers)) throw new Error("a bounce buffer has no mapping");
      await promiseOf((completion) => transfer.start(offset, completion));
      if (!isWrite) buffers.writeAt(0, bounce.bytes);
      this.bytesBounced += buffers.length;
    } finally {
      this.#pool.release(bounce);
    }
  }
}
