import { roundDown, roundUp, type SeededRandom, seededRandom } from "@guestio/disk";
import type { LogEntry } from "../log/entry.ts";
import { countBelow } from "../log/sorted.ts";
import type { Timeline, Window } from "../log/timeline.ts";
import type { CrashState, SectorRange } from "../states/state.ts";
import type { Strategy } from "./result.ts";

/** A window with at most this many writes has every subset tried. */
export const SMALL_WINDOW = 6;
/** A sample draws the fates of at most this many writes. The others are all kept, or all lost. */
const MAX_DRAWN = 32;
const MAX_TEARS = 8;
/** The parts of the budget after which flush points, and then subsets, take turns with the rest. */
const [FLUSH_POINT_SHARE, SUBSET_SHARE] = [0.4, 0.7];
/** After this many samples in a row that were seen before, few others can be left. */
const MAX_STALE_SAMPLES = 500;

export interface Candidate {
  readonly strategy: Strategy | "samples";
  readonly state: CrashState;
}

/** Gives the items in a seeded order, so that a search that is cut short has looked at all parts of the log. */
function* shuffled<Item>(items: readonly Item[], random: SeededRandom): Generator<Item> {
  const left = [...items];
  while (left.length > 0) {
    const index = random.below(left.length);
    yield left[index] as Item;
    left[index] = left.at(-1) as Item;
    left.pop();
  }
}

const sumOf = (windows: readonly Window[], count: (size: number) => number) =>
  windows.reduce((sum, { size }) => sum + count(size), 0);

/** Chooses the states to check. */
export class Plan {
  readonly totals: Readonly<Record<Strategy, number>>;
  readonly #timeline: Timeline;
  readonly #random: SeededRandom;
  readonly #small: readonly Window[];
  readonly #large: readonly Window[];
  readonly #tearable: readonly LogEntry[];
  /** A write tears only at multiples of this on the disk. */
  readonly #atomicSize: number;
  #staleSamples = 0;

  constructor(timeline: Timeline, seed: number, sectorSize = 0) {
    this.#atomicSize = Math.max(sectorSize, timeline.sectorSize);
    this.#timeline = timeline;
    this.#random = seededRandom(seed);
    this.#small = timeline.windows.filter(({ size }) => size <= SMALL_WINDOW);
    this.#large = timeline.windows.filter(({ size }) => size > SMALL_WINDOW);
    this.#tearable = timeline.entries.filter((entry) => this.#countTears(entry) > 0);
    const inLarge = sumOf(this.#large, (size) => size);
    this.totals = {
      flushPoints: 2 * timeline.windows.length,
      subsets: sumOf(this.#small, (size) => Math.max(0, 2 ** size - 2)),
      lostAlone: inLarge,
      keptAlone: inLarge,
      tornAlone: 2 * this.#tearable.length,
    };
  }

  /** `spent` gives the part of the budget that is gone, from 0 to 1. */
  *candidates(spent: () => number): Generator<Candidate> {
    const sources = new Map<Candidate["strategy"], Iterator<CrashState>>([
      ["flushPoints", this.#flushPoints()],
      ["subsets", this.#subsets()],
      ["lostAlone", this.#eachAlone((number) => [number])],
      ["keptAlone", this.#eachAlone((number, pending) => pending.toSpliced(pending.indexOf(number), 1))],
      ["tornAlone", this.#tornAlone()],
      ["samples", this.#samples()],
    ]);
    function* turnOf(strategy: Candidate["strategy"]): Generator<Candidate> {
      const next = sources.get(strategy)?.next();
      if (next && !next.done) yield { strategy, state: next.value };
      else sources.delete(strategy);
    }
    while (sources.has("flushPoints") && spent() < FLUSH_POINT_SHARE) yield* turnOf("flushPoints");
    while (sources.has("subsets") && spent() < SUBSET_SHARE) yield* turnOf("subsets");
    while (sources.size > 0) for (const strategy of sources.keys()) yield* turnOf(strategy);
  }

  noteSample(isNew: boolean): void {
    this.#staleSamples = isNew ? 0 : this.#staleSamples + 1;
  }

  /** The crash comes as late as it can, when the marks promise the most. */
  *#flushPoints(): Generator<CrashState> {
    for (const { point } of shuffled(this.#timeline.windows, this.#random)) {
      yield { point, lost: [] };
      yield { point, lost: this.#timeline.pendingAt(point) };
    }
  }

  *#subsets(): Generator<CrashState> {
    for (const { point, size } of shuffled(this.#small, this.#random)) {
      const pending = this.#timeline.pendingAt(point);
      for (let mask = 1; mask < 2 ** size - 1; mask++) {
        yield { point, lost: pending.filter((_, bit) => (mask >> bit) & 1) };
      }
    }
  }

  *#eachAlone(lose: (number: number, pending: number[]) => number[]): Generator<CrashState> {
    for (const { point } of shuffled(this.#large, this.#random)) {
      const pending = this.#timeline.pendingAt(point);
      for (const number of shuffled(pending, this.#random)) yield { point, lost: lose(number, pending) };
    }
  }

  /** Each write loses its head, and then its tail. The crash comes at once, before another write can mend it. */
  *#tornAlone(): Generator<CrashState> {
    for (const entry of shuffled(this.#tearable, this.#random)) {
      const { number, length } = entry;
      const sectors = length / this.#timeline.sectorSize;
      const tear = this.#drawTear(entry);
      const halves: SectorRange[] = [
        [0, tear],
        [tear, sectors],
      ];
      for (const half of halves) yield { point: number + 1, lost: [number], torn: new Map([[number, [half]]]) };
    }
  }

  *#samples(): Generator<CrashState> {
    while (this.#staleSamples < MAX_STALE_SAMPLES) yield this.#sample();
  }

  #sample(): CrashState {
    const random = this.#random;
    const point = random.below(this.#timeline.end + 1);
    const pending = this.#timeline.pendingAt(point);
    const anywhere = () => pending[random.below(pending.length)] as number;
    const isLatest = pending.length <= MAX_DRAWN || random.chance(0.5);
    const drawn = new Set(isLatest ? pending.slice(-MAX_DRAWN) : Array.from({ length: MAX_DRAWN }, anywhere));
    // The odds differ from sample to sample: some faults show when nearly all is lost, and others when nearly none is.
    const [losing, tearing] = [random.fraction(), random.fraction()];
    const lost: number[] = [];
    const kept: number[] = [];
    const torn = new Map<number, SectorRange[]>();
    for (const number of [...drawn].sort((a, b) => a - b)) {
      const isLost = random.chance(losing);
      (isLost ? lost : kept).push(number);
      const sectors = isLost && random.chance(tearing) ? this.#tear(number) : [];
      if (sectors.length > 0) torn.set(number, sectors);
    }
    if (random.chance(0.75)) return { point, lost, torn };
    for (const number of kept) pending.splice(countBelow(pending, number), 1);
    return { point, lost: pending, torn };
  }

  /** In how many places a write can tear. */
  #countTears({ offset, length }: LogEntry): number {
    const size = this.#atomicSize;
    return (roundUp(offset + length, size) - roundDown(offset, size)) / size - 1;
  }

  /** Picks a place to tear, in the log's sectors from the start of the write. */
  #drawTear(entry: LogEntry): number {
    const size = this.#atomicSize;
    const place = roundDown(entry.offset, size) + (1 + this.#random.below(this.#countTears(entry))) * size;
    return (place - entry.offset) / this.#timeline.sectorSize;
  }

  /** Cuts a write in a few places, and gives every other part. It gives none for a single sector. */
  #tear(number: number): SectorRange[] {
    const random = this.#random;
    const entry = this.#timeline.entry(number);
    if (this.#countTears(entry) < 1) return [];
    const sectors = entry.length / this.#timeline.sectorSize;
    const tears = Array.from({ length: 1 + random.below(MAX_TEARS) }, () => this.#drawTear(entry));
    const bounds = [...new Set([0, ...tears, sectors])].sort((a, b) => a - b);
    const parity = random.below(2);
    return bounds
      .slice(1)
      .map((end, index): SectorRange => [bounds[index] as number, end])
      .filter((_, index) => index % 2 === parity);
  }
}
