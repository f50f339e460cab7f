import { DirtyBitmap, type DirtyRange } from "./dirty-bitmap.ts";
import type { DirtyBitmaps } from "./dirty-bitmaps.ts";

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
