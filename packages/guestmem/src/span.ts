import type { MappedRegion } from "./regions/mapped-region.ts";
import type { Region } from "./regions/region.ts";
import type { Piece } from "./shared-memory.ts";

/** Bytes that are contiguous in one region. Those of a mapped region serve as the pieces of a lock. */
export class Span implements Piece {
  declare readonly region: Region;
  declare readonly at: number;
  declare length: number;

  constructor(region: Region, at: number, length: number) {
    this.region = region;
    this.at = at;
    this.length = length;
  }

  get hostAddress(): number {
    return (this.region as MappedRegion).hostAddress + this.at;
  }

  get bytes(): Uint8Array {
    return (this.region as MappedRegion).bytes.subarray(this.at, this.at + this.length);
  }

  /** Extends the span over the given bytes, if they directly follow it. */
  absorb(region: Region, at: number, length: number): boolean {
    if (region !== this.region || at !== this.at + this.length) return false;
    this.length += length;
    return true;
  }
}

export function readSpans(spans: readonly Span[], into: Uint8Array): void {
  let done = 0;
  for (const { region, at, length } of spans) {
    region.read(at, length, into, done);
    done += length;
  }
}

export function writeSpans(spans: readonly Span[], bytes: Uint8Array): void {
  let done = 0;
  for (const { region, at, length } of spans) {
    region.write(at, length, bytes, done);
    done += length;
  }
}

export function fillSpans(spans: readonly Span[], value: number): void {
  for (const { region, at, length } of spans) region.fill(at, length, value);
}
