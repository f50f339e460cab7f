import { isAnyArrayBuffer } from "node:util/types";
import { hex, invalidArgument } from "@guestio/errors";
import { checkCount, wrongArgument } from "../arguments.ts";
import type { Backing, GrowableMemory, MappedBacking, MemorySource, UnmappedBacking } from "../backing.ts";
import { ADDRESS_LIMIT } from "../page.ts";
import { lifetimeOf, SharedMemory } from "../shared-memory.ts";
import { MappedRegion, type MappedTraits, type Window } from "./mapped-region.ts";
import type { Region } from "./region.ts";
import { UnmappedRegion } from "./unmapped-region.ts";

export const NO_TRAITS: MappedTraits = {};

/** The regions that put `backing` at `gpa`: one for each of its windows, and none if it is empty. */
export function regionsOf(memoryName: string, gpa: number, backing: Backing): Region[] {
  checkCount(memoryName, "the address of a backing", gpa);
  if (backing instanceof SharedMemory) return mappedRegions(memoryName, gpa, backing, NO_TRAITS);
  const regions = isMapped(backing)
    ? mappedRegions(memoryName, gpa, backing.mapping, backing)
    : unmappedRegions(memoryName, gpa, backing);
  const size = (regions.at(-1)?.end ?? gpa) - gpa;
  if (backing.baseIova !== undefined) checkCount(memoryName, "baseIova", backing.baseIova, ADDRESS_LIMIT - size);
  return regions;
}

function isMapped(backing: Partial<MappedBacking> | undefined): backing is MappedBacking {
  return backing?.mapping !== undefined;
}

function unmappedRegions(memoryName: string, gpa: number, backing: UnmappedBacking): Region[] {
  if (typeof backing?.read !== "function") {
    throw wrongArgument(memoryName, "a backing", "a SharedMemory, or an object with `mapping` or `read`", backing);
  }
  const length = backing.size;
  checkCount(memoryName, "the size of a backing", length);
  checkEnd(memoryName, gpa, length);
  return length === 0 ? [] : [new UnmappedRegion({ memoryName, start: gpa, length, backingOffset: 0 }, backing)];
}

export function mappedRegions(memoryName: string, gpa: number, source: MemorySource, traits: MappedTraits): Region[] {
  const readOnly = traits.readOnly === true || (source instanceof SharedMemory && source.readOnly);
  const regions: Region[] = [];
  let backingOffset = 0;
  for (const window of windowsOf(memoryName, source)) {
    const { length } = window.bytes;
    checkEnd(memoryName, gpa, backingOffset + length);
    const placement = { memoryName, start: gpa + backingOffset, length, backingOffset };
    if (length > 0) regions.push(new MappedRegion(placement, traits, readOnly, window));
    backingOffset += length;
  }
  return regions;
}

function checkEnd(memoryName: string, gpa: number, length: number): void {
  if (length <= ADDRESS_LIMIT - gpa) return;
  throw invalidArgument(`${memoryName}: a backing of ${length} bytes at ${hex(gpa)} ends beyond 2^53`);
}

/** Each view is a new one of fixed length: the caller's might track a buffer that can be resized. */
function windowsOf(memoryName: string, source: MemorySource): Window[] {
  if (ArrayBuffer.isView(source)) {
    const { buffer, byteOffset, byteLength } = source;
    return byteLength === 0 ? [] : [{ bytes: new Uint8Array(buffer, byteOffset, byteLength) }];
  }
  if (source instanceof SharedMemory) {
    return source.pieces.map(({ bytes }) => ({ bytes, lifetime: lifetimeOf(source) }));
  }
  if (isAnyArrayBuffer(source)) {
    return source.byteLength === 0 ? [] : [{ bytes: new Uint8Array(source, 0, source.byteLength) }];
  }
  if (isGrowable(source)) {
    return [{ bytes: new Uint8Array(source.buffer, 0, source.buffer.byteLength), growable: source }];
  }
  const expected = "an ArrayBuffer, a SharedArrayBuffer, a view, a WebAssembly.Memory or a SharedMemory";
  throw wrongArgument(memoryName, "the memory", expected, source);
}

function isGrowable(source: Partial<GrowableMemory> | undefined): source is GrowableMemory {
  return typeof source?.grow === "function" && isAnyArrayBuffer(source.buffer);
}
