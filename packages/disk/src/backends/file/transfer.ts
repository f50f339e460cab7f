import { setTimeout } from "node:timers";
import type { LockedRange, Piece } from "@guestio/guestmem";
import { MAX_VECTORS, systemError } from "@guestio/native";
import type { Completion } from "../../completion.ts";
import { roundDown } from "../../geometry.ts";
import type { Engine, Operation } from "./engine.ts";

const [EINTR, EAGAIN, ENOSPC] = [-4, -11, -28];
/** Each waits a millisecond longer than the last, five seconds in all. */
const MAX_RETRIES = 100;

export interface TransferTarget {
  readonly engine: Engine;
  readonly fd: number;
  /** A call must start at a multiple of this. */
  readonly offsetAlignment: number;
  /** A read that ends before this offset means that someone has cut the file short. */
  readonly certainLength: number;
}

/** What is left of `pieces` after their first `count` bytes. */
function skip(pieces: readonly Piece[], count: number): Piece[] {
  let index = 0;
  let left = count;
  for (let piece = pieces[0]; piece && piece.length <= left; piece = pieces[++index]) left -= piece.length;
  const rest = pieces.slice(index);
  const [first] = rest;
  if (first && left > 0) {
    rest[0] = { hostAddress: first.hostAddress + left, length: first.length - left, bytes: first.bytes.subarray(left) };
  }
  return rest;
}

/** A whole read or write, in as many system calls as it takes. It unlocks the memory when it is over. */
export class Transfer implements Operation {
  declare readonly isWrite: boolean;
  declare readonly fd: number;
  declare offset: number;
  declare length: number;
  declare pieces: readonly Piece[];
  declare private readonly target: TransferTarget;
  declare private readonly locked: LockedRange;
  declare private readonly completion: Completion;
  /** The pieces that did not fit in the current call. */
  declare private later: readonly Piece[] | undefined;
  declare private retries: number;

  constructor(
    target: TransferTarget,
    isWrite: boolean,
    offset: number,
    length: number,
    locked: LockedRange,
    completion: Completion,
  ) {
    this.isWrite = isWrite;
    this.fd = target.fd;
    this.offset = offset;
    this.length = length;
    this.pieces = locked.pieces;
    this.target = target;
    this.locked = locked;
    this.completion = completion;
    this.later = undefined;
    this.retries = 0;
    if (this.pieces.length > MAX_VECTORS) this.select(this.pieces);
  }

  get isDirect(): boolean {
    return this.target.offsetAlignment > 1;
  }

  completed(result: number): void {
    try {
      const isDone = (result === this.length && !this.later) || this.carryOn(result);
      if (!isDone) return;
      this.locked.unlock();
    } catch (error) {
      this.fail(error);
      return;
    }
    this.completion.resolve();
  }

  /** Goes on after a call that did not do it all, and returns true if that needs no other call. */
  private carryOn(result: number): boolean {
    const { engine, offsetAlignment } = this.target;
    if ((result === EINTR || result === EAGAIN) && this.retries < MAX_RETRIES) {
      setTimeout(() => engine.start(this), ++this.retries);
      return false;
    }
    if (result < 0) throw systemError(result, this.isWrite ? "pwrite" : "pread");
    const remaining = this.later ? this.pieces.concat(this.later) : this.pieces;
    const done = roundDown(result, offsetAlignment);
    if (!this.isWrite && (result === 0 || done < result)) {
      this.padAfterEnd(this.offset + result, skip(remaining, result));
      return true;
    }
    if (done === 0) throw systemError(ENOSPC, "pwrite");
    this.offset += done;
    this.retries = 0;
    this.select(skip(remaining, done));
    engine.start(this);
    return false;
  }

  private select(pieces: readonly Piece[]): void {
    this.pieces = pieces.slice(0, MAX_VECTORS);
    this.later = pieces.length > MAX_VECTORS ? pieces.slice(MAX_VECTORS) : undefined;
    this.length = this.pieces.reduce((sum, piece) => sum + piece.length, 0);
  }

  private padAfterEnd(end: number, unread: readonly Piece[]): void {
    const { certainLength } = this.target;
    if (end < certainLength) throw new Error(`the file had ${certainLength} bytes and has been cut short`);
    for (const piece of unread) piece.bytes.fill(0);
  }

  private fail(error: unknown): void {
    try {
      this.locked.unlock();
    } catch {
      // A backing's hook threw. The request has already failed for an earlier cause.
    }
    this.completion.reject(error);
  }
}
