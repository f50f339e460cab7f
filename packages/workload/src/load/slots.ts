import { GuestMemory, PAGE_SIZE, PagedRange, RequestBuffers } from "@guestio/guestmem";
import { blockLimitsOf, type Job } from "../jobs/job.ts";
import { Permutation } from "./permutation.ts";
import { Random } from "./random.ts";
import { isPlainNoise, scrambles, WriteData } from "./write-data.ts";

const SECTOR_BITS = 9;
const SECTOR_SIZE = 2 ** SECTOR_BITS;
const MARK_SIZE = Float64Array.BYTES_PER_ELEMENT;
/** Longer blocks are filled in parts, so that filling them takes no second buffer of their size. */
const MAX_FILL = 2 ** 20;

/** Writes a new number into each sector of a buffer, which costs far less than new data and also defeats deduplication. */
class Scrambler {
  readonly #memory: GuestMemory;
  /** Memory of more than 4 GiB is not one array. */
  readonly #cells: Float64Array | undefined;
  /** An array keeps the number unboxed. */
  readonly #next: Float64Array;

  constructor(memory: GuestMemory, random: Random) {
    const bytes = memory.fullMapping()?.bytes;
    this.#memory = memory;
    this.#cells = bytes && new Float64Array(bytes.buffer, bytes.byteOffset, bytes.length / MARK_SIZE);
    this.#next = Float64Array.of(random.below(2 ** 51));
  }

  /** Marks the first `count` of `places`, which count in marks from the start of the memory. */
  mark(places: readonly number[], count: number): void {
    const cells = this.#cells;
    const first = this.#next[0] as number;
    this.#next[0] = first + count;
    if (cells === undefined) this.#markSlowly(places.slice(0, count), first);
    else for (let index = 0; index < count; index++) cells[places[index] as number] = first + index;
  }

  #markSlowly(places: readonly number[], first: number): void {
    for (const [index, place] of places.entries()) this.#memory.writeU64(place * MARK_SIZE, BigInt(first + index));
  }
}

/** The guest memory of one of the requests in flight. */
export class Slot {
  readonly share: RequestBuffers;
  readonly #stride: number;
  readonly #scrambler: Scrambler | undefined;
  /** The bytes before the first mark. Marks are aligned, so none crosses a page. */
  readonly #padding: number;
  #place = 0;
  #last: RequestBuffers | undefined;
  /** Where the marks of this place go, once it has been scrambled. */
  #marks: number[] | undefined;

  constructor(share: RequestBuffers, stride: number, start: number, scrambler: Scrambler | undefined) {
    this.share = share;
    this.#stride = stride;
    this.#padding = -start & (MARK_SIZE - 1);
    this.#scrambler = scrambler;
  }

  /** Moves on through the slot's share of memory. If that has room for one request, it is reused, as in fio. */
  take(length: number): RequestBuffers {
    if (this.share.length > this.#stride) {
      this.#place = this.#place + this.#stride < this.share.length ? this.#place + this.#stride : 0;
      this.#marks = undefined;
    } else if (this.#last?.length === length) {
      return this.#last;
    }
    this.#last = this.share.subrange(this.#place, length);
    return this.#last;
  }

  /** Makes what was last taken differ from all that was written before, if the job scrambles. */
  scramble(length: number): void {
    if (this.#scrambler === undefined) return;
    this.#marks ??= this.#marksOfPlace();
    this.#scrambler.mark(this.#marks, (length - this.#padding - MARK_SIZE + SECTOR_SIZE) >> SECTOR_BITS);
  }

  #marksOfPlace(): number[] {
    const range = this.share.ranges[0] as PagedRange;
    const end = Math.min(this.#place + this.#stride, this.share.length);
    const marks = [];
    for (let at = this.#place + this.#padding; at < end; at += SECTOR_SIZE) marks.push(range.gpaAt(at) / MARK_SIZE);
    return marks;
  }
}

/** Where a buffer starts in its first page. No device takes an odd address. */
const startOf = (job: Job) => job.memoryOffset % PAGE_SIZE || (job.guestLayout === "unaligned" ? 1 : 0);

const pagesPerRequest = (job: Job) =>
  job.operation === "trim" ? 1 : Math.ceil((startOf(job) + blockLimitsOf(job).max) / PAGE_SIZE);

/** The least guest memory that holds all of a job's requests in flight. */
export const memoryNeededBy = (job: Job): number => job.depth * pagesPerRequest(job) * PAGE_SIZE;

/** Commits the pages before the clock starts, and gives writes their data. A pattern starts anew at each request. */
function fill(job: Job, slots: readonly Slot[], stride: number, random: Random): void {
  const step = isPlainNoise(job) ? MAX_FILL : stride;
  const data = new WriteData(job, random, Math.min(step, slots[0]?.share.length ?? 0));
  for (const { share } of slots) {
    for (let at = 0; at < share.length; at += step) share.writeAt(at, data.next(Math.min(step, share.length - at)));
  }
}

/** Allocates a job's guest memory, and shares it out among `job.depth` slots. `random` decides what it holds. */
export function allocateSlots(job: Job, random: Random): Slot[] {
  const needed = memoryNeededBy(job);
  const places = Math.floor((job.guestMemory ?? needed) / needed);
  const memory = GuestMemory.allocate(places * needed);
  const scrambler = scrambles(job) ? new Scrambler(memory, random) : undefined;

  const start = startOf(job);
  const stride = pagesPerRequest(job) * PAGE_SIZE;
  const pagesPerSlot = places * pagesPerRequest(job);
  const length = pagesPerSlot * PAGE_SIZE - start;
  const shuffle = new Permutation(job.depth * pagesPerSlot, new Random());
  const pagesFrom = (first: number) => {
    const pages = Array.from({ length: pagesPerSlot }, (_, index) => shuffle.at(first + index));
    return new PagedRange(start, length, separated(pages));
  };
  const slots = Array.from({ length: job.depth }, (_, slot) => {
    const first = slot * pagesPerSlot;
    const range =
      job.guestLayout === "contiguous" ? PagedRange.contiguous(first * PAGE_SIZE + start, length) : pagesFrom(first);
    return new Slot(new RequestBuffers(memory, range, { writable: true }), stride, start, scrambler);
  });
  fill(job, slots, stride, random);
  return slots;
}

/** Swaps pages that chance left in ascending order, as they would merge into one piece. */
function separated(pages: number[]): number[] {
  for (let index = 1; index < pages.length; index++) {
    const page = pages[index] as number;
    if (pages[index - 1] !== page - 1) continue;
    pages[index - 1] = page;
    pages[index] = page - 1;
  }
  return pages;
}
