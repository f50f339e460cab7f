import { violation } from "@guestio/testing";

const SECTOR_SIZE = 512;
const ANYTHING = -1;

/** A checksum of each sector. */
export function contentsOf(bytes: Uint8Array): number[] {
  const words = new Int32Array(bytes.buffer, bytes.byteOffset, bytes.length / 4);
  const contents: number[] = [];
  for (let at = 0; at < words.length; ) {
    // Two sums side by side take half the time of one.
    let even = 0;
    let odd = 0;
    for (const end = at + SECTOR_SIZE / 4; at < end; at += 2) {
      even = (Math.imul(even, 0x0100_0193) + (words[at] as number)) | 0;
      odd = (Math.imul(odd, 0x0100_0193) + (words[at + 1] as number)) | 0;
    }
    contents.push((Math.imul(even, 0x2545_f491) + odd) & 0x7fff_ffff);
  }
  return contents;
}

/** What a discard leaves that promises nothing. */
export const anything = (length: number): number[] => new Array(length / SECTOR_SIZE).fill(ANYTHING);

interface Sector {
  /** What was durable last, and all that was written since. No loss may leave anything else. */
  possible: number[];
  /** What a read must give and a flush must keep. It is undefined after a failure, until the sector is written again. */
  promised: number | undefined;
}

/** The contract of a flush, for a client that carries on: what each sector may hold, and what it has been promised. */
export class FlushModel {
  readonly #sectors = new Map<number, Sector>();
  /** Those that have more than one possible content. */
  readonly #unsettled = new Set<Sector>();

  /** A change has succeeded. */
  acknowledge(offset: number, contents: readonly number[], isDurable: boolean): void {
    let key = offset / SECTOR_SIZE;
    for (const content of contents) {
      const sector = this.#sectors.get(key);
      if (!sector) this.#sectors.set(key, { possible: [content], promised: content });
      else {
        sector.promised = content;
        if (isDurable) this.#settle(sector, content);
        else this.#allow(sector, content);
      }
      key++;
    }
  }

  /** A change has failed, and may have landed. */
  fail(offset: number, contents: readonly number[]): void {
    for (const [index, content] of contents.entries()) {
      const sector = this.#sectors.get(offset / SECTOR_SIZE + index) as Sector;
      this.#allow(sector, content);
      sector.promised = undefined;
    }
  }

  /** A flush that began after all changes so far has succeeded. */
  flush(): void {
    for (const sector of this.#unsettled) if (sector.promised !== undefined) this.#settle(sector, sector.promised);
  }

  /** The client has been told that what it has not flushed may be lost. */
  reportLoss(): void {
    for (const sector of this.#unsettled) sector.promised = undefined;
  }

  /** While a loss is yet to be reported, a read may give what it has left. */
  check(offset: number, bytes: Uint8Array, mayHaveLost: boolean): void {
    const contents = contentsOf(bytes);
    for (let index = 0; index < contents.length; index++) {
      const content = contents[index] as number;
      const { possible, promised } = this.#sectors.get(offset / SECTOR_SIZE + index) as Sector;
      if (content === promised) continue;
      const allowed = promised === undefined || mayHaveLost ? possible : [promised];
      if (allowed.includes(content) || allowed.includes(ANYTHING)) continue;
      const found = content === 0 ? "zeroes" : "other bytes";
      const problem = allowed.length === 1 ? "what it was promised to keep" : "any of its versions";
      throw violation(`the sector at ${offset + index * SECTOR_SIZE} holds ${found}, and not ${problem}`);
    }
  }

  #allow(sector: Sector, content: number): void {
    sector.possible.push(content);
    this.#unsettled.add(sector);
  }

  #settle(sector: Sector, content: number): void {
    sector.possible = [content];
    this.#unsettled.delete(sector);
  }
}
