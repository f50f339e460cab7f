import type { DirtyBitmap, DirtyBitmapOptions, DirtyRange } from "./dirty-bitmap.ts";

export interface DirtyBitmapInfo {
  readonly name: string;
  readonly granularity: number;
  /** It records changes. */
  readonly enabled: boolean;
  /** It may have missed changes, as after a crash, so it can only be removed. */
  readonly inconsistent: boolean;
}

export interface AddBitmapOptions extends DirtyBitmapOptions {
  /** The default is true. */
  readonly enabled?: boolean | undefined;
}

/**
 * A disk's named bitmaps. A change is marked when it ends, well or not, and before its caller hears of that.
 *
 * The methods that return a promise take effect inside the call, so several calls in a row are one instant. The promise
 * tells that a crash can no longer bring back the old state as a consistent one. A failed `add` or `clear` is undone.
 */
export interface DirtyBitmaps {
  /** They outlast `close`. */
  readonly persistent: boolean;
  readonly readOnly: boolean;
  list(): DirtyBitmapInfo[];
  /** The bits as they are now. Later changes do not show in the copy. */
  copy(name: string): DirtyBitmap;
  /** The dirty parts of a range, in order; by default of the whole disk. */
  ranges(name: string, offset?: number, length?: number): Iterable<DirtyRange>;
  add(name: string, options?: AddBitmapOptions): Promise<void>;
  remove(name: string): Promise<void>;
  /** Clears the granules that lie wholly in a range; by default all. */
  clear(name: string, offset?: number, length?: number): Promise<void>;
  /** Marks all that is dirty in `bits`. */
  merge(name: string, bits: DirtyBitmap): Promise<void>;
  enable(name: string): Promise<void>;
  disable(name: string): Promise<void>;
}
