import { isSharedArrayBuffer } from "node:util/types";
import { copyBytes, fillBytes, hostAddressOf } from "@guestio/native";
import type { GrowableMemory, LockPurpose, MappedBacking } from "../backing.ts";
import type { MemoryOperation } from "../errors.ts";
import type { Lifetime } from "../lifetime.ts";
import { trackerOf, type WriteTracker } from "../writes/tracker.ts";
import { type Placement, Region } from "./region.ts";
import { type Stability, stabilityOf } from "./stability.ts";
import { isWordSize, Words } from "./words.ts";

/** The bytes of a mapped region, and what can take them away. */
export interface Window {
  readonly bytes: Uint8Array;
  readonly lifetime?: Lifetime | undefined;
  /** The WebAssembly memory, which has the same bytes in a new buffer after it has grown. */
  readonly growable?: GrowableMemory | undefined;
  /** Default: that of the buffer. */
  readonly tracker?: WriteTracker | undefined;
}

export type MappedTraits = Omit<MappedBacking, "mapping">;

/** A region whose bytes are one array in this process. */
export class MappedRegion extends Region {
  declare readonly traits: MappedTraits;
  readonly lifetime: Lifetime | undefined;
  readonly #growable: GrowableMemory | undefined;
  #bytes: Uint8Array;
  #words: Words | undefined;
  #hostAddress: number | undefined;
  #stability: Stability | undefined;

  constructor(placement: Placement, traits: MappedTraits, readOnly: boolean, window: Window) {
    const { bytes, lifetime, growable, tracker = trackerOf(bytes.buffer, growable) } = window;
    super(placement, traits, readOnly, tracker, bytes.byteOffset);
    this.lifetime = lifetime;
    this.#growable = growable;
    this.#bytes = bytes;
  }

  get bytes(): Uint8Array {
    if (this.#bytes.length === 0) this.#followGrowth();
    return this.#bytes;
  }

  /** Valid after `check` or `bytes`, which notice a buffer that has grown. */
  get words(): Words {
    this.#words ??= new Words(this.#bytes);
    return this.#words;
  }

  get hostAddress(): number {
    this.#hostAddress ??= hostAddressOf(this.bytes);
    return this.#hostAddress;
  }

  get isShared(): boolean {
    const { buffer } = this.#bytes;
    // The second test is slower, and finds buffers from another realm.
    return !(buffer instanceof ArrayBuffer) && isSharedArrayBuffer(buffer);
  }

  /** The kernel must not be given these bytes, as they could be freed before it is done. Valid after `check`. */
  get canMove(): boolean {
    this.#stability ??= this.#findStability();
    return this.#stability === "movable";
  }

  get isGone(): boolean {
    // Only a SharedMemory has a lifetime, and its buffer cannot be detached.
    return this.lifetime === undefined ? this.bytes.length === 0 : this.lifetime.isReleased;
  }

  check(at: number, length: number, forWrite: boolean, operation: MemoryOperation): void {
    // The backing's callbacks come first, as they could grow or detach the buffer.
    this.checkAccess(at, length, forWrite, operation);
    if (this.isGone) throw this.#releasedError(operation, at);
  }

  read(at: number, length: number, into: Uint8Array, intoOffset: number): void {
    const own = this.bytes;
    if (this.#isWord(at, length)) this.words.load(at, length, into, intoOffset);
    else copyBytes(into, intoOffset, own, at, length);
  }

  write(at: number, length: number, bytes: Uint8Array, bytesOffset: number): void {
    const own = this.bytes;
    if (this.#isWord(at, length)) this.words.store(at, length, bytes, bytesOffset);
    else copyBytes(own, at, bytes, bytesOffset, length);
    this.markWritten(at, length);
  }

  fill(at: number, length: number, value: number): void {
    fillBytes(this.bytes, at, value, length);
    this.markWritten(at, length);
  }

  compareExchange(at: number, expected: Uint8Array, replacement: Uint8Array): boolean {
    if (this.#isWord(at, expected.length)) {
      const isStored = this.words.compareExchange(at, expected, replacement);
      if (isStored) this.markWritten(at, expected.length);
      return isStored;
    }
    if (!this.isShared) return this.exchangeInSteps(at, expected, replacement);
    throw this.error("MEMORY_MISALIGNED", "compare-exchange", at, "the bytes are not aligned in their shared buffer");
  }

  lock(at: number, length: number, purpose: LockPurpose): void {
    if (this.lifetime?.tryLock() === false) throw this.#releasedError("lock", at);
    if (this.traits.onLock !== undefined) this.#tellLock(at, length, purpose);
  }

  /** Whoever had the lock may have written any of its bytes, even if the request failed. */
  unlock(at: number, length: number, purpose: LockPurpose): void {
    try {
      if (purpose.forWrite) this.markWritten(at, length);
    } finally {
      this.dropLock(at, length, purpose);
    }
    // The buffer may have been detached under the kernel. Without this check, a read would succeed without its data.
    if (this.#stability === "detachable" && purpose.forKernel && this.isGone) throw this.#releasedError("unlock", at);
  }

  /** Undoes a lock that was never handed out. */
  dropLock(at: number, length: number, purpose: LockPurpose): void {
    if (this.traits.onUnlock === undefined) this.lifetime?.unlock();
    else this.#tellUnlock(at, length, purpose);
  }

  moved(at: number, placement: Placement): Region {
    if (this.bytes.length === 0) throw this.#releasedError("subrange", at);
    const bytes = this.#bytes.subarray(at, at + placement.length);
    const window = { bytes, lifetime: this.lifetime, growable: this.#growable, tracker: this.tracker };
    return new MappedRegion(placement, this.traits, this.readOnly, window);
  }

  describe(): string {
    if (this.isGone) return "released";
    return this.isShared ? "shared" : "unshared";
  }

  #isWord(at: number, length: number): boolean {
    return isWordSize(length) && Number.isInteger((this.storeOffset + at) / length);
  }

  #findStability(): Stability {
    return this.isShared ? "fixed" : stabilityOf(this.bytes, this.hostAddress, this.#growable !== undefined);
  }

  #tellLock(at: number, length: number, purpose: LockPurpose): void {
    try {
      this.ask("lock", at, () => this.traits.onLock?.(this.backingOffset + at, length, purpose));
    } catch (error) {
      this.lifetime?.unlock();
      throw error;
    }
  }

  #tellUnlock(at: number, length: number, purpose: LockPurpose): void {
    try {
      this.ask("unlock", at, () => this.traits.onUnlock?.(this.backingOffset + at, length, purpose));
    } finally {
      this.lifetime?.unlock();
    }
  }

  #followGrowth(): void {
    if (this.#growable === undefined) return;
    this.#bytes = new Uint8Array(this.#growable.buffer, this.storeOffset, this.end - this.start);
    trackerOf(this.#bytes.buffer, this.#growable); // Views of the new buffer belong to the same tracker.
    this.#words = undefined;
    this.#hostAddress = undefined;
  }

  #releasedError(operation: MemoryOperation, at: number): Error {
    const reason = this.lifetime ? "its backing was released" : "its buffer was detached or has shrunk";
    return this.error("MEMORY_RELEASED", operation, at, reason);
  }
}
