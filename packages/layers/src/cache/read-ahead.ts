/** Enough for a guest that reads several files at once. */
const STREAMS = 16;

/**
 * Tells how far to read ahead: as far as the reads before this one came in sequence, up to a limit.
 * Each byte that is fetched on a guess is thus matched by one that was asked for.
 */
export class ReadAhead {
  readonly #limit: number;
  /** Where each stream of sequential reads began and where it has got to. */
  readonly #streams = Array.from({ length: STREAMS }, () => ({ start: -1, end: -1, hasMissed: false }));
  #oldest = 0;

  constructor(limit: number) {
    this.#limit = limit;
  }

  /** Notes a read, and gives the number of bytes after it that are worth fetching. */
  after(offset: number, end: number, isHit: boolean): number {
    for (const stream of this.#streams) {
      if (stream.end !== offset) continue;
      stream.end = end;
      stream.hasMissed ||= !isHit;
      // A stream that the cache has served so far most likely ends where it ended last time.
      return stream.hasMissed ? Math.min(offset - stream.start, this.#limit) : 0;
    }
    const stream = this.#streams[this.#oldest] as { start: number; end: number; hasMissed: boolean };
    this.#oldest = (this.#oldest + 1) % STREAMS;
    stream.start = offset;
    stream.end = end;
    stream.hasMissed = !isHit;
    return 0;
  }
}
