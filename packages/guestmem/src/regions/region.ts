import { messageOf } from "@guestio/errors";
import type { BackingTraits } from "../backing.ts";
import { accessError, type MemoryError, type MemoryErrorCode, type MemoryOperation } from "../errors.ts";
import { PAGE_SIZE } from "../page.ts";
import type { WriteTracker } from "../writes/tracker.ts";
import type { Words } from "./words.ts";

/** Where a region is, in its memory and in its backing. */
export interface Placement {
  readonly memoryName: string;
  readonly start: number;
  readonly length: number;
  readonly backingOffset: number;
}

/** A stretch of one memory's addresses with one backing. Methods take `at`, an offset into the region. */
export abstract class Region {
  declare readonly memoryName: string;
  declare readonly start: number;
  declare readonly end: number;
  declare readonly backingOffset: number;
  declare readonly readOnly: boolean;
  declare readonly traits: BackingTraits;
  declare readonly tracker: WriteTracker;
  /** Where the region starts in the buffer, or the unmapped backing, that `tracker` belongs to. */
  declare readonly storeOffset: number;

  constructor(
    { memoryName, start, length, backingOffset }: Placement,
    traits: BackingTraits,
    readOnly: boolean,
    tracker: WriteTracker,
    storeOffset: number,
  ) {
    this.memoryName = memoryName;
    this.start = start;
    this.end = start + length;
    this.backingOffset = backingOffset;
    this.readOnly = readOnly;
    this.traits = traits;
    this.tracker = tracker;
    this.storeOffset = storeOffset;
  }

  /** Views for atomic access, if the region is mapped. */
  abstract get words(): Words | undefined;
  /** Throws unless the access is allowed. The methods below rely on it. */
  abstract check(at: number, length: number, forWrite: boolean, operation: MemoryOperation): void;
  abstract read(at: number, length: number, into: Uint8Array, intoOffset: number): void;
  abstract write(at: number, length: number, bytes: Uint8Array, bytesOffset: number): void;
  abstract fill(at: number, length: number, value: number): void;
  /** As `UnmappedBacking.compareExchange`, for 1, 2, 4 or 8 bytes. */
  abstract compareExchange(at: number, expected: Uint8Array, replacement: Uint8Array): boolean;
  /** Gives a region over the bytes from `at`, placed at another address. */
  abstract moved(at: number, placement: Placement): Region;
  /** Describes the region for `util.inspect`. */
  abstract describe(): string;

  /** Tells logs and callbacks of bytes that have landed. The methods above do so themselves. */
  markWritten(at: number, length: number): void {
    if (this.tracker.isInUse) this.tracker.report(this.storeOffset + at, length);
  }

  protected checkAccess(at: number, length: number, forWrite: boolean, operation: MemoryOperation): void {
    if (forWrite && this.readOnly) throw this.error("MEMORY_READ_ONLY", operation, at, "the memory is read-only");
    if (this.traits.pageAccess !== undefined) this.#checkPages(at, length, forWrite, operation);
  }

  error(code: MemoryErrorCode, operation: MemoryOperation, at: number, reason: string, cause?: unknown): MemoryError {
    return accessError(code, { memoryName: this.memoryName, operation, gpa: this.start + at }, reason, cause);
  }

  /** A compare-exchange of bytes that no other thread can reach. */
  protected exchangeInSteps(at: number, expected: Uint8Array, replacement: Uint8Array): boolean {
    const found = new Uint8Array(expected.length);
    this.read(at, found.length, found, 0);
    const matches = found.every((byte, index) => byte === expected[index]);
    if (matches) this.write(at, found.length, replacement, 0);
    else expected.set(found);
    return matches;
  }

  /** Runs one of the backing's callbacks, and makes whatever it throws our own error. */
  protected ask<Answer>(operation: MemoryOperation, at: number, callback: () => Answer): Answer {
    try {
      const answer = callback();
      if (answer instanceof Promise) throw new Error("a callback returned a promise, but must be synchronous");
      return answer;
    } catch (cause) {
      throw this.error("MEMORY_BACKING_FAILED", operation, at, messageOf(cause), cause);
    }
  }

  #checkPages(at: number, length: number, forWrite: boolean, operation: MemoryOperation): void {
    const { traits, backingOffset } = this;
    const allows = (access: unknown) => access === "write" || (access === "read" && !forWrite);
    for (let next = at; next < at + length; ) {
      const page = Math.floor((backingOffset + next) / PAGE_SIZE);
      let access = this.ask(operation, next, () => traits.pageAccess?.(page));
      if (!allows(access) && traits.onFault !== undefined) {
        this.ask(operation, next, () => traits.onFault?.(page, forWrite));
        access = this.ask(operation, next, () => traits.pageAccess?.(page));
      }
      if (!allows(access)) {
        if (access === "read") throw this.error("MEMORY_READ_ONLY", operation, next, "the page is read-only");
        throw this.error("MEMORY_UNAVAILABLE", operation, next, "the page is not available");
      }
      next = (page + 1) * PAGE_SIZE - backingOffset;
    }
  }
}
