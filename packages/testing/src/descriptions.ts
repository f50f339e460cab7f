// What the generators give. It is plain data, so a failing case can be printed and pasted into a test.
import type { Run } from "@guestio/guestmem";

/**
 * `aligned` is shared memory that starts on a host page, `skewed` starts 3 bytes into one, `private` is an
 * ArrayBuffer, and `unmapped` is reached through callbacks.
 */
export type BackingKind = "aligned" | "skewed" | "private" | "unmapped";

export interface RegionDescription {
  readonly gpa: number;
  readonly size: number;
  readonly backing: BackingKind;
  readonly readOnly: boolean;
}

/** Regions in order of address. What lies between them is a hole. */
export type MemoryLayout = readonly RegionDescription[];

/** The arguments of `new PagedRange`. */
export interface RangeDescription {
  readonly offset: number;
  readonly length: number;
  readonly pages: readonly number[];
}

export type RequestDescription = {
  /** The request is sent without waiting for the requests before it, unless it would race with one. */
  readonly overtakes: boolean;
} & (
  | { readonly kind: "read"; readonly offset: number; readonly ranges: readonly RangeDescription[] }
  | {
      readonly kind: "write";
      readonly offset: number;
      readonly ranges: readonly RangeDescription[];
      readonly fua: boolean;
    }
  | {
      readonly kind: "writeZeroes";
      readonly offset: number;
      readonly length: number;
      readonly fua: boolean;
      readonly keepAllocated: boolean;
    }
  | { readonly kind: "discard" | "extents"; readonly offset: number; readonly length: number }
  | { readonly kind: "flush" }
);

export interface RequestSequence {
  readonly layout: MemoryLayout;
  readonly requests: readonly RequestDescription[];
}

export const lengthOfRanges = (ranges: readonly { readonly length: number }[]): number =>
  ranges.reduce((sum, { length }) => sum + length, 0);

/** One request in a virtqueue. */
export interface ChainDescription {
  readonly readable: readonly Run[];
  readonly writable: readonly Run[];
  /** The chain's descriptors are in a table of their own. */
  readonly isIndirect: boolean;
}

/** A store that no driver would make. */
export interface RingDamage {
  /** The indirect tables follow each other, in the order of their chains. */
  readonly area: "descriptorArea" | "driverArea" | "deviceArea" | "tables";
  readonly offset: number;
  readonly width: 2 | 4 | 8;
  readonly value: bigint;
}

/** A new queue in which the chains have been offered, and the damage then done. */
export interface RingDescription {
  /** The memory of the chains' buffers. */
  readonly layout: MemoryLayout;
  readonly size: number;
  readonly isPacked: boolean;
  readonly hasEventIndex: boolean;
  readonly chains: readonly ChainDescription[];
  readonly damage: readonly RingDamage[];
}
