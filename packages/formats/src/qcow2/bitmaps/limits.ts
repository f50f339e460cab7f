import { MAX_BITMAP_BITS } from "@guestio/disk";

const MAX_BITMAPS = 4096;
/** The bits of all bitmaps, were none of their clusters left out. It is 2,048 bitmaps of 1 TiB in 64 KiB granules. */
const MAX_BYTES = 2 ** 32;
const MAX_CLUSTERS = 2 ** 20;

/** Bounds the time and memory that the bitmaps of one image can take. */
export class BitmapBudget {
  readonly #clusterSize: number;
  #bitmaps = 0;
  #clusters = 0;

  constructor(clusterSize: number) {
    this.#clusterSize = clusterSize;
  }

  /** Counts a bitmap whose table has `entries`, or else names the limit that it would exceed. */
  take(entries: number): string | undefined {
    const most = Math.min(MAX_CLUSTERS, MAX_BYTES / this.#clusterSize);
    if (entries * this.#clusterSize * 8 > MAX_BITMAP_BITS) return `a bitmap can have ${MAX_BITMAP_BITS} bits at most`;
    if (this.#bitmaps === MAX_BITMAPS) return `an image can have ${MAX_BITMAPS} bitmaps at most`;
    if (this.#clusters + entries > most) return `an image's bitmaps can span ${most} clusters at most`;
    this.#bitmaps++;
    this.#clusters += entries;
    return undefined;
  }
}
