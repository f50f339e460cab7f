import { setTimeout } from "node:timers";
import { type Piece, type RequestBuffers, ReusableLock } from "@guestio/guestmem";
import { MAX_VECTORS, systemError } from "@guestio/native";
import type { Completion } from "../../completion.ts";
import { roundDown } from "../../geometry.ts";
import type { Engine, Operation } from "./engines/engine.ts";

const [EINTR, EAGAIN, ENOSPC] = [-4, -11, -28];
/** Each retry waits a millisecond longer than the last, five seconds in all. */
const MAX_RETRIES = 100;
const NO_PIECES: readonly Piece[] = [];

export interface TransferTarget {
  readonly engine: Engine;
  readonly fd: number;
  /** A call must start at a multiple of this. */
  readonly offsetAlignment: number;
  /** A read that ends before this offset means that someone has cut the file short. */
  readonly certainLength: number;
  /** Takes back a transfer that is over. */
  recycle(transfer: Transfer): void;
}

export const truncatedError = (length: number): Error =>
  new Error(`the file had ${length} bytes and has been cut short`);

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

/** A whole read or write, in as many system calls as it takes. One record serves many requests in turn. */
export class Transfer implements Operation {
  readonly fd: number;
  readonly isDirect: boolean;
  isWrite = false;
  offset = 0;
  length = 0;
  pieces = NO_PIECES;
  readonly #target: TransferTarget;
  readonly #lock = new ReusableLock();
  #completion: Completion | undefined;
  /** The pieces that did not fit in the current call. */
  #later: readonly Piece[] | undefined;
  #retries = 0;

  constructor(target: TransferTarget) {
    this.fd = target.fd;
    this.isDirect = target.offsetAlignment > 1;
    this.#target = target;
  }

  /** Locks the request's memory and sets `pieces`, or gives false if that memory has no mapping. */
  tryLock(isWrite: boolean, buffers: RequestBuffers): boolean {
    if (!this.#lock.tryLock(buffers, !isWrite)) return false;
    this.isWrite = isWrite;
    this.length = buffers.length;
    this.pieces = this.#lock.pieces;
    return true;
  }

  start(offset: number, completion: Completion): void {
    this.offset = offset;
    this.#completion = completion;
    this.#retries = 0;
    if (this.pieces.length > MAX_VECTORS) this.#select(this.pieces);
    this.#target.engine.start(this);
  }

  /** Unlocks the memory and gives the record back. It throws what a backing's hook throws. */
  release(): void {
    this.pieces = NO_PIECES;
    this.#later = this.#completion = undefined;
    this.#lock.unlock();
    this.#target.recycle(this);
  }

  completed(result: number): void {
    const completion = this.#completion as Completion;
    let next: "done" | "call again" | "wait" = "done";
    try {
      if (result !== this.length || this.#later !== undefined) next = this.#afterPartial(result);
      if (next === "done") this.release();
    } catch (error) {
      this.#fail(error, completion);
      return;
    }
    if (next === "done") completion.resolve();
    else this.#callAgain(next === "wait");
  }

  #afterPartial(result: number): "done" | "call again" | "wait" {
    if ((result === EINTR || result === EAGAIN) && this.#retries++ < MAX_RETRIES) return "wait";
    if (result < 0) throw systemError(result, this.isWrite ? "pwrite" : "pread");
    const remaining = this.#later ? this.pieces.concat(this.#later) : this.pieces;
    const done = roundDown(result, this.#target.offsetAlignment);
    if (!this.isWrite && (result === 0 || done < result)) {
      this.#padAfterEnd(this.offset + result, skip(remaining, result));
      return "done";
    }
    if (done === 0) throw systemError(ENOSPC, "pwrite");
    this.offset += done;
    this.#retries = 0;
    this.#select(skip(remaining, done));
    return "call again";
  }

  #callAgain(waits: boolean): void {
    const { engine } = this.#target;
    if (waits) setTimeout(() => engine.start(this), this.#retries);
    else engine.start(this);
  }

  #select(pieces: readonly Piece[]): void {
    this.pieces = pieces.slice(0, MAX_VECTORS);
    this.#later = pieces.length > MAX_VECTORS ? pieces.slice(MAX_VECTORS) : undefined;
    this.length = this.pieces.reduce((sum, piece) => sum + piece.length, 0);
  }

  #padAfterEnd(end: number, unread: readonly Piece[]): void {
    const { certainLength } = this.#target;
    if (end < certainLength) throw truncatedError(certainLength);
    for (const piece of unread) piece.bytes.fill(0);
  }

  #fail(error: unknown, completion: Completion): void {
    try {
      this.release();
    } catch {
      // A backing's hook threw. The request has already failed for an earlier cause.
    }
    completion.reject(error);
  }
}
