import type { LockPurpose } from "./backing.ts";
import { MappedRegion } from "./regions/mapped-region.ts";
import type { Piece } from "./shared-memory.ts";
import type { Span } from "./span.ts";

/** Guest memory that stays where it is until `unlock`. */
export interface LockedRange extends Disposable {
  /** In order, with neighbours merged. Each `bytes` is made when it is asked for. */
  readonly pieces: readonly Piece[];
  /** The pieces must not be used afterwards. A second call does nothing. */
  unlock(): void;
}

function firstUnlockable(spans: readonly Span[], { forKernel }: LockPurpose): Span | undefined {
  for (let index = 0; index < spans.length; index++) {
    const span = spans[index] as Span;
    if (!(span.region instanceof MappedRegion) || (forKernel && span.region.canMove)) return span;
  }
  return undefined;
}

/** Locks all of the spans, or none. */
export function lockSpans(spans: readonly Span[], purpose: LockPurpose): LockedRange {
  const span = firstUnlockable(spans, purpose);
  if (span === undefined) return lockMapped(spans, purpose);
  const reason =
    span.region instanceof MappedRegion ? "a WebAssembly heap can move in this process" : "the backing has no mapping";
  throw span.region.error("MEMORY_NOT_LOCKABLE", "lock", span.at, reason);
}

export function tryLockSpans(spans: readonly Span[], purpose: LockPurpose): LockedRange | undefined {
  return firstUnlockable(spans, purpose) ? undefined : lockMapped(spans, purpose);
}

function lockMapped(spans: readonly Span[], purpose: LockPurpose): LockedRange {
  let locked = 0;
  try {
    for (; locked < spans.length; locked++) {
      const { region, at, length } = spans[locked] as Span;
      (region as MappedRegion).lock(at, length, purpose);
    }
  } catch (error) {
    unlockSpans(spans.slice(0, locked), purpose, false);
    throw error;
  }
  return new Lock(spans, purpose);
}

/** A hook that throws does not keep the other spans locked: the first such error is returned. */
function unlockSpans(spans: readonly Span[], purpose: LockPurpose, wasUsed: boolean): unknown {
  let failure: unknown;
  for (let index = 0; index < spans.length; index++) {
    const { region, at, length } = spans[index] as Span;
    try {
      if (wasUsed) (region as MappedRegion).unlock(at, length, purpose);
      else (region as MappedRegion).dropLock(at, length, purpose);
    } catch (error) {
      failure ??= error;
    }
  }
  return failure;
}

class Lock implements LockedRange {
  declare readonly pieces: readonly Span[];
  #purpose: LockPurpose | undefined;

  constructor(pieces: readonly Span[], purpose: LockPurpose) {
    this.pieces = pieces;
    this.#purpose = purpose;
  }

  unlock(): void {
    const purpose = this.#purpose;
    if (purpose === undefined) return;
    this.#purpose = undefined;
    const failure = unlockSpans(this.pieces, purpose, true);
    if (failure !== undefined) throw failure;
  }

  [Symbol.dispose](): void {
    this.unlock();
  }
}
