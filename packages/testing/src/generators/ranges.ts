import { checkOptions, invalidArgument } from "@guestio/errors";
import { PAGE_SIZE } from "@guestio/guestmem";
import fc, { type Arbitrary } from "fast-check";
import type { MemoryLayout, RangeDescription } from "../descriptions.ts";
import { checkWholeNumbers, mostly, nearEdges, plain, upTo } from "./choices.ts";
import { ADDRESS_LIMIT, nearbyPages, usablePages } from "./layouts.ts";

export interface RangeConstraints {
  /** Pages come from this memory. By default they lie around 0, 2^31, 2^32, 2^43, 2^44 and 2^53, as addresses. */
  readonly layout?: MemoryLayout | undefined;
  /**
   * `"any"`, the default, strays into the layout's holes and read-only regions. `"usable"` keeps to pages that can be
   * written, and `"distinct"` also names none twice.
   */
  readonly pages?: "any" | "usable" | "distinct" | undefined;
  /** The length, of all ranges together, is a multiple of this. The default is 1. */
  readonly multipleOf?: number | undefined;
  /** Included, and at most 4 MiB. The default is 32 KiB. */
  readonly maxLength?: number | undefined;
}

export const MAX_LENGTH = 4 * 2 ** 20;
export const MAX_RANGES = 6;

/** At 2^43 and 2^44 the page number itself passes 31 and 32 bits. */
const BOUNDARY_PAGES = [0, 2 ** 31, 2 ** 32, 2 ** 43, 2 ** 44, ADDRESS_LIMIT]
  .flatMap((gpa) => [-3, -2, -1, 0, 1, 2].map((step) => gpa / PAGE_SIZE + step))
  .filter((page) => page >= 0 && page < ADDRESS_LIMIT / PAGE_SIZE);

/** From one page to the next, in the list of candidates: to its neighbour, nowhere, back or far. */
const hop = mostly(fc.constant(1), fc.oneof(fc.constantFrom(0, -1), fc.nat(255)), 2);
const firstOffset = mostly(fc.constant(0), nearEdges(PAGE_SIZE - 1, 512), 2);

interface Plan {
  readonly length: number;
  /** The last takes what the others leave. */
  readonly parts: readonly { readonly offset: number; readonly length: number }[];
  readonly firstPage: number;
  /** Used in a circle. */
  readonly hops: readonly number[];
}

/** Gives undefined if the pages run out. */
function place({ length, parts, firstPage, hops }: Plan, candidates: readonly number[], areDistinct: boolean) {
  const pool = [...candidates];
  let [position, taken, rest] = [firstPage, 0, length];
  function nextPage(): number | undefined {
    position = (position + pool.length) % pool.length;
    const page = areDistinct ? pool.splice(position--, 1)[0] : pool[position];
    position += (hops[taken++ % hops.length] ?? 1) + (areDistinct ? pool.length : 0);
    return page;
  }
  const ranges = parts.map(({ offset, length: wish }, index) => {
    const length = index === parts.length - 1 ? rest : Math.min(wish, rest);
    rest -= length;
    const pages = Array.from({ length: length && Math.ceil((offset + length) / PAGE_SIZE) }, nextPage);
    return { offset, length, pages };
  });
  return ranges.some(({ pages }) => pages.includes(undefined)) ? undefined : (ranges as RangeDescription[]);
}

function lists(owner: string, maxRanges: number, constraints: RangeConstraints): Arbitrary<RangeDescription[]> {
  checkOptions(owner, constraints, ["layout", "pages", "multipleOf", "maxLength"]);
  const { layout, pages = "any", multipleOf = 1, maxLength = 32 * 1024 } = constraints;
  checkWholeNumbers(owner, 1, MAX_LENGTH, { multipleOf, maxLength });
  if (!["any", "usable", "distinct"].includes(pages)) {
    throw invalidArgument(`${owner}: pages must be "any", "usable" or "distinct", not ${String(pages)}`);
  }
  const candidates = layout ? (pages === "any" ? nearbyPages : usablePages)(layout) : BOUNDARY_PAGES;
  const units = Math.floor(maxLength / multipleOf);
  const count = mostly(nearEdges(units, Math.ceil(PAGE_SIZE / multipleOf)), fc.nat(Math.min(units, 2)));
  const part = plain({ offset: firstOffset, length: nearEdges(2 * PAGE_SIZE, 512) });
  return plain<Plan>({
    length: count.map((count) => count * multipleOf),
    parts: mostly(upTo(1, part, 1), upTo(maxRanges, part, 1), 2),
    firstPage: fc.nat(Math.max(0, candidates.length - 1)),
    hops: upTo(6, hop),
  }).map((plan) => {
    // A layout may have too few pages for the plan. No length at all needs none.
    for (let length = plan.length; ; length = Math.floor(length / multipleOf / 2) * multipleOf) {
      const ranges = place({ ...plan, length }, candidates, pages === "distinct");
      if (ranges) return ranges;
    }
  });
}

/** One range: empty, of one byte, with unaligned ends, and with pages that repeat, adjoin or run backwards. */
export const pagedRanges = (constraints: RangeConstraints = {}): Arbitrary<RangeDescription> =>
  lists("pagedRanges", 1, constraints).map(([range]) => range as RangeDescription);

/** The one to six ranges of a request's buffers. */
export const rangeLists = (constraints: RangeConstraints = {}): Arbitrary<RangeDescription[]> =>
  lists("rangeLists", MAX_RANGES, constraints);
