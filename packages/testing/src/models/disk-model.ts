import { checkOptions } from "@guestio/errors";
import { firstDifference, violation } from "../conformance/failure.ts";

export interface DiskModelOptions {
  /** The unit that a power cut keeps or loses whole, and of every offset and length. The default is 512. */
  readonly sectorSize?: number | undefined;
  /** What the disk holds at first. By default that is whatever it first reads as. */
  readonly contents?: Uint8Array | "zeroes" | undefined;
}

const ANYTHING = "anything";
type Content = Uint8Array | typeof ANYTHING;

interface Sector {
  /** What a read may give. It is one thing, except after a power cut. */
  now: readonly Content[];
  /** What else a power cut may leave. */
  earlier: readonly Content[];
  changedAt: number;
  /** The sector holds what no completed write put there, so no flush has to keep that. */
  isLoose?: boolean;
}

/** The model of a disk: for each sector, what it holds and what a power cut may bring back. */
export class DiskModel {
  readonly #sectorSize: number;
  readonly #zeroes: Uint8Array;
  readonly #contents: DiskModelOptions["contents"];
  readonly #sectors = new Map<number, Sector>();
  #zeroesFrom = Number.POSITIVE_INFINITY;
  #changes = 0;

  constructor(options: DiskModelOptions = {}) {
    checkOptions("DiskModel", options, ["sectorSize", "contents"]);
    this.#sectorSize = options.sectorSize ?? 512;
    this.#zeroes = new Uint8Array(this.#sectorSize);
    this.#contents = options.contents instanceof Uint8Array ? Uint8Array.from(options.contents) : options.contents;
  }

  /** A write has completed. */
  write(offset: number, bytes: Uint8Array, { fua = false } = {}): void {
    const copy = new Uint8Array(bytes);
    this.#change(offset, bytes.length, fua, (at) => copy.subarray(at, at + this.#sectorSize));
  }

  writeZeroes(offset: number, length: number, { fua = false } = {}): void {
    this.#change(offset, length, fua, () => this.#zeroes);
  }

  /** The range may hold anything, as after a failed write or a discard that promises nothing. */
  forget(offset: number, length: number): void {
    this.#change(offset, length, false, () => ANYTHING);
  }

  /** Call it as a flush is sent, and call what it returns once that has succeeded. */
  beginFlush(): () => void {
    const covered = this.#changes;
    return () => {
      for (const sector of this.#sectors.values()) {
        if (sector.changedAt <= covered && !sector.isLoose) sector.earlier = [];
      }
    };
  }

  powerCut(): void {
    for (const sector of this.#sectors.values()) {
      sector.now = [...sector.now, ...sector.earlier];
      sector.earlier = [];
    }
  }

  /** All from `size` on is gone, and reads as zeroes if the disk grows. */
  truncate(size: number): void {
    this.#zeroesFrom = Math.min(this.#zeroesFrom, size);
    for (const offset of this.#sectors.keys()) if (offset >= size) this.#sectors.delete(offset);
  }

  /** Throws `CHECK_FAILED` unless a read may give these bytes. From then on it must give the same. */
  check(offset: number, bytes: Uint8Array): void {
    for (let at = 0; at < bytes.length; at += this.#sectorSize) {
      const found = bytes.subarray(at, at + this.#sectorSize);
      const sector = this.#sectorAt(offset + at);
      const match = sector.now.find((content) => content === ANYTHING || firstDifference(found, content) < 0);
      if (match === undefined) throw mismatch(offset + at, found, sector.now as Uint8Array[]);
      if (match === ANYTHING) [sector.earlier, sector.isLoose] = [[ANYTHING], true];
      sector.now = [match === ANYTHING ? new Uint8Array(found) : match];
    }
  }

  /** The stretches that have been changed or read, in order. */
  touched(): { offset: number; length: number }[] {
    const stretches: { offset: number; length: number }[] = [];
    for (const offset of Float64Array.from(this.#sectors.keys()).sort()) {
      const last = stretches.at(-1);
      if (last && last.offset + last.length === offset) last.length += this.#sectorSize;
      else stretches.push({ offset, length: this.#sectorSize });
    }
    return stretches;
  }

  #change(offset: number, length: number, isDurable: boolean, contentAt: (at: number) => Content): void {
    this.#changes++;
    for (let at = 0; at < length; at += this.#sectorSize) {
      const sector = this.#sectorAt(offset + at);
      sector.earlier = isDurable ? [] : [...sector.earlier, ...sector.now];
      sector.now = [contentAt(at)];
      sector.changedAt = this.#changes;
      sector.isLoose = false;
    }
  }

  #sectorAt(offset: number): Sector {
    const sector = this.#sectors.get(offset) ?? { now: [this.#firstContent(offset)], earlier: [], changedAt: 0 };
    this.#sectors.set(offset, sector);
    return sector;
  }

  #firstContent(offset: number): Content {
    if (this.#contents === "zeroes" || offset >= this.#zeroesFrom) return this.#zeroes;
    return this.#contents?.subarray(offset, offset + this.#sectorSize) ?? ANYTHING;
  }
}

function mismatch(offset: number, found: Uint8Array, [expected = found, ...others]: Uint8Array[]): Error {
  const at = firstDifference(found, expected);
  const rest = others.length > 0 ? ", and its sector is nothing else that a power cut may leave" : "";
  return violation(`byte ${offset + at} of the disk reads as ${found[at]}, but should be ${expected[at]}${rest}`);
}
