import { checkOptions } from "@guestio/errors";
import { PAGE_SIZE } from "@guestio/guestmem";
import fc, { type Arbitrary } from "fast-check";
import { lengthOfRanges, type MemoryLayout, type RequestDescription, type RequestSequence } from "../descriptions.ts";
import { checkWholeNumbers, mostly, nearEdges, plain, rarely, upTo } from "./choices.ts";
import { memoryLayouts } from "./layouts.ts";
import { MAX_LENGTH, MAX_RANGES, rangeLists } from "./ranges.ts";

export interface RequestConstraints {
  /** The disk's size in bytes. */
  readonly size: number;
  /** The default is 512. */
  readonly sectorSize?: number | undefined;
  /** The longest read or write, included. The default is 64 KiB, or a sector if that is more. */
  readonly maxLength?: number | undefined;
  /** The default is 30. */
  readonly maxRequests?: number | undefined;
}

/** Where chunks, tables and 32 bits end. Requests crowd around these, so that they meet on a disk of any size. */
const BOUNDARIES = [0, 2 ** 16, 2 ** 21, 2 ** 31, 2 ** 32];

function settingsOf(constraints: RequestConstraints) {
  const owner = "requestSequences";
  checkOptions(owner, constraints, ["size", "sectorSize", "maxLength", "maxRequests"]);
  const { size, sectorSize = 512, maxLength = Math.max(2 ** 16, sectorSize), maxRequests = 30 } = constraints;
  checkWholeNumbers(owner, 1, MAX_LENGTH, { sectorSize, maxRequests });
  checkWholeNumbers(owner, sectorSize, MAX_LENGTH, { maxLength });
  checkWholeNumbers(owner, sectorSize, Number.MAX_SAFE_INTEGER, { size });
  return { size, sectorSize, maxLength: Math.min(maxLength, size), maxRequests };
}

/** Layouts with room for the longest request, however it is cut. */
export const layoutsForRequests = (constraints: RequestConstraints): Arbitrary<MemoryLayout> =>
  memoryLayouts({ minPages: Math.ceil(settingsOf(constraints).maxLength / PAGE_SIZE) + MAX_RANGES });

/** One request. Now and then it is out of bounds or misaligned, or its buffers reach into a hole. */
export function diskRequests(layout: MemoryLayout, constraints: RequestConstraints): Arbitrary<RequestDescription> {
  const { size, sectorSize, maxLength } = settingsOf(constraints);
  const inSectors = (max: number) =>
    nearEdges(Math.floor(max / sectorSize), Math.ceil(PAGE_SIZE / sectorSize)).map((count) => count * sectorSize);
  const place = plain({
    boundary: fc.constantFrom(...BOUNDARIES.filter((offset) => offset < size), size),
    distance: inSectors(maxLength),
    isBelow: fc.boolean(),
    error: mostly(fc.constant(0), fc.constantFrom(1, sectorSize, 2 ** 32), 30),
  });
  const placed = <Rest extends object>(rest: Arbitrary<Rest>, lengthOf: (rest: Rest) => number) =>
    fc.tuple(rest, place, fc.boolean()).map(([rest, { boundary, distance, isBelow, error }, overtakes]) => {
      const wish = Math.min(boundary + (isBelow ? -distance : distance), size - lengthOf(rest));
      return { ...rest, offset: Math.max(0, wish - (wish % sectorSize)) + error, overtakes };
    });
  const buffers = (pages: "usable" | "distinct") =>
    mostly(
      rangeLists({ layout, pages, multipleOf: sectorSize, maxLength }),
      rangeLists({ layout, multipleOf: sectorSize, maxLength }),
      20,
    );
  const length = inSectors(Math.min(size, 3 * maxLength));
  const write = plain({ kind: fc.constant("write" as const), ranges: buffers("usable"), fua: rarely() });
  const read = plain({ kind: fc.constant("read" as const), ranges: buffers("distinct") });
  const zeroes = plain({ kind: fc.constant("writeZeroes" as const), length, fua: rarely(), keepAllocated: rarely(3) });
  const other = plain({ kind: fc.constantFrom("discard" as const, "extents" as const), length });
  return fc.oneof(
    { weight: 5, arbitrary: placed(write, ({ ranges }) => lengthOfRanges(ranges)) },
    { weight: 3, arbitrary: placed(read, ({ ranges }) => lengthOfRanges(ranges)) },
    { weight: 1, arbitrary: placed(zeroes, ({ length }) => length) },
    { weight: 2, arbitrary: placed(other, ({ length }) => length) },
    { weight: 1, arbitrary: plain({ kind: fc.constant("flush" as const), overtakes: fc.boolean() }) },
  );
}

/** Requests of every kind for a disk of this size, with the memory that their buffers lie in. */
export function requestSequences(constraints: RequestConstraints): Arbitrary<RequestSequence> {
  const { maxRequests } = settingsOf(constraints);
  return layoutsForRequests(constraints).chain((layout) =>
    plain({ layout: fc.constant(layout), requests: upTo(maxRequests, diskRequests(layout, constraints)) }),
  );
}
