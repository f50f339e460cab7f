import type { Piece } from "@guestio/guestmem";
import { MAX_VECTORS } from "@guestio/native";
import type { Operation } from "./engine.ts";

/** Larger calls save little more, and would turn a queue of small requests into one, for which all then wait. */
const MAX_MERGED_LENGTH = 64 * 1024;

/** Operations on adjacent bytes of one file, as a single call. */
export class MergedOperation implements Operation {
  readonly isWrite: boolean;
  readonly fd: number;
  readonly offset: number;
  length: number;
  readonly pieces: Piece[];
  readonly #members: Operation[];
  readonly #runAlone: (member: Operation) => void;

  static canJoin(first: Operation, next: Operation): boolean {
    return (
      next.offset === first.offset + first.length &&
      next.fd === first.fd &&
      next.isWrite === first.isWrite &&
      first.length + next.length <= MAX_MERGED_LENGTH &&
      first.pieces.length + next.pieces.length <= MAX_VECTORS
    );
  }

  constructor(first: Operation, runAlone: (member: Operation) => void) {
    this.isWrite = first.isWrite;
    this.fd = first.fd;
    this.offset = first.offset;
    this.length = first.length;
    this.pieces = [...first.pieces];
    this.#members = [first];
    this.#runAlone = runAlone;
  }

  add(next: Operation): void {
    this.length += next.length;
    for (const piece of next.pieces) this.pieces.push(piece);
    this.#members.push(next);
  }

  completed(result: number): void {
    for (const member of this.#members) {
      // Only a call of its own tells whether the fault was this member's.
      if (result === this.length) member.completed(member.length);
      else this.#runAlone(member);
    }
  }
}
