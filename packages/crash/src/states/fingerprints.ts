import { eachInFlight, RangeMap } from "@guestio/disk";
import { isChange, type LogEntry } from "../log/entry.ts";
import type { Piece } from "./history.ts";
import type { Recording } from "./recording.ts";
import type { CrashState } from "./state.ts";

/** Two numbers below this add up exactly. */
const MODULUS = 2 ** 52;
const CHUNK_SIZE = 256 * 1024;
/** A longer segment of the base is not read, or discarding a whole disk would cost a reading of it. */
const MAX_BASE_SEGMENT = 4 * 2 ** 20;
const READS_AT_ONCE = 16;

const add = (a: number, b: number) => (a + b) % MODULUS;
const subtract = (a: number, b: number) => (a - b + MODULUS) % MODULUS;

function avalanche(word: number): number {
  const once = Math.imul(word ^ (word >>> 16), 0x85ebca6b);
  const twice = Math.imul(once ^ (once >>> 13), 0xc2b2ae35);
  return (twice ^ (twice >>> 16)) >>> 0;
}

/** A hash of some words and their place on the disk. The hash of zeroes is 0, so they never have to be read. */
function hashOf(words: Int32Array, from: number, to: number, offset: number): number {
  let a = avalanche((offset % 2 ** 32) + 1);
  let b = avalanche(Math.floor(offset / 2 ** 32) ^ ~a);
  let any = 0;
  for (let index = from; index < to; index++) {
    const word = words[index] as number;
    any |= word;
    a = Math.imul(a ^ word, 0x9e3779b1);
    a ^= a >>> 15;
    b = Math.imul(b + a, 0x2c1b3c6d);
    b ^= b >>> 13;
  }
  return any === 0 ? 0 : (avalanche(b) >>> 12) * 2 ** 32 + avalanche(a ^ b);
}

const lossless = (point: number): CrashState => ({ point, lost: [] });

const ONE_WORD = Int32Array.of(1);
const hashOfOffset = (offset: number) => hashOf(ONE_WORD, 0, 1, offset);

/**
 * Recognises states that have the same content. A state's fingerprint is the sum of the hashes of its sectors, less
 * that of the base, so it follows from a neighbour's and the sectors in which the two differ.
 */
export class Fingerprints {
  readonly #recording: Recording;
  /** By point: the fingerprint with nothing lost. */
  readonly #lossless: Float64Array;
  /** The sums of whole changes, by their numbers. */
  readonly #ofChanges: Float64Array;
  /** The sums of whole segments of the base, by their offsets. */
  readonly #ofBase = new Map<number, number>();
  readonly #buffers: Uint8Array[] = [];

  /** Reads the log once, and the parts of the base that it overwrites. */
  static async of(recording: Recording, signal?: AbortSignal): Promise<Fingerprints> {
    const fingerprints = new Fingerprints(recording);
    await fingerprints.#sumLog(signal);
    return fingerprints;
  }

  private constructor(recording: Recording) {
    this.#recording = recording;
    this.#lossless = new Float64Array(recording.timeline.end + 1);
    this.#ofChanges = new Float64Array(recording.timeline.end).fill(Number.NaN);
  }

  /** Equal for states that give a checker the same bytes and the same marks. */
  async keyOf(state: CrashState): Promise<string> {
    const marks = this.#recording.timeline.countMarksBefore(state.point);
    return `${await this.#fingerprintOf(state)} ${this.#recording.sizeOf(state)} ${marks}`;
  }

  async #sumLog(signal: AbortSignal | undefined): Promise<void> {
    const sums = this.#lossless;
    const sumChange = async ({ number, offset, length }: LogEntry) => {
      signal?.throwIfAborted();
      sums[number + 1] = await this.#difference(lossless(number), lossless(number + 1), offset, offset + length);
    };
    await eachInFlight(this.#recording.timeline.entries.filter(isChange), sumChange, READS_AT_ONCE);
    for (let point = 1; point < sums.length; point++)
      sums[point] = add(sums[point - 1] as number, sums[point] as number);
  }

  /** The sum starts from the crash's own point or from that of the first loss, whichever differs in fewer changes. */
  async #fingerprintOf(state: CrashState): Promise<number> {
    const { point, lost } = state;
    const [firstLost = point] = lost;
    const isMostlyLost = lost.length > (point - firstLost) / 2;
    const near = lossless(isMostlyLost ? firstLost : point);
    const ranges = new RangeMap<true>();
    for (const number of isMostlyLost ? survivorsFrom(firstLost, state) : lost) {
      const { offset, length } = this.#recording.timeline.entry(number);
      ranges.set(offset, offset + length, true);
    }
    let sum = this.#lossless[near.point] as number;
    for (const { start, end } of ranges.within()) sum = add(sum, await this.#difference(near, state, start, end));
    return sum;
  }

  async #difference(from: CrashState, to: CrashState, start: number, end: number): Promise<number> {
    return subtract(await this.#sumOfRange(to, start, end), await this.#sumOfRange(from, start, end));
  }

  async #sumOfRange(state: CrashState, start: number, end: number): Promise<number> {
    let sum = 0;
    for (const piece of this.#recording.history.piecesOf(state, start, end)) {
      sum = add(sum, await (piece.change ? this.#sumOfChange(piece, piece.change) : this.#sumOfBase(piece)));
    }
    return sum;
  }

  async #sumOfChange(piece: Piece, { number, length }: LogEntry): Promise<number> {
    if (piece.end - piece.start < length) return this.#read(piece);
    if (Number.isNaN(this.#ofChanges[number])) this.#ofChanges[number] = await this.#read(piece);
    return this.#ofChanges[number] as number;
  }

  async #sumOfBase(piece: Piece): Promise<number> {
    let sum = 0;
    for (let start = piece.start; start < piece.end; ) {
      const segment = this.#recording.history.segmentAt(start);
      const end = Math.min(segment.end, piece.end);
      const part = { start, end, change: undefined };
      if (segment.end - segment.start > MAX_BASE_SEGMENT) {
        // A hash of the offsets stands in for the content. It also adds up over the parts of a range, and equals no
        // real content.
        sum = add(sum, subtract(hashOfOffset(end), hashOfOffset(start)));
      } else if (start > segment.start || end < segment.end) {
        sum = add(sum, await this.#read(part));
      } else {
        const whole = this.#ofBase.get(start) ?? (await this.#read(part));
        this.#ofBase.set(start, whole);
        sum = add(sum, whole);
      }
      start = end;
    }
    return sum;
  }

  async #read(piece: Piece): Promise<number> {
    const place = this.#recording.locate(piece);
    if (!place) return 0;
    const { sectorSize } = this.#recording.timeline;
    const buffer = this.#buffers.pop() ?? new Uint8Array(CHUNK_SIZE);
    const words = new Int32Array(buffer.buffer);
    let sum = 0;
    for (let start = piece.start; start < piece.end; start += CHUNK_SIZE) {
      const length = Math.min(CHUNK_SIZE, piece.end - start);
      await place.disk.read(place.offset + start - piece.start, buffer.subarray(0, length));
      for (let at = 0; at < length; at += sectorSize) {
        sum = add(sum, hashOf(words, at / 4, (at + sectorSize) / 4, start + at));
      }
    }
    this.#buffers.push(buffer);
    return sum;
  }
}

/** The entries from `first` on of which anything survives. */
function survivorsFrom(first: number, { point, lost, torn }: CrashState): number[] {
  const survivors = [...(torn?.keys() ?? [])].filter((number) => number < point);
  for (let number = first, index = 0; number < point; number++) {
    if (lost[index] === number) index++;
    else survivors.push(number);
  }
  return survivors;
}
