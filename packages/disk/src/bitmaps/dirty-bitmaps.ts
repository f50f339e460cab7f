import { allParts } from "../parts.ts";
import { DirtyBitmap, type DirtyBitmapOptions, type DirtyRange } from "./dirty-bitmap.ts";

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

/** Gives `to` each consistent bitmap of `from`, as it is during the call, in place of any of the same name. */
export async function copyDirtyBitmaps(from: DirtyBitmaps, to: DirtyBitmaps): Promise<void> {
  const present = new Set(to.list().map(({ name }) => name));
  const steps: Promise<void>[] = [];
  for (const { name, granularity, enabled, inconsistent } of from.list()) {
    if (inconsistent) continue;
    const bits = from.copy(name);
    if (present.has(name)) steps.push(to.remove(name));
    steps.push(to.add(name, { granularity, enabled }), to.merge(name, bits));
  }
  await allParts(steps);
}

/** The same bitmaps in the offsets of a layer that shows `size()` bytes from `start` on. */
export function bitmapWindow(whole: DirtyBitmaps, start: number, size: () => number): DirtyBitmaps {
  const lengthFrom = (offset: number, length = size()) => Math.max(0, Math.min(length, size() - offset));
  function* ranges(name: string, offset = 0, length?: number): Generator<DirtyRange> {
    for (const range of whole.ranges(name, start + offset, lengthFrom(offset, length))) {
      yield { offset: range.offset - start, length: range.length };
    }
  }
  return {
    persistent: whole.persistent,
    readOnly: whole.readOnly,
    list: () => whole.list(),
    ranges,
    copy(name) {
      const granularity = whole.list().find((info) => info.name === name)?.granularity;
      const bits = new DirtyBitmap(size(), { granularity });
      for (const { offset, length } of ranges(name)) bits.mark(offset, length);
      return bits;
    },
    add: (name, options) => whole.add(name, options),
    remove: (name) => whole.remove(name),
    clear: (name, offset = 0, length = undefined) => whole.clear(name, start + offset, lengthFrom(offset, length)),
    async merge(name, bits) {
      // Finer granules keep the move from marking much more than it must.
      const moved = new DirtyBitmap(start + size(), { granularity: Math.min(bits.granularity, 4096) });
      for (const { offset, length } of bits.ranges()) moved.mark(start + offset, length);
      await whole.merge(name, moved);
    },
    enable: (name) => whole.enable(name),
    disable: (name) => whole.disable(name),
  };
}
