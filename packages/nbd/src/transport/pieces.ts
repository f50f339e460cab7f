import type { Piece } from "@guestio/guestmem";
import { hostAddressOf } from "@guestio/native";

export const NO_PIECES: readonly Piece[] = [];

/** Whoever holds the piece keeps the bytes alive, and so their address valid. */
export const pieceOf = (bytes: Uint8Array): Piece => ({
  hostAddress: hostAddressOf(bytes),
  length: bytes.length,
  bytes,
});

/** The memory that a transfer has still to fill or send. One list serves transfer after transfer. */
export class PieceList {
  /** Those from `first` up to `end` are left, less the first `skip` bytes. */
  readonly pieces: Piece[] = [];
  first = 0;
  end = 0;
  skip = 0;

  get isEmpty(): boolean {
    return this.first === this.end;
  }

  /** Returns the piece's length. */
  push(piece: Piece): number {
    if (piece.length > 0) this.pieces[this.end++] = piece;
    return piece.length;
  }

  /** Takes `length` bytes off the front. */
  advance(length: number): void {
    this.skip += length;
    for (; this.first < this.end; this.first++) {
      const pieceLength = (this.pieces[this.first] as Piece).length;
      if (this.skip < pieceLength) return;
      this.skip -= pieceLength;
    }
  }

  /** Also lets go of the memory, which may be a caller's. */
  clear(): void {
    while (this.end > 0) this.pieces[--this.end] = NOTHING;
    this.first = 0;
    this.skip = 0;
  }
}

const NOTHING: Piece = { hostAddress: Number.NaN, length: 0, bytes: new Uint8Array(0) };
