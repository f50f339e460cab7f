import { hex, invalidArgument } from "@guestio/errors";
import { checkCount, checkPart, wrongArgument } from "./arguments.ts";
import { MemoryReader, MemoryWriter, type RangeAccess } from "./cursors.ts";
import { ADDRESS_LIMIT, PAGE_SIZE } from "./page.ts";

const OWNER = "PagedRange";
const LAST_PAGE = ADDRESS_LIMIT / PAGE_SIZE - 1;
const RUNS_SHOWN = 8;

/** Passing this as `pages` makes the constructor skip its checks, for a range that is derived from checked values. */
const DERIVED: readonly number[] = [];

/** Bytes that are contiguous in guest physical memory. */
export interface Run {
  readonly gpa: number;
  readonly length: number;
}

/**
 * Gives the address of a range that was made contiguous or has one page, and otherwise -1. A lock then need not walk
 * the pages.
 */
export let startIfContiguous: (range: PagedRange) => number;

/**
 * Bytes in a list of guest pages, which may be in any order and may repeat. A range never changes.
 *
 *     |    page 7    |    page 3    |    page 4    |
 *     |-offset-|------------ length ---------|
 */
export class PagedRange {
  /** Where the range starts in its first page. */
  declare readonly offset: number;
  declare readonly length: number;
  /** Shared with every slice. A contiguous range has none. */
  #list: readonly number[] | undefined;
  /** The first page: its index in the list, or its number if there is no list. */
  #first = 0;

  static {
    startIfContiguous = (range) => {
      const isOneRun = range.#list === undefined || (range.length > 0 && range.offset + range.length <= PAGE_SIZE);
      return isOneRun ? range.#page(0) * PAGE_SIZE + range.offset : -1;
    };
  }

  /** Copies and checks `pages`, which may list more than the range needs. */
  constructor(offset: number, length: number, pages: ArrayLike<number>) {
    this.offset = offset;
    this.length = length;
    if (pages !== DERIVED) this.#list = checkedCopy(offset, length, pages);
  }

  /** The `length` bytes from `gpa`, in constant space. */
  static contiguous(gpa: number, length: number): PagedRange {
    checkCount(OWNER, "the address", gpa);
    checkCount(OWNER, "the length", length, ADDRESS_LIMIT - Math.max(gpa, 1));
    return PagedRange.#derive(undefined, 0, gpa, length);
  }

  static empty(): PagedRange {
    return PagedRange.#derive(undefined, 0, 0, 0);
  }

  /** `position` counts from the start of page `first`. */
  static #derive(list: readonly number[] | undefined, first: number, position: number, length: number): PagedRange {
    const skipped = Math.floor(position / PAGE_SIZE);
    const range = new PagedRange(position - skipped * PAGE_SIZE, length, DERIVED);
    range.#list = list;
    range.#first = first + skipped;
    return range;
  }

  get isEmpty(): boolean {
    return this.length === 0;
  }

  /** How many pages the range touches. */
  get pageCount(): number {
    return this.length === 0 ? 0 : Math.ceil((this.offset + this.length) / PAGE_SIZE);
  }

  /** The number of the page at `index`, which is below `pageCount`. */
  pageAt(index: number): number {
    checkIndex("page", index, this.pageCount);
    return this.#page(index);
  }

  /** The address of the byte at `offset`. */
  gpaAt(offset: number): number {
    checkIndex("byte", offset, this.length);
    const position = this.offset + offset;
    const index = Math.floor(position / PAGE_SIZE);
    return this.#page(index) * PAGE_SIZE + (position - index * PAGE_SIZE);
  }

  /** How many bytes from the one at `offset` are contiguous in guest memory. */
  runLengthAt(offset: number): number {
    checkIndex("byte", offset, this.length);
    if (this.#list === undefined) return this.length - offset;
    const position = this.offset + offset;
    const end = this.offset + this.length;
    let next = Math.floor(position / PAGE_SIZE) + 1;
    while (next * PAGE_SIZE < end && this.#page(next) === this.#page(next - 1) + 1) next++;
    return Math.min(next * PAGE_SIZE, end) - position;
  }

  /** The contiguous runs in order, with adjacent pages merged. */
  *runs(): IterableIterator<Run> {
    for (let done = 0; done < this.length; ) {
      const length = this.runLengthAt(done);
      yield { gpa: this.gpaAt(done), length };
      done += length;
    }
  }

  [Symbol.iterator](): IterableIterator<Run> {
    return this.runs();
  }

  /** `length` bytes from `offset`, or the rest. It shares the list of pages. */
  subrange(offset: number, length = this.length - offset): PagedRange {
    checkPart(OWNER, offset, length, this.length);
    return PagedRange.#derive(this.#list, this.#first, this.offset + offset, length);
  }

  /** All but the first `count` bytes. */
  skip(count: number): PagedRange {
    return this.subrange(count);
  }

  /** The first `length` bytes. */
  truncate(length: number): PagedRange {
    return this.subrange(0, length);
  }

  /** The bytes before `offset`, and the rest. */
  split(offset: number): [PagedRange, PagedRange] {
    const rest = this.subrange(offset);
    return [this.subrange(0, offset), rest];
  }

  reader(memory: RangeAccess<PagedRange>): MemoryReader {
    return new MemoryReader(memory, this.length, (offset, length) => this.subrange(offset, length));
  }

  writer(memory: RangeAccess<PagedRange>): MemoryWriter {
    return new MemoryWriter(memory, this.length, (offset, length) => this.subrange(offset, length));
  }

  [Symbol.for("nodejs.util.inspect.custom")](): string {
    const parts = [`${this.length} bytes`];
    for (const { gpa, length } of this) {
      const isOneTooMany = parts.length > RUNS_SHOWN;
      parts.push(isOneTooMany ? "..." : `${hex(gpa)}+${length}`);
      if (isOneTooMany) break;
    }
    return `PagedRange { ${parts.join(", ")} }`;
  }

  #page(index: number): number {
    return this.#list === undefined ? this.#first + index : (this.#list[this.#first + index] as number);
  }
}

function checkIndex(unit: string, index: number, count: number): void {
  if (Number.isInteger(index) && index >= 0 && index < count) return;
  throw wrongArgument(OWNER, `the index of a ${unit}`, `an integer from 0 to below ${count}`, index);
}

/** The list may be in memory that a guest can change, so each entry is read once. */
function checkedCopy(offset: number, length: number, pages: ArrayLike<number>): number[] {
  checkCount(OWNER, "the offset into the first page", offset, PAGE_SIZE - 1);
  checkCount(OWNER, "the length", length);
  const count = pages?.length;
  if (!Number.isInteger(count)) throw wrongArgument(OWNER, "the pages", "a list of page numbers", pages);
  if (length > 0 && length > count * PAGE_SIZE - offset) {
    throw invalidArgument(`${OWNER}: ${length} bytes at offset ${offset} do not fit in ${count} pages`);
  }
  if (count === 1) return [checkedPage(pages[0] as number)];
  const list: number[] = [];
  for (let index = 0; index < count; index++) list.push(checkedPage(pages[index] as number));
  return list;
}

function checkedPage(page: number): number {
  checkCount(OWNER, "a page number", page, LAST_PAGE);
  return page;
}

/** One range or several, as a list. */
export function listOfRanges(owner: string, ranges: PagedRange | readonly PagedRange[]): readonly PagedRange[] {
  if (ranges instanceof PagedRange) return [ranges];
  let isList = Array.isArray(ranges);
  for (let index = 0; isList && index < ranges.length; index++) isList = ranges[index] instanceof PagedRange;
  if (isList) return ranges;
  throw wrongArgument(owner, "the ranges", "a PagedRange or an array of them", ranges);
}

export function totalLength(owner: string, ranges: readonly PagedRange[]): number {
  let total = 0;
  for (let index = 0; index < ranges.length; index++) total += (ranges[index] as PagedRange).length;
  checkCount(owner, "the total length", total);
  return total;
}
