import { invalidArgument } from "@guestio/errors";
import type { LockPurpose } from "./backing.ts";
import { addressMapOf } from "./guest-memory.ts";
import type { LockedRange } from "./locked-range.ts";
import { MappedRegion } from "./regions/mapped-region.ts";
import { KERNEL_READS, KERNEL_WRITES, type RequestBuffers, startIfOneRun } from "./request-buffers.ts";
import type { Piece } from "./shared-memory.ts";

const NO_PIECES: readonly Piece[] = [];

/** The one piece of most locks. It lets go of its region when unlocked, so that the memory can be collected. */
class OnlyPiece implements Piece {
  region: MappedRegion | undefined = undefined;
  at = 0;
  length = 0;
  hostAddress = Number.NaN;

  get bytes(): Uint8Array {
    return (this.region as MappedRegion).bytes.subarray(this.at, this.at + this.length);
  }
}

/** Does what `RequestBuffers.tryLock` does, for one request after another. Contiguous buffers allocate nothing. */
export class ReusableLock implements LockedRange {
  #pieces = NO_PIECES;
  readonly #only: readonly [OnlyPiece] = [new OnlyPiece()];
  #purpose: LockPurpose = KERNEL_READS;
  /** The lock on buffers that are not one contiguous piece. */
  #several: LockedRange | undefined;

  get pieces(): readonly Piece[] {
    return this.#pieces;
  }

  /** Gives false, and locks nothing, if a backing has no mapping or can move. */
  tryLock(buffers: RequestBuffers, forWrite: boolean): boolean {
    if (this.#pieces !== NO_PIECES) throw invalidArgument("ReusableLock: it is still locked");
    const { length } = buffers;
    const gpa = startIfOneRun(buffers);
    const region = gpa < 0 ? undefined : addressMapOf(buffers.memory).find(gpa);
    const isAllowed = forWrite === false || (forWrite === true && buffers.writable);
    if (!(region instanceof MappedRegion && length <= region.end - gpa && isAllowed)) {
      return this.#trySeveral(buffers, forWrite);
    }
    const at = gpa - region.start;
    this.#purpose = forWrite ? KERNEL_WRITES : KERNEL_READS;
    region.check(at, length, forWrite, "lock");
    if (region.canMove) return false;
    region.lock(at, length, this.#purpose);
    const only = this.#only[0];
    only.region = region;
    only.at = at;
    only.length = length;
    only.hostAddress = region.hostAddress + at;
    this.#pieces = this.#only;
    return true;
  }

  unlock(): void {
    const only = this.#only[0];
    const { region } = only;
    const several = this.#several;
    this.#pieces = NO_PIECES;
    only.region = this.#several = undefined;
    if (region !== undefined) region.unlock(only.at, only.length, this.#purpose);
    else several?.unlock();
  }

  [Symbol.dispose](): void {
    this.unlock();
  }

  #trySeveral(buffers: RequestBuffers, forWrite: boolean): boolean {
    this.#several = buffers.tryLock(forWrite);
    this.#pieces = this.#several?.pieces ?? NO_PIECES;
    return this.#several !== undefined;
  }
}
