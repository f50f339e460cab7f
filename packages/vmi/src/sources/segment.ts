import type { FileSpan } from "./read-only-file.ts";

export const MAX_SEGMENTS = 2 ** 18;
export const PHYSICAL_LIMIT = 2n ** 52n;

/** Bytes of a file that hold guest memory from `gpa`. */
export interface Segment extends FileSpan {
  readonly gpa: number;
}

/** In order of address, with each address once. A dump made with paging lists a page for each mapping of it. */
export function withoutOverlap(segments: readonly Segment[]): Segment[] {
  const kept: Segment[] = [];
  let end = 0;
  for (const { gpa, offset, length } of segments.toSorted((left, right) => left.gpa - right.gpa)) {
    const repeated = Math.max(0, end - gpa);
    if (repeated >= length) continue;
    kept.push({ gpa: gpa + repeated, offset: offset + repeated, length: length - repeated });
    end = gpa + length;
  }
  return kept;
}
