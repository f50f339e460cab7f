import { BouncePool, type LockedRange, type Piece, type RequestBuffers } from "@guestio/guestmem";
import type { Alignment } from "@guestio/native";
import { type Completion, follow, promiseOf } from "../../completion.ts";
import { isMultiple, roundDown } from "../../geometry.ts";
import { inParts } from "../../parts.ts";
import type { Engine } from "./engine.ts";
import { Transfer, type TransferTarget } from "./transfer.ts";

/** Parts of this size let copying overlap with IO. */
const MAX_BOUNCE = 2 ** 20;

/** Without the addon no address is known, but a growable buffer always starts on a page. */
function addressOf(piece: Piece): number {
  if (!Number.isNaN(piece.hostAddress)) return piece.hostAddress;
  const { buffer, byteOffset } = piece.bytes;
  return buffer instanceof SharedArrayBuffer && buffer.growable ? byteOffset : Number.NaN;
}

/** Moves bytes between a descriptor and a request's buffers: straight if the kernel can, or else by a copy. */
export class Mover implements TransferTarget {
  readonly engine: Engine;
  readonly fd: number;
  readonly offsetAlignment: number;
  certainLength = 0;
  bytesBounced = 0;
  readonly #memoryAlignment: number;
  readonly #pool: BouncePool;
  readonly #bounceLength: number;

  constructor(engine: Engine, fd: number, alignment: Alignment, bounceBudget: number | undefined) {
    this.engine = engine;
    this.fd = fd;
    this.offsetAlignment = alignment.offset;
    this.#memoryAlignment = alignment.memory;
    this.#pool = new BouncePool({ budget: bounceBudget && Math.max(bounceBudget, alignment.offset) });
    this.#bounceLength = roundDown(Math.min(this.#pool.budget, MAX_BOUNCE), alignment.offset);
  }

  move(isWrite: boolean, offset: number, buffers: RequestBuffers): Promise<void> {
    return promiseOf((completion) => this.start(isWrite, offset, buffers, completion));
  }

  start(isWrite: boolean, offset: number, buffers: RequestBuffers, completion: Completion): void {
    // Only a lock tells where the bytes are, so memory that turns out to need a copy is locked for a moment too.
    const locked = buffers.tryLock(!isWrite);
    if (locked && this.#isReachable(locked)) {
      this.engine.start(new Transfer(this, isWrite, offset, buffers.length, locked, completion));
      return;
    }
    locked?.unlock();
    follow(this.#bounceInParts(isWrite, offset, buffers), completion);
  }

  #isReachable({ pieces }: LockedRange): boolean {
    for (const piece of pieces) {
      if (!this.engine.canReach(piece)) return false;
      if (this.offsetAlignment === 1) continue;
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
      const locked = bounce.buffers.lock(!isWrite);
      await promiseOf((done) => this.engine.start(new Transfer(this, isWrite, offset, buffers.length, locked, done)));
      if (!isWrite) buffers.writeAt(0, bounce.bytes);
      this.bytesBounced += buffers.length;
    } finally {
      this.#pool.release(bounce);
    }
  }
}
