import {
  backendOver,
  type Completion,
  checkLayer,
  checkNumbers,
  type DiscardRequest,
  Disk,
  DiskError,
  type DiskFeature,
  type DiskRequest,
  dirtyBitmapsOf,
  type ExtentsRequest,
  eachInFlight,
  extentsFrom,
  type FlushRequest,
  featuresOf,
  fileLengthOf,
  follow,
  forward,
  type LayerChanges,
  type LayerOptions,
  promiseOf,
  pushRun,
  RangeLock,
  type ReadRequest,
  type ResizeRequest,
  type Span,
  separateFlushOf,
  type WriteRequest,
  type WriteZeroesRequest,
} from "@guestio/disk";
import { checkOptions } from "@guestio/errors";
import { announce } from "../notices.ts";
import { type Change, ChangeLog } from "./change-log.ts";
import { describeCut, type PowerCut } from "./cut-report.ts";

export interface VolatileOptions extends LayerOptions {
  /** For a cut that is given no seed of its own. The default is 0. */
  readonly seed?: number | undefined;
  /** Serves this many writes, zeroings, discards and flushes. The power fails during the next one, and stays off. */
  readonly cutAfter?: number | undefined;
  /** Once it holds this many bytes, the cache empties itself onto the disk. The default is 256 MiB. */
  readonly cacheSize?: number | undefined;
}

export interface VolatileDisk extends Disk {
  /** While it is false, every request fails with `DISK_IO`. */
  readonly hasPower: boolean;
  /** What the latest cut lost or tore. */
  readonly lastCut: PowerCut | undefined;
  /**
   * Keeps all that was flushed or written with FUA, and a seeded part of the rest. When it resolves, the disk below
   * holds the result, and the power is back unless `stayOff` is set.
   */
  powerCut(seed?: number, options?: { readonly stayOff?: boolean }): Promise<void>;
  /** Waits for a cut to finish, and restores the power. */
  powerOn(): Promise<void>;
}

type ChangeRequest = WriteRequest | WriteZeroesRequest | DiscardRequest;

const DEFAULT_CACHE_SIZE = 256 * 2 ** 20;

class WriteCache implements LayerChanges {
  readonly supports: readonly DiskFeature[];
  readonly keepOpen: boolean | undefined;
  bytesBounced = 0;
  lastCut: PowerCut | undefined;

  readonly #disk: Disk;
  readonly #options: VolatileOptions;
  readonly #log = new ChangeLog();
  /** Orders the writes to `#disk`. Reads need no lock, as a change stays in the log until it has been written. */
  readonly #writing = new RangeLock();
  /** The log's position after the last change whose request completed. */
  #completed = 0;
  #requestsBeforeCut: number;
  /** The log's position before which all is on the disk, or on its way there. */
  #leaving = 0;
  #emptying: Promise<void> | undefined;
  /** No change is taken until the old ones can be written, or the cache would grow for ever. */
  #couldNotEmpty = false;
  /** Set while the power is off. It resolves when the survivors are on the disk. */
  #cut: Promise<void> | undefined;

  constructor(disk: Disk, options: VolatileOptions) {
    const features = new Set<DiskFeature>(["fua", "writeZeroes", ...featuresOf(disk)]);
    if (disk.afterDiscard === "unchanged") features.delete("discard"); // A cached discard reads as zeroes.
    this.supports = [...features];
    this.keepOpen = options.keepOpen;
    this.#disk = disk;
    this.#options = options;
    this.#requestsBeforeCut = options.cutAfter ?? Number.POSITIVE_INFINITY;
  }

  get hasPower(): boolean {
    return this.#cut === undefined;
  }

  get fileLength(): number {
    return Math.max(fileLengthOf(this.#disk), this.#log.endOfData);
  }

  /** They show a change once it has left the cache, as after a flush. */
  dirtyBitmaps() {
    return dirtyBitmapsOf(this.#disk);
  }

  start(request: DiskRequest, completion: Completion): void {
    if (!this.hasPower) throw this.#noPower();
    const isUncachedRead = request.kind === "read" && !this.#log.firstWithin(request.offset, request.buffers.length);
    if (isUncachedRead) forward(this.#disk, request, completion);
    else follow(this.#serve(request), completion);
  }

  #serve(request: DiskRequest): Promise<void> {
    if (request.kind === "read") return this.#read(request);
    if (request.kind === "extents") return this.#extents(request);
    if (request.kind === "resize") return this.#resize(request);
    if (this.#requestsBeforeCut-- === 0) return this.#failDuring(request.kind === "flush" ? undefined : request);
    return request.kind === "flush" ? this.#flush(request) : this.#change(request);
  }

  close(): Promise<void> {
    return this.#cut ?? this.#writeBack(this.#log.end);
  }

  cut(seed = this.#options.seed ?? 0): Promise<void> {
    this.#cut ??= this.#exclusively(async () => {
      const { spans, cut } = this.#log.survivors(seed, this.#disk.sectorSize);
      this.lastCut = cut;
      announce(() => `${this.#disk.name}: ${describeCut(cut)}`);
      await this.#store(spans);
      this.#log.dropBefore(this.#log.end);
      if (!this.#disk.readOnly) await separateFlushOf(this.#disk)();
    });
    return this.#cut;
  }

  async powerOn(): Promise<void> {
    const cut = this.#cut;
    try {
      await cut;
    } finally {
      if (this.#cut === cut) this.#cut = undefined;
    }
  }

  async #read(request: ReadRequest): Promise<void> {
    const { offset, buffers } = request;
    const cached = [...this.#log.latestWithin(offset, buffers.length)];
    const bytesCached = cached.reduce((sum, { start, end }) => sum + end - start, 0);
    if (bytesCached < buffers.length) await this.#send(request);
    for (const { start, end, value: change } of cached) {
      if (change.kind !== "write") buffers.fillAt(start - offset, 0, end - start);
      else buffers.writeAt(start - offset, change.bytes.subarray(start - change.offset, end - change.offset));
    }
  }

  async #extents(request: ExtentsRequest): Promise<void> {
    const { offset, length } = request;
    const uncached = (this.#log.firstWithin(offset, length)?.start ?? offset + length) - offset;
    if (uncached > 0) return extentsFrom(this.#disk, request, uncached);
    let position = offset;
    for (const { start, end, value: change } of this.#log.latestWithin(offset, length)) {
      const run = { length: end - start, allocated: change.kind === "write", zero: change.kind === "writeZeroes" };
      if (start > position || !pushRun(request, run)) return;
      position = end;
    }
  }

  async #change(request: ChangeRequest): Promise<void> {
    if (this.#couldNotEmpty) await this.#writeBack(this.#log.end);
    if (!this.hasPower) throw this.#noPower();
    const change = this.#record(request, request.kind !== "discard" && request.fua === true);
    const position = this.#log.end;
    const writeThrough = () => this.#send(request);
    const written = change.durable && this.#writing.run(change.offset, change.length, "exclusive", writeThrough);
    if (this.#log.bytesFrom(this.#leaving) > (this.#options.cacheSize ?? DEFAULT_CACHE_SIZE)) this.#empty();
    const emptying = this.#emptying;
    try {
      await written;
    } finally {
      await emptying;
    }
    this.#completed = Math.max(this.#completed, position);
  }

  #record(request: ChangeRequest, durable: boolean): Change {
    const { offset } = request;
    let change: Change;
    if (request.kind === "write") {
      const bytes = new Uint8Array(request.buffers.length);
      request.buffers.readAt(0, bytes);
      this.bytesBounced += bytes.length;
      change = { kind: "write", offset, length: bytes.length, durable, bytes };
    } else if (request.kind === "writeZeroes") {
      const keepAllocated = request.keepAllocated === true;
      change = { kind: "writeZeroes", offset, length: request.length, durable, keepAllocated };
    } else {
      change = { kind: "discard", offset, length: request.length, durable };
    }
    this.#log.add(change);
    return change;
  }

  /** Changes wait for this, which bounds the memory that a fast writer can take. */
  #empty(): void {
    const emptying = this.#writeBack(this.#log.end).finally(() => {
      if (this.#emptying === emptying) this.#emptying = undefined;
    });
    this.#emptying = emptying;
  }

  /** It leaves out writes that are still in flight, as it may, to catch software that flushes without waiting. */
  async #flush(request: FlushRequest): Promise<void> {
    await this.#writeBack(this.#completed);
    await this.#send(request);
  }

  async #resize(request: ResizeRequest): Promise<void> {
    await this.#writeBack(this.#log.end);
    await this.#send(request);
  }

  async #failDuring(request: ChangeRequest | undefined): Promise<void> {
    try {
      if (request) this.#record(request, false);
    } finally {
      await this.cut();
    }
    throw this.#noPower();
  }

  #writeBack(position: number): Promise<void> {
    this.#leaving = Math.max(this.#leaving, position);
    return this.#exclusively(async () => {
      try {
        await this.#store(this.#log.resultBefore(position));
      } catch (error) {
        this.#couldNotEmpty = true;
        throw error;
      }
      this.#couldNotEmpty = false;
      this.#log.dropBefore(position);
    });
  }

  #send(request: DiskRequest): Promise<void> {
    return promiseOf((completion) => forward(this.#disk, request, completion));
  }

  #exclusively(task: () => Promise<void>): Promise<void> {
    return this.#writing.run(0, Number.MAX_SAFE_INTEGER, "exclusive", task);
  }

  #store(spans: Iterable<Span<Change>>): Promise<void> {
    return eachInFlight(spans, ({ start, end, value: change }) => {
      const fua = change.durable;
      switch (change.kind) {
        case "write":
          return this.#disk.write(start, change.bytes.subarray(start - change.offset, end - change.offset), { fua });
        case "writeZeroes":
          return this.#disk.writeZeroes(start, end - start, { fua, keepAllocated: change.keepAllocated });
        default:
          return this.#disk.discard(start, end - start);
      }
    });
  }

  #noPower(): DiskError {
    return new DiskError("DISK_IO", `${this.#disk.name}: the power is off`);
  }
}

class DiskWithWriteCache extends Disk implements VolatileDisk {
  readonly #cache: WriteCache;

  constructor(inner: Disk, cache: WriteCache) {
    super(backendOver(inner, cache));
    this.#cache = cache;
  }

  get hasPower() {
    return this.#cache.hasPower;
  }

  get lastCut() {
    return this.#cache.lastCut;
  }

  async powerCut(seed?: number, cutOptions: { readonly stayOff?: boolean } = {}) {
    checkNumbers("powerCut", "a whole number", { seed });
    checkOptions("powerCut", cutOptions, ["stayOff"]);
    const cut = this.#cache.cut(seed);
    await (cutOptions.stayOff ? cut : this.#cache.powerOn());
  }

  fileLength() {
    return this.#cache.fileLength;
  }

  powerOn() {
    return this.#cache.powerOn();
  }
}

/** A write cache that can lose power. Closing it with the power on writes all of the cache to `inner`. */
export function volatile(inner: Disk, options: VolatileOptions = {}): VolatileDisk {
  checkLayer("volatile", inner, options, ["seed", "cutAfter", "cacheSize"]);
  checkNumbers("volatile", "a whole number", { seed: options.seed });
  checkNumbers("volatile", "a whole number from 0 on", { cutAfter: options.cutAfter, cacheSize: options.cacheSize });
  const cache = new WriteCache(inner, { ...options });
  return new DiskWithWriteCache(inner, cache);
}
