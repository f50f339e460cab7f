import { checkOptions, hex, invalidArgument } from "@guestio/errors";
import { AddressMap } from "./address-map.ts";
import { checkBytes, checkCount, checkFlag, checkPart, wrongArgument } from "./arguments.ts";
import type { BackedRange, Backing, LockPurpose, MemorySource } from "./backing.ts";
import { MemoryError } from "./errors.ts";
import { type LockedRange, lockSpans } from "./locked-range.ts";
import { ADDRESS_LIMIT, PAGE_SIZE } from "./page.ts";
import { listOfRanges, PagedRange, type Run, totalLength } from "./paged-range.ts";
import { mappedRegions, NO_TRAITS, regionsOf } from "./regions/from-backing.ts";
import { type GuestMemoryHandle, packRegion, unpackRegions } from "./regions/handle.ts";
import { MappedRegion } from "./regions/mapped-region.ts";
import type { Region } from "./regions/region.ts";
import { isPowerOfTwo } from "./rounding.ts";
import { type Piece, SharedMemory } from "./shared-memory.ts";
import { fillSpans, readSpans, Span, writeSpans } from "./span.ts";
import { compareExchange, fromBytes, readU64, readWord, toBytes, writeU64, writeWord } from "./typed-access.ts";
import {
  CallbackObserver,
  LogObserver,
  type WriteCallback,
  type WriteLog,
  type WriteObserver,
} from "./writes/observers.ts";

const REGIONS_SHOWN = 16;

type Ranges = PagedRange | readonly PagedRange[];

export interface WrapOptions {
  /** The byte of the source that becomes address 0. Default: 0. */
  readonly offset?: number | undefined;
  /** Default: the rest of the source, as large as it is now. */
  readonly length?: number | undefined;
  /** Default: "wrapped". */
  readonly name?: string | undefined;
}

export interface LockOptions {
  /** Default: false. */
  readonly forWrite?: boolean | undefined;
  /** Tells the backing's hooks that the kernel will touch the pages. Default: false. */
  readonly forKernel?: boolean | undefined;
}

export interface SubrangeOptions {
  /** Default: the name of the whole, with the address. */
  readonly name?: string | undefined;
  /** Locks the view's pages until its `unlock`: `true` for reading and writing, or say what for. Default: false. */
  readonly lock?: boolean | LockOptions | undefined;
}

/** The addresses of one backing. */
export interface MemoryRegion extends Run {
  readonly readOnly: boolean;
}

/** A view whose pages stay locked until `unlock`. */
export type LockedMemory = GuestMemory & LockedRange;

/** What `RequestBuffers` needs of a memory, and its users do not. */
export let addressMapOf: (memory: GuestMemory) => AddressMap;

/** The addresses that are not holes, in order. */
export const backedRuns = (memory: GuestMemory): Run[] =>
  addressMapOf(memory).regions.map(({ start, end }) => ({ gpa: start, length: end - start }));

/**
 * The physical address space of a guest. Its layout never changes: `withRegion` and `withoutRegion` give another
 * over the same backings. An access that fails has written nothing, unless a backing's callback failed midway.
 */
export class GuestMemory {
  readonly #map: AddressMap;
  /** The logs and callbacks, which must also cover any region that is plugged in. */
  #observers: readonly WriteObserver[] | undefined;

  static {
    addressMapOf = (memory) => memory.#map;
  }

  private constructor(map: AddressMap) {
    if (!(map instanceof AddressMap)) throw invalidArgument("GuestMemory: use allocate, wrap or another static method");
    this.#map = map;
  }

  /** Zeroed, page-aligned memory named "heap". `size` is rounded up to pages, which take no RAM until touched. */
  static allocate(size: number): GuestMemory {
    return GuestMemory.fromBacking("heap", new SharedMemory(size));
  }

  /** Memory in which every access fails. */
  static empty(): GuestMemory {
    return new GuestMemory(new AddressMap("empty", []));
  }

  /** Memory that the caller already has, without a copy. */
  static wrap(source: MemorySource, options?: WrapOptions): GuestMemory {
    if (options !== undefined) checkOptions("GuestMemory.wrap", options, ["offset", "length", "name"]);
    const name = checkedName(options?.name ?? "wrapped");
    const whole = new AddressMap(name, mappedRegions(name, 0, source, NO_TRAITS));
    const offset = options?.offset ?? 0;
    const length = options?.length ?? whole.size - offset;
    checkPart(name, offset, length, whole.size);
    return new GuestMemory(length === whole.size ? whole : whole.slice(name, offset, length));
  }

  /** One backing, at address 0. */
  static fromBacking(name: string, backing: Backing): GuestMemory {
    return GuestMemory.fromRanges(name, [{ gpa: 0, backing }]);
  }

  /** Backings at any addresses, in any order, with holes between them. */
  static fromRanges(name: string, ranges: readonly BackedRange[]): GuestMemory {
    checkedName(name);
    if (!Array.isArray(ranges)) throw wrongArgument(name, "the ranges", "an array of { gpa, backing }", ranges);
    const regions = ranges.flatMap((range) => {
      checkOptions(name, range, ["gpa", "backing"]);
      return regionsOf(name, range.gpa, range.backing);
    });
    return new GuestMemory(new AddressMap(name, regions));
  }

  /** Equal regions, each with a backing or `undefined` for a hole. A smaller backing leaves a hole after it. */
  static multiRegion(name: string, regionSize: number, backings: readonly (Backing | undefined)[]): GuestMemory {
    checkedName(name);
    if (!isPowerOfTwo(regionSize) || regionSize < PAGE_SIZE) {
      throw wrongArgument(name, "the region size", `a power of two of at least ${PAGE_SIZE}`, regionSize);
    }
    if (!Array.isArray(backings)) throw wrongArgument(name, "the backings", "an array", backings);
    checkCount(name, "the number of regions", backings.length, ADDRESS_LIMIT / regionSize);
    // Unlike a loop, `entries` skips the gaps of a sparse array without visiting them.
    const regions = Object.entries(backings).flatMap(([index, backing]) => {
      const gpa = Number(index) * regionSize;
      const own = backing === undefined ? [] : regionsOf(name, gpa, backing);
      const size = own.reduce((sum, { start, end }) => sum + (end - start), 0);
      if (size <= regionSize) return own;
      throw invalidArgument(`${name}: backing ${index} has ${size} bytes, but a region has only ${regionSize}`);
    });
    return new GuestMemory(new AddressMap(name, regions, backings.length * regionSize));
  }

  /** The memory of which `handle` was made, in this thread. */
  static fromHandle(handle: GuestMemoryHandle): GuestMemory {
    const regions = unpackRegions(handle);
    return new GuestMemory(new AddressMap(handle.name, regions, handle.size));
  }

  /** Data to post to a worker. Every backing must be shared memory without callbacks. */
  toHandle(): GuestMemoryHandle {
    return { name: this.name, size: this.size, regions: this.#map.regions.map(packRegion) };
  }

  /** The name that this memory's errors carry. */
  get name(): string {
    return this.#map.name;
  }

  /** One past the last address of the layout, holes included. */
  get size(): number {
    return this.#map.size;
  }

  /** What is behind the addresses, in order and without the holes. */
  get regions(): MemoryRegion[] {
    const list: { gpa: number; length: number; readOnly: boolean }[] = [];
    for (const { start, end, backingOffset, readOnly } of this.#map.regions) {
      const last = list.at(-1);
      // A backing that is too large for one buffer goes on in further windows.
      if (last !== undefined && backingOffset > 0) last.length += end - start;
      else list.push({ gpa: start, length: end - start, readOnly });
    }
    return list;
  }

  /** This memory with one more backing, in a hole or beyond the end. Its logs and callbacks cover that one too. */
  withRegion(range: BackedRange): GuestMemory {
    checkOptions(this.name, range, ["gpa", "backing"]);
    const added = regionsOf(this.name, range.gpa, range.backing);
    const memory = this.#withLayout([...this.#map.regions, ...added], Math.max(this.size, added.at(-1)?.end ?? 0));
    for (const observer of this.#observers ?? []) if (!observer.isClosed) observer.cover(added);
    return memory;
  }

  /** This memory with a hole in place of the region that starts at `gpa`. The backing is not released. */
  withoutRegion(gpa: number): GuestMemory {
    checkCount(this.name, "the address", gpa);
    const gone = this.regions.find((region) => region.gpa === gpa);
    if (gone === undefined) throw invalidArgument(`${this.name}: no region starts at ${hex(gpa)}`);
    const rest = this.#map.regions.filter(({ start }) => start < gpa || start >= gpa + gone.length);
    return this.#withLayout(rest, this.size);
  }

  /** Opens a log of the pages that any thread writes through guestio. A page is marked after its bytes have landed. */
  trackWrites(): WriteLog {
    return this.#observe(new LogObserver());
  }

  /**
   * Calls back after each write that this thread makes through guestio, and before the request that it belongs to
   * completes. Returns a function that stops it.
   */
  onWrite(callback: WriteCallback): () => void {
    if (typeof callback !== "function") throw wrongArgument(this.name, "the callback", "a function", callback);
    const observer = this.#observe(new CallbackObserver(this.name, callback));
    return () => observer.close();
  }

  /** Tells logs and callbacks of bytes that were written without guestio, such as through `fullMapping`. */
  markWritten(gpa: number, length: number): void {
    checkCount(this.name, "the length", length);
    for (const span of this.#map.spansAt(gpa, length, true, "write")) span.region.markWritten(span.at, span.length);
  }

  /** Fills `into` with the bytes from `gpa`. Like `writeAt`, it is atomic for an aligned 1, 2, 4 or 8 bytes. */
  readAt(gpa: number, into: Uint8Array): void {
    checkBytes(this.name, into);
    this.#map.read(gpa, into);
  }

  writeAt(gpa: number, bytes: Uint8Array): void {
    checkBytes(this.name, bytes);
    this.#map.write(gpa, bytes);
  }

  /** Sets `length` bytes from `gpa` to the byte `value`. */
  fillAt(gpa: number, value: number, length: number): void {
    checkCount(this.name, "the value", value, 0xff);
    checkCount(this.name, "the length", length);
    fillSpans(this.#map.spansAt(gpa, length, true, "fill"), value);
  }

  /** Typed accesses are little-endian, and atomic and sequentially consistent when naturally aligned. */
  readU8(gpa: number): number {
    return readWord(this.#map, gpa, 1);
  }

  readU16(gpa: number): number {
    return readWord(this.#map, gpa, 2);
  }

  readU32(gpa: number): number {
    return readWord(this.#map, gpa, 4);
  }

  readU64(gpa: number): bigint {
    return readU64(this.#map, gpa);
  }

  writeU8(gpa: number, value: number): void {
    writeWord(this.#map, gpa, 1, value);
  }

  writeU16(gpa: number, value: number): void {
    writeWord(this.#map, gpa, 2, value);
  }

  writeU32(gpa: number, value: number): void {
    writeWord(this.#map, gpa, 4, value);
  }

  writeU64(gpa: number, value: bigint): void {
    writeU64(this.#map, gpa, value);
  }

  /** Atomically stores `replacement` if the value at `gpa` is `expected`. Returns the value that was there. */
  compareExchangeU8(gpa: number, expected: number, replacement: number): number {
    return Number(this.#exchangeValue(gpa, 1, expected, replacement));
  }

  compareExchangeU16(gpa: number, expected: number, replacement: number): number {
    return Number(this.#exchangeValue(gpa, 2, expected, replacement));
  }

  compareExchangeU32(gpa: number, expected: number, replacement: number): number {
    return Number(this.#exchangeValue(gpa, 4, expected, replacement));
  }

  compareExchangeU64(gpa: number, expected: bigint, replacement: bigint): bigint {
    return this.#exchangeValue(gpa, 8, expected, replacement);
  }

  /**
   * Atomically stores `replacement` if the 1, 2, 4 or 8 bytes at `gpa` equal `expected`, and returns true.
   * Otherwise it copies them into `expected`, ready for another try, and returns false.
   */
  compareExchangeBytes(gpa: number, expected: Uint8Array, replacement: Uint8Array): boolean {
    checkBytes(this.name, expected);
    checkBytes(this.name, replacement);
    return compareExchange(this.#map, gpa, expected, replacement);
  }

  /** Fills `into`, which is as long as the ranges together. */
  readRange(ranges: Ranges, into: Uint8Array): void {
    readSpans(this.#map.spansOf(this.#sameLength(ranges, into), false, "read"), into);
  }

  /** Writes `bytes`, which is as long as the ranges together. Where pages repeat, the later bytes win. */
  writeRange(ranges: Ranges, bytes: Uint8Array): void {
    writeSpans(this.#map.spansOf(this.#sameLength(ranges, bytes), true, "write"), bytes);
  }

  fillRange(ranges: Ranges, value: number): void {
    checkCount(this.name, "the value", value, 0xff);
    fillSpans(this.#map.spansOf(listOfRanges(this.name, ranges), true, "fill"), value);
  }

  zeroRange(ranges: Ranges): void {
    this.fillRange(ranges, 0);
  }

  /** Whether `length` bytes from `gpa` can be read now. Like a read, it may call a fault handler. */
  isReadable(gpa: number, length = 1): boolean {
    checkCount(this.name, "the length", length);
    try {
      this.#map.spansAt(gpa, length, false, "probe");
      return true;
    } catch (error) {
      if (error instanceof MemoryError) return false;
      throw error;
    }
  }

  /** Throws what reading the ranges, or writing them, would throw, but moves no bytes. */
  probeRange(ranges: Ranges, options: Pick<LockOptions, "forWrite"> = {}): void {
    checkOptions(this.name, options, ["forWrite"]);
    this.#map.spansOf(listOfRanges(this.name, ranges), this.#purposeOf(options).forWrite, "probe");
  }

  probePages(pages: ArrayLike<number>, options: Pick<LockOptions, "forWrite"> = {}): void {
    this.probeRange(wholePages(pages), options);
  }

  /** Keeps the ranges where they are until `unlock`, and gives their contiguous pieces. */
  lockRange(ranges: Ranges, options: LockOptions = {}): LockedRange {
    const purpose = this.#purposeOf(options);
    return lockSpans(this.#map.spansOf(listOfRanges(this.name, ranges), purpose.forWrite, "lock"), purpose);
  }

  lockPages(pages: ArrayLike<number>, options: LockOptions = {}): LockedRange {
    return this.lockRange(wholePages(pages), options);
  }

  /** A view of `length` bytes in which `gpa` is address 0. */
  subrange(gpa: number, length: number, options: SubrangeOptions & { lock: true | LockOptions }): LockedMemory;
  subrange(gpa: number, length: number, options?: SubrangeOptions): GuestMemory;
  subrange(gpa: number, length: number, options: SubrangeOptions = {}): GuestMemory {
    checkOptions(this.name, options, ["name", "lock"]);
    checkCount(this.name, "the address", gpa);
    const { name = `${this.name}+${hex(gpa)}`, lock = false } = options;
    const view = new GuestMemory(this.#map.slice(checkedName(name), gpa, length));
    if (lock === false) return view;
    const locked = this.lockRange(PagedRange.contiguous(gpa, length), lock === true ? { forWrite: true } : lock);
    const unlock = () => locked.unlock();
    return Object.assign(view, { pieces: locked.pieces, unlock, [Symbol.dispose]: unlock });
  }

  /**
   * All of the memory as one array, if it is one mapped region of at most 4 GiB without a hole.
   * Access through it is not checked, locked or logged.
   */
  fullMapping(): Piece | undefined {
    const [region] = this.#map.regions;
    if (!(region instanceof MappedRegion) || region.start !== 0 || region.end !== this.size) return undefined;
    return region.isGone ? undefined : new Span(region, 0, this.size);
  }

  /** The address at which a device sees `gpa`, if its backing has a `baseIova`. */
  iova(gpa: number): number | undefined {
    checkCount(this.name, "the address", gpa);
    const region = this.#map.find(gpa);
    const base = region?.traits.baseIova;
    return region && base !== undefined ? base + (region.backingOffset + (gpa - region.start)) : undefined;
  }

  [Symbol.for("nodejs.util.inspect.custom")](): string {
    const { regions } = this.#map;
    const lines = regions.slice(0, REGIONS_SHOWN).map((region) => {
      return `${hex(region.start)}-${hex(region.end - 1)} ${region.describe()}${region.readOnly ? ", read-only" : ""}`;
    });
    if (regions.length > REGIONS_SHOWN) lines.push(`... ${regions.length - REGIONS_SHOWN} more`);
    const layout = lines.length > 1 ? `\n  ${lines.join("\n  ")}\n` : ` ${lines[0] ?? "no backing"} `;
    return `GuestMemory ${JSON.stringify(this.name)} {${layout}}`;
  }

  #withLayout(regions: Region[], size: number): GuestMemory {
    const memory = new GuestMemory(new AddressMap(this.name, regions, size));
    memory.#observers = this.#observers;
    return memory;
  }

  #observe<Observer extends WriteObserver>(observer: Observer): Observer {
    try {
      observer.cover(this.#map.regions);
    } catch (error) {
      observer.close();
      throw error;
    }
    this.#observers = [...(this.#observers ?? []).filter(({ isClosed }) => !isClosed), observer];
    return observer;
  }

  #exchangeValue(gpa: number, size: number, expected: number | bigint, replacement: number | bigint): bigint {
    const found = toBytes(this.name, expected, size);
    compareExchange(this.#map, gpa, found, toBytes(this.name, replacement, size));
    return fromBytes(found);
  }

  #sameLength(ranges: Ranges, bytes: Uint8Array): readonly PagedRange[] {
    checkBytes(this.name, bytes);
    const list = listOfRanges(this.name, ranges);
    const length = totalLength(this.name, list);
    if (length === bytes.length) return list;
    throw invalidArgument(`${this.name}: the range has ${length} bytes, but the array has ${bytes.length}`);
  }

  #purposeOf(options: LockOptions): LockPurpose {
    checkOptions(this.name, options, ["forWrite", "forKernel"]);
    const { forWrite = false, forKernel = false } = options;
    checkFlag(this.name, "forWrite", forWrite);
    checkFlag(this.name, "forKernel", forKernel);
    return { forWrite, forKernel };
  }
}

function checkedName(name: string): string {
  if (typeof name !== "string") throw wrongArgument("GuestMemory", "the name", "a string", name);
  return name;
}

function wholePages(pages: ArrayLike<number>): PagedRange {
  return new PagedRange(0, (pages?.length ?? 0) * PAGE_SIZE, pages);
}
