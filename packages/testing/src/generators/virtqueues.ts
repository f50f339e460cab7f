import { checkOptions } from "@guestio/errors";
import type { Run } from "@guestio/guestmem";
import fc, { type Arbitrary } from "fast-check";
import type { ChainDescription, MemoryLayout, RingDamage, RingDescription } from "../descriptions.ts";
import { addressesOf, runsOf } from "../models/range-model.ts";
import { checkWholeNumbers, mostly, plain, upTo } from "./choices.ts";
import { memoryLayouts } from "./layouts.ts";
import { type RangeConstraints, rangeLists } from "./ranges.ts";

export interface ChainConstraints extends RangeConstraints {
  /** From 1 to 32768. The default is 8. */
  readonly maxSegments?: number | undefined;
}

export interface RingConstraints {
  /** The most stores that no driver would make, up to 64. With 0 the ring is well formed. The default is 3. */
  readonly maxDamage?: number | undefined;
}

/** The queue and its indirect tables have a region of their own, far from those of any layout. */
export const QUEUE_GPA = 2 ** 41;
export const TABLES_GPA = QUEUE_GPA + 4096;
export const DESCRIPTOR_SIZE = 16;
const MAX_SEGMENTS = 8;

/** Well-formed chains that are cut into descriptors anywhere, some of them empty. */
export function descriptorChains(constraints: ChainConstraints = {}): Arbitrary<ChainDescription> {
  checkOptions("descriptorChains", constraints, ["layout", "pages", "multipleOf", "maxLength", "maxSegments"]);
  const { maxSegments = MAX_SEGMENTS, ...forRanges } = constraints;
  checkWholeNumbers("descriptorChains", 1, 32768, { maxSegments });
  return fc.tuple(rangeLists(forRanges), fc.nat(maxSegments), fc.boolean()).map(([ranges, split, isIndirect]) => {
    const segments = ranges
      .flatMap((range): Run[] => (range.length === 0 ? [{ gpa: 0, length: 0 }] : runsOf(addressesOf(range))))
      .slice(0, maxSegments)
      // A queue refuses a buffer whose end is not a safe integer.
      .map(({ gpa, length }) => ({ gpa, length: Math.min(length, Number.MAX_SAFE_INTEGER - gpa) }));
    const readable = split % (segments.length + 1);
    return { readable: segments.slice(0, readable), writable: segments.slice(readable), isIndirect };
  });
}

const values = (...list: (number | bigint)[]) => fc.constantFrom(...list.map(BigInt));

/** Stores to whole fields, with the values that make loops, overruns, nested tables and overflows. */
function damageTo(size: number, isPacked: boolean): Arbitrary<RingDamage> {
  const index = fc.oneof(fc.bigInt(0n, 3n), values(size - 1, size, size + 1, 0x8000, 0xffff));
  // The low bits are NEXT, WRITE and INDIRECT. A packed descriptor counts only while its AVAIL bit is set.
  const flags = fc
    .bigInt(0n, 7n)
    .chain((low) => (isPacked ? mostly(values(low | 0x80n), values(low, 0x8080)) : values(low)));
  const field = (offset: number, width: RingDamage["width"], value: Arbitrary<bigint>) =>
    plain({ offset: fc.constant(offset), width: fc.constant(width), value });
  const descriptorField = fc.oneof(
    field(0, 8, values(0, QUEUE_GPA, TABLES_GPA, TABLES_GPA + 1, 2 ** 32 - 1, 2 ** 53 - 1, 2n ** 63n, 2n ** 64n - 1n)),
    field(8, 4, values(0, 1, 15, 16, 17, DESCRIPTOR_SIZE * (size + 1), 2 ** 31, 2 ** 32 - 16, 2 ** 32 - 1)),
    { arbitrary: field(isPacked ? 14 : 12, 2, flags), weight: 2 },
    field(isPacked ? 12 : 14, 2, index),
  );
  // The first few descriptors are the ones most likely to be in use.
  const inTable = fc
    .tuple(fc.constantFrom("descriptorArea", "tables"), mostly(fc.nat(1), fc.nat(size - 1), 3), descriptorField)
    .map(([area, slot, { offset, width, value }]) => ({ area, offset: slot * DESCRIPTOR_SIZE + offset, width, value }));
  const inRing = plain<RingDamage>({
    area: mostly(fc.constant("driverArea" as const), fc.constant("deviceArea" as const)),
    offset: isPacked ? fc.constantFrom(0, 2) : fc.constantFrom(2, 4, 0, 6),
    width: fc.constant(2),
    value: index,
  });
  return mostly(inTable, inRing, 4);
}

function ringsOn(layout: MemoryLayout, size: number, isPacked: boolean, maxDamage: number): Arbitrary<RingDescription> {
  const pages = maxDamage > 0 ? "any" : "usable";
  const chain = descriptorChains({ layout, pages, maxSegments: Math.min(size, MAX_SEGMENTS) });
  const descriptorsOf = ({ readable, writable, isIndirect }: ChainDescription) =>
    isIndirect ? 1 : readable.length + writable.length;
  const thoseThatFit = (chains: ChainDescription[]) => {
    let used = 0;
    return chains.filter((each) => {
      used += descriptorsOf(each);
      return used <= size;
    });
  };
  return plain({
    layout: fc.constant(layout),
    size: fc.constant(size),
    isPacked: fc.constant(isPacked),
    hasEventIndex: fc.boolean(),
    chains: upTo(4, chain, 1).map(thoseThatFit),
    damage: upTo(maxDamage, damageTo(size, isPacked), Math.min(1, maxDamage)),
  });
}

/** A split or packed queue with a few chains on offer, which the driver has then damaged. */
export function hostileRings(constraints: RingConstraints = {}): Arbitrary<RingDescription> {
  checkOptions("hostileRings", constraints, ["maxDamage"]);
  const { maxDamage = 3 } = constraints;
  checkWholeNumbers("hostileRings", 0, 64, { maxDamage });
  const split = fc.tuple(fc.constantFrom(8, 1, 2, 4, 32), fc.constant(false));
  const packed = fc.tuple(fc.constantFrom(8, 1, 3, 7, 32), fc.constant(true));
  return fc
    .tuple(memoryLayouts(), fc.oneof(split, packed))
    .chain(([layout, [size, isPacked]]) => ringsOn(layout, size, isPacked, maxDamage));
}
