import { RangeMap, type SeededRandom, type Span, seededRandom } from "@guestio/disk";

/** A request that the cache has taken, and that may not have reached the disk. */
export type Change = {
  readonly offset: number;
  readonly length: number;
  /** It came with FUA, so no power cut can lose it. */
  readonly durable: boolean;
} & (
  | { readonly kind: "write"; readonly bytes: Uint8Array }
  | { readonly kind: "writeZeroes"; readonly keepAllocated: boolean }
  | { readonly kind: "discard" }
);

/** A change tears in at most this many places, as one that zeroes a range can cover terabytes. */
const MAX_TEARS = 16;
/** Roughly what a change takes besides its data, so that a stream of discards fills the cache too. */
const CHANGE_OVERHEAD = 256;

function overlaid(changes: readonly Change[]): RangeMap<Change> {
  const latest = new RangeMap<Change>();
  for (const change of changes) latest.set(change.offset, change.offset + change.length, change);
  return latest;
}

/** Cuts a change at sector boundaries, and keeps about half of the pieces. */
function tornPieces(change: Change, sectorSize: number, random: SeededRandom): [start: number, end: number][] {
  const sectors = change.length / sectorSize;
  const tears = Array.from({ length: 1 + random.below(MAX_TEARS) }, () => random.below(sectors));
  const pieces: [number, number][] = [];
  let from = 0;
  for (const to of [...tears.sort((a, b) => a - b), sectors]) {
    if (to > from && random.chance(0.5))
      pieces.push([change.offset + from * sectorSize, change.offset + to * sectorSize]);
    from = to;
  }
  return pieces;
}

/** The changes in the cache, oldest first. A position counts all changes before it, dropped ones too. */
export class ChangeLog {
  #changes: Change[] = [];
  #dropped = 0;
  #bytesAdded = 0;
  /** For each change, the bytes that had been added before it. */
  #bytesBefore: number[] = [];
  #latest = new RangeMap<Change>();

  /** The position after the newest change. */
  get end(): number {
    return this.#dropped + this.#changes.length;
  }

  /** The offset after the last byte that a write has changed. */
  get endOfData(): number {
    return this.#latest.spans.findLast(({ value }) => value.kind === "write")?.end ?? 0;
  }

  add(change: Change): void {
    this.#changes.push(change);
    this.#bytesBefore.push(this.#bytesAdded);
    this.#bytesAdded += CHANGE_OVERHEAD + (change.kind === "write" ? change.length : 0);
    this.#latest.set(change.offset, change.offset + change.length, change);
  }

  /** The memory that the changes from `position` on take. */
  bytesFrom(position: number): number {
    return this.#bytesAdded - (this.#bytesBefore[Math.max(0, position - this.#dropped)] ?? this.#bytesAdded);
  }

  /** The newest change for each part of a range that has one. */
  latestWithin(offset: number, length: number): Span<Change>[] {
    return this.#latest.within(offset, offset + length);
  }

  /** What to write to make the changes before `position` durable. Later FUA writes are there already, and must stay. */
  resultBefore(position: number): readonly Span<Change>[] {
    const count = position - this.#dropped;
    if (count <= 0) return [];
    return overlaid(this.#changes.filter((change, index) => index < count || change.durable)).spans;
  }

  dropBefore(position: number): void {
    if (position <= this.#dropped) return;
    this.#changes = this.#changes.slice(position - this.#dropped);
    this.#bytesBefore = this.#bytesBefore.slice(position - this.#dropped);
    this.#dropped = position;
    this.#latest = overlaid(this.#changes);
  }

  /**
   * What a power cut leaves. Each change is kept, lost or torn whatever befell the others, so a sector ends with any
   * one of its unflushed versions, just as if the writes had reached the medium in any order.
   */
  survivors(seed: number, sectorSize: number): readonly Span<Change>[] {
    const random = seededRandom(seed);
    // The odds differ from cut to cut: some faults show only when nearly all is lost, and others when nearly none is.
    const [keeping, tearing] = [random.fraction(), random.fraction() / 2];
    const result = new RangeMap<Change>();
    for (const change of this.#changes) {
      if (!change.durable && random.chance(tearing)) {
        for (const [start, end] of tornPieces(change, sectorSize, random)) result.set(start, end, change);
      } else if (change.durable || random.chance(keeping)) {
        result.set(change.offset, change.offset + change.length, change);
      }
    }
    return result.spans;
  }
}
