import type { UnmappedBacking } from "../backing.ts";
import type { MemoryOperation } from "../errors.ts";
import { trackerOf } from "../writes/tracker.ts";
import { type Placement, Region } from "./region.ts";

/** Bounds the array with which a backing that has no `fill` is filled. */
const FILL_CHUNK = 65536;

/** A region that is reached through its backing's callbacks. */
export class UnmappedRegion extends Region {
  readonly #backing: UnmappedBacking;

  constructor(placement: Placement, backing: UnmappedBacking) {
    const readOnly = backing.readOnly === true || backing.write === undefined;
    super(placement, backing, readOnly, trackerOf(backing), placement.backingOffset);
    this.#backing = backing;
  }

  get words(): undefined {
    return undefined;
  }

  check(at: number, length: number, forWrite: boolean, operation: MemoryOperation): void {
    this.checkAccess(at, length, forWrite, operation);
  }

  read(at: number, length: number, into: Uint8Array, intoOffset: number): void {
    const part = into.subarray(intoOffset, intoOffset + length);
    this.ask("read", at, () => this.#backing.read(this.backingOffset + at, part));
  }

  write(at: number, length: number, bytes: Uint8Array, bytesOffset: number): void {
    const part = bytes.subarray(bytesOffset, bytesOffset + length);
    this.#change("write", at, length, () => this.#backing.write?.(this.backingOffset + at, part));
  }

  fill(at: number, length: number, value: number): void {
    const backing = this.#backing;
    if (backing.fill !== undefined) {
      this.#change("fill", at, length, () => backing.fill?.(this.backingOffset + at, value, length));
      return;
    }
    const chunk = new Uint8Array(Math.min(length, FILL_CHUNK)).fill(value);
    for (let done = 0; done < length; done += chunk.length) {
      this.write(at + done, Math.min(chunk.length, length - done), chunk, 0);
    }
  }

  compareExchange(at: number, expected: Uint8Array, replacement: Uint8Array): boolean {
    const backing = this.#backing;
    if (backing.compareExchange === undefined) return this.exchangeInSteps(at, expected, replacement);
    const exchange = () => backing.compareExchange?.(this.backingOffset + at, expected, replacement);
    let isStored = true; // A callback that throws may still have stored the bytes.
    try {
      isStored = Boolean(this.ask("compare-exchange", at, exchange));
      return isStored;
    } finally {
      if (isStored) this.markWritten(at, expected.length);
    }
  }

  moved(_at: number, placement: Placement): Region {
    return new UnmappedRegion(placement, this.#backing);
  }

  describe(): string {
    return "unmapped";
  }

  /** A callback that throws may have written some of the bytes. */
  #change(operation: MemoryOperation, at: number, length: number, callback: () => void): void {
    try {
      this.ask(operation, at, callback);
    } finally {
      this.markWritten(at, length);
    }
  }
}
