import { hex, invalidArgument } from "@guestio/errors";
import { checkCount } from "./arguments.ts";
import { accessError, type MemoryOperation } from "./errors.ts";
import { type PagedRange, startIfContiguous } from "./paged-range.ts";
import type { Region } from "./regions/region.ts";
import { firstAbove } from "./search.ts";
import { readSpans, Span, writeSpans } from "./span.ts";

/**
 * Finds the regions behind addresses, and checks an access against them. Every access is checked in full
 * before its first byte moves, so one that fails has changed nothing.
 */
export class AddressMap {
  readonly name: string;
  readonly size: number;
  /** In order of address, and never empty or overlapping. */
  readonly regions: readonly Region[];
  readonly #ends: readonly number[];
  #recent: Region | undefined;

  constructor(name: string, regions: Region[], size?: number) {
    if (regions.length > 1) sortAndCheck(name, regions);
    this.name = name;
    this.regions = regions;
    this.#ends = regions.map((region) => region.end);
    this.size = size ?? regions[regions.length - 1]?.end ?? 0;
    this.#recent = regions[0];
  }

  find(gpa: number): Region | undefined {
    const recent = this.#recent;
    return recent !== undefined && gpa >= recent.start && gpa < recent.end ? recent : this.#search(gpa);
  }

  /** The region that holds the whole access, checked. If no one region does, `spansAt` has the answer. */
  locate(gpa: number, length: number, forWrite: boolean, operation: MemoryOperation): Region | undefined {
    const region = Number.isInteger(gpa) ? this.find(gpa) : undefined;
    if (region === undefined || length === 0 || length > region.end - gpa) return undefined;
    region.check(gpa - region.start, length, forWrite, operation);
    return region;
  }

  read(gpa: number, into: Uint8Array): void {
    const region = this.locate(gpa, into.length, false, "read");
    if (region !== undefined) region.read(gpa - region.start, into.length, into, 0);
    else readSpans(this.spansAt(gpa, into.length, false, "read"), into);
  }

  write(gpa: number, bytes: Uint8Array): void {
    const region = this.locate(gpa, bytes.length, true, "write");
    if (region !== undefined) region.write(gpa - region.start, bytes.length, bytes, 0);
    else writeSpans(this.spansAt(gpa, bytes.length, true, "write"), bytes);
  }

  spansAt(gpa: number, length: number, forWrite: boolean, operation: MemoryOperation): Span[] {
    checkCount(this.name, "the address", gpa);
    return this.#append(undefined, gpa, length, forWrite, operation) ?? [];
  }

  /** The checked spans of `ranges` in order, with neighbours in one region merged. */
  spansOf(ranges: readonly PagedRange[], forWrite: boolean, operation: MemoryOperation): Span[] {
    const only = ranges.length === 1 ? (ranges[0] as PagedRange) : undefined;
    const gpa = only === undefined ? -1 : startIfContiguous(only);
    const region = only === undefined ? undefined : this.locate(gpa, only.length, forWrite, operation);
    if (only === undefined || region === undefined) return this.#walk(ranges, forWrite, operation);
    return [new Span(region, gpa - region.start, only.length)];
  }

  #walk(ranges: readonly PagedRange[], forWrite: boolean, operation: MemoryOperation): Span[] {
    let spans: Span[] | undefined;
    for (let index = 0; index < ranges.length; index++) {
      const range = ranges[index] as PagedRange;
      for (let done = 0; done < range.length; ) {
        const length = range.runLengthAt(done);
        spans = this.#append(spans, range.gpaAt(done), length, forWrite, operation);
        done += length;
      }
    }
    return spans ?? [];
  }

  /** The addresses from `gpa` as a map of their own that starts at 0, with any holes that they have. */
  slice(name: string, gpa: number, length: number): AddressMap {
    checkCount(this.name, "the address", gpa);
    checkCount(this.name, "the length", length);
    if (length > this.size - gpa) throw this.#noBacking(Math.max(gpa, this.size), "subrange");
    const regions: Region[] = [];
    for (let index = firstAbove(this.#ends, gpa); index < this.regions.length; index++) {
      const region = this.regions[index] as Region;
      const start = Math.max(gpa, region.start);
      const end = Math.min(gpa + length, region.end);
      if (start >= end) break;
      const at = start - region.start;
      const backingOffset = region.backingOffset + at;
      regions.push(region.moved(at, { memoryName: name, start: start - gpa, length: end - start, backingOffset }));
    }
    return new AddressMap(name, regions, length);
  }

  /** The list begins as a literal, because the first `push` to an empty array allocates room for seventeen. */
  #append(spans: Span[] | undefined, gpa: number, length: number, forWrite: boolean, operation: MemoryOperation) {
    for (let done = 0; done < length; ) {
      const region = this.find(gpa + done);
      if (region === undefined) throw this.#noBacking(gpa + done, operation);
      const at = gpa + done - region.start;
      const part = Math.min(length - done, region.end - region.start - at);
      region.check(at, part, forWrite, operation);
      if (spans === undefined) spans = [new Span(region, at, part)];
      else if (!(spans[spans.length - 1] as Span).absorb(region, at, part)) spans.push(new Span(region, at, part));
      done += part;
    }
    return spans;
  }

  #search(gpa: number): Region | undefined {
    const region = this.regions[firstAbove(this.#ends, gpa)];
    if (region === undefined || gpa < region.start) return undefined;
    this.#recent = region;
    return region;
  }

  #noBacking(gpa: number, operation: MemoryOperation): Error {
    const reason = gpa < this.size ? "the address is in a hole" : `the memory ends at ${hex(this.size)}`;
    return accessError("MEMORY_OUT_OF_RANGE", { memoryName: this.name, operation, gpa }, reason);
  }
}

function sortAndCheck(name: string, regions: Region[]): void {
  regions.sort((left, right) => left.start - right.start);
  let end = 0;
  for (const region of regions) {
    if (region.start < end) throw invalidArgument(`${name}: two backings overlap at ${hex(region.start)}`);
    end = region.end;
  }
}
