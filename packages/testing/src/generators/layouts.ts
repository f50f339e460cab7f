import { checkOptions } from "@guestio/errors";
import { PAGE_SIZE } from "@guestio/guestmem";
import fc, { type Arbitrary } from "fast-check";
import type { BackingKind, MemoryLayout, RegionDescription } from "../descriptions.ts";
import { checkWholeNumbers, mostly, plain, rarely, upTo } from "./choices.ts";

export interface LayoutConstraints {
  /** At least this many whole pages can be written, up to 4096. The default is 1. */
  readonly minPages?: number | undefined;
}

export const ADDRESS_LIMIT = 2 ** 53;

/** Where arithmetic goes wrong: the sign of 32 bits, their end, and the end of exact numbers. */
const BOUNDARIES = [0, 2 ** 31, 2 ** 32, ADDRESS_LIMIT];
/** This address is far from every boundary. */
const SPARE_GPA = 2 ** 40;

const cut = mostly(fc.constant(0), fc.integer({ min: 1, max: PAGE_SIZE / 2 - 1 }), 12);
const slot = plain({
  holePages: mostly(fc.constant(0), fc.integer({ min: 1, max: 2 }), 2),
  pages: fc.integer({ min: 1, max: 6 }),
  cutFromStart: cut,
  cutFromEnd: cut,
  backing: mostly(
    fc.constant<BackingKind>("aligned"),
    fc.constantFrom<BackingKind>("skewed", "private", "unmapped"),
    3,
  ),
  readOnly: rarely(6),
});
const cluster = plain({ boundary: fc.constantFrom(...BOUNDARIES), pagesBelow: fc.nat(4), slots: upTo(3, slot, 1) });

type Cluster = typeof cluster extends Arbitrary<infer Value> ? Value : never;

function regionsOf({ boundary, pagesBelow, slots }: Cluster): RegionDescription[] {
  const span = slots.reduce((sum, { holePages, pages }) => sum + holePages + pages, 0) * PAGE_SIZE;
  let next = Math.min(Math.max(0, boundary - pagesBelow * PAGE_SIZE), ADDRESS_LIMIT - span);
  return slots.map(({ holePages, pages, cutFromStart, cutFromEnd, backing, readOnly }) => {
    const gpa = next + holePages * PAGE_SIZE + cutFromStart;
    next += (holePages + pages) * PAGE_SIZE;
    return { gpa, size: next - cutFromEnd - gpa, backing, readOnly };
  });
}

const pagesFrom = (first: number, end: number) => Array.from({ length: end - first }, (_, index) => first + index);

/** The pages of which every byte can be written. */
export const usablePages = (layout: MemoryLayout): number[] =>
  layout
    .filter(({ readOnly }) => !readOnly)
    .flatMap(({ gpa, size }) => pagesFrom(Math.ceil(gpa / PAGE_SIZE), Math.floor((gpa + size) / PAGE_SIZE)));

/** The pages that a region touches, and the page after it. */
export function nearbyPages(layout: MemoryLayout): number[] {
  const pages = layout.flatMap(({ gpa, size }) =>
    pagesFrom(Math.floor(gpa / PAGE_SIZE), Math.ceil((gpa + size) / PAGE_SIZE) + 1),
  );
  return [...new Set(pages)].filter((page) => page < ADDRESS_LIMIT / PAGE_SIZE);
}

/** A few small regions around 0, 2^31, 2^32 and 2^53: some read-only, unmapped, after a hole or cut inside a page. */
export function memoryLayouts(constraints: LayoutConstraints = {}): Arbitrary<MemoryLayout> {
  checkOptions("memoryLayouts", constraints, ["minPages"]);
  const { minPages = 1 } = constraints;
  checkWholeNumbers("memoryLayouts", 0, 4096, { minPages });
  return fc.uniqueArray(cluster, { minLength: 1, maxLength: 3, selector: ({ boundary }) => boundary }).map((all) => {
    const regions = all.flatMap(regionsOf);
    const missing = minPages - usablePages(regions).length;
    if (missing > 0) regions.push({ gpa: SPARE_GPA, size: missing * PAGE_SIZE, backing: "aligned", readOnly: false });
    return regions.sort((left, right) => left.gpa - right.gpa);
  });
}
