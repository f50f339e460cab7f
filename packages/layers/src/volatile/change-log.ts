import { RangeMap, type SeededRandom, type Span, seededRandom } from "@guestio/disk";
import type { LostChange, PowerCut } from "./cut-report.ts";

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

/** A change in the log. */
type Entry = Change & {
  readonly position: number;
  /** The bytes that had been added to the log before it. */
  readonly bytesBefore: number;
};

const lay = (entry: Entry, over: RangeMap<Entry>) => over.set(entry.offset, entry.offset + entry.length, entry);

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
  /** By position. */
  readonly #entries = new Map<number, Entry>();
  readonly #latest = new RangeMap<Entry>();
  readonly #latestDurable = new RangeMap<Entry>();
  #dropped = 0;
  #bytesAdded = 0;

  /** The position after the newest change. */
  get end(): number {
    return this.#dropped + this.#entries.size;
  }

  /** The offset after the last byte that a write has changed. */
  get endOfData(): number {
    return [...this.#latest.within()].findLast(({ value }) => value.kind === "write")?.end ?? 0;
  }

  add(change: Change): void {
    const entry = { position: this.end, bytesBefore: this.#bytesAdded, ...change };
    this.#entries.set(entry.position, entry);
    this.#bytesAdded += CHANGE_OVERHEAD + (change.kind === "write" ? change.length : 0);
    lay(entry, this.#latest);
    if (entry.durable) lay(entry, this.#latestDurable);
  }

  /** The memory that the changes from `position` on take. */
  bytesFrom(position: number): number {
    return this.#bytesAdded - (this.#entries.get(Math.max(position, this.#dropped))?.bytesBefore ?? this.#bytesAdded);
  }

  /** The newest change for each part of a range that has one. */
  latestWithin(offset: number, length: number): Iterable<Span<Change>> {
    return this.#latest.within(offset, offset + length);
  }

  firstWithin(offset: number, length: number): Span<Change> | undefined {
    return this.#latest.first(offset, offset + length);
  }

  /** What to write to make the changes before `position` durable. Later FUA writes are there already, and must stay. */
  resultBefore(position: number): Iterable<Span<Change>> {
    const result = this.#overlaidBefore(position);
    for (const { start, end } of [...result.within()]) {
      for (const durable of this.#latestDurable.within(start, end)) {
        if (durable.value.position >= position) result.set(durable.start, durable.end, durable.value);
      }
    }
    return result.within();
  }

  /** It looks only at the ranges of what it drops, as many flushes may wait behind a long log. */
  dropBefore(position: number): void {
    for (const { start, end } of this.#overlaidBefore(position).within()) {
      for (const latest of [this.#latest, this.#latestDurable]) {
        for (const span of latest.within(start, end)) {
          if (span.value.position < position) latest.delete(span.start, span.end);
        }
      }
    }
    while (this.#dropped < position) this.#entries.delete(this.#dropped++);
  }

  #overlaidBefore(position: number): RangeMap<Entry> {
    const overlaid = new RangeMap<Entry>();
    for (let at = this.#dropped; at < position; at++) lay(this.#entries.get(at) as Entry, overlaid);
    return overlaid;
  }

  /**
   * What a power cut leaves. Each change is kept, lost or torn whatever befell the others, so a sector ends with any
   * one of its unflushed versions, just as if the writes had reached the medium in any order.
   */
  survivors(seed: number, sectorSize: number): { spans: Iterable<Span<Change>>; cut: PowerCut } {
    const random = seededRandom(seed);
    // The odds differ from cut to cut: some faults show only when nearly all is lost, and others when nearly none is.
    const [keeping, tearing] = [random.fraction(), random.fraction() / 2];
    const result = new RangeMap<Change>();
    const lost: LostChange[] = [];
    let unflushed = 0;
    for (const change of this.#entries.values()) {
      const { position: number, kind, offset, length, durable } = change;
      let pieces: [start: number, end: number][] = [];
      if (!durable && random.chance(tearing)) pieces = tornPieces(change, sectorSize, random);
      else if (durable || random.chance(keeping)) pieces = [[offset, offset + length]];
      for (const [start, end] of pieces) result.set(start, end, change);
      const kept = pieces.map(([start, end]) => ({ offset: start, length: end - start }));
      if (kept.reduce((sum, piece) => sum + piece.length, 0) < length)
        lost.push({ number, kind, offset, length, kept });
      if (!durable) unflushed++;
    }
    return { spans: result.within(), cut: { seed, unflushed, lost } };
  }
}
