import { type MonotonicClock, realClock } from "@guestio/clock";
import {
  allParts,
  backendOver,
  type Completion,
  checkFlags,
  checkLayer,
  checkNumbers,
  Disk,
  type DiskGeometry,
  type DiskRequest,
  type EngineName,
  follow,
  forward,
  InFlight,
  type LayerChanges,
  type LayerOptions,
  openFile,
  promiseOf,
  type ReadRequest,
  yieldIfDue,
} from "@guestio/disk";
import { invalidArgument } from "@guestio/errors";
import type { RequestBuffers } from "@guestio/guestmem";
import { announce } from "../notices.ts";
import { createIfMissing } from "../own-file.ts";
import { BlockStore } from "./block-store.ts";
import { type Fetch, Fetches } from "./fetches.ts";
import { ReadAhead } from "./read-ahead.ts";

export interface CacheOptions extends LayerOptions {
  /** The file for the blocks. It is made if it does not exist, and taken up again if it does. */
  readonly path: string;
  /** Names the content of the disk below. The file is emptied if this differs from last time, or is not given. */
  readonly version?: string | undefined;
  /** The least that is fetched and kept: a power of two from 4 KiB to 4 MiB. The default is 64 KiB. */
  readonly blockSize?: number | undefined;
  /** The most bytes fetched ahead of sequential reads, up to 32 MiB. The default is 4 MiB. */
  readonly readAhead?: number | undefined;
  /** Fetch the rest of the disk while no read waits for the source. The default is false. */
  readonly fill?: boolean | undefined;
  /** Bypass the page cache for the file. The default is false. */
  readonly direct?: boolean | undefined;
  /** For the file. The default is `io_uring`, or `threads` where that cannot run. */
  readonly engine?: EngineName | undefined;
  /** Times the pause of `fill` after a failure. */
  readonly clock?: MonotonicClock | undefined;
}

type Settings = Omit<CacheOptions, "path" | "direct" | "engine">;

const MiB = 2 ** 20;
const DEFAULT_BLOCK_SIZE = 64 * 1024;
const FILL_STEP = 4 * MiB;
const FILL_PAUSE_MS = 5000;

class Cache implements LayerChanges {
  readonly supports = ["extents"] as const;
  readonly maxTransfer = 4 * MiB;
  readonly keepOpen: boolean;
  readonly #source: Disk;
  readonly #store: BlockStore;
  readonly #size: number;
  readonly #blockSize: number;
  readonly #fetches: Fetches;
  readonly #readAhead: ReadAhead;
  /** The reads that wait for the source, which `fill` gives way to. */
  readonly #misses = new InFlight();
  readonly #closing = new AbortController();
  readonly #filling: Promise<void> | undefined;
  #bytesCopied = 0;

  constructor(source: Disk, store: BlockStore, size: number, settings: Settings) {
    const { blockSize = DEFAULT_BLOCK_SIZE, readAhead = 4 * MiB, clock = realClock } = settings;
    this.keepOpen = settings.keepOpen ?? false;
    this.#source = source;
    this.#store = store;
    this.#size = size;
    this.#blockSize = blockSize;
    this.#fetches = new Fetches(source, store, size, blockSize);
    this.#readAhead = new ReadAhead(readAhead);
    this.#filling = settings.fill ? this.#fill(clock) : undefined;
  }

  get bytesBounced(): number {
    return this.#bytesCopied + this.#store.file.counters.bytesBounced;
  }

  /** A source that has grown is another version, so the size stays. */
  geometry(below: Required<DiskGeometry>): Partial<DiskGeometry> {
    return { size: Math.min(this.#size, below.size), readOnly: true };
  }

  start(request: DiskRequest, completion: Completion): void {
    if (request.kind === "read") this.#read(request, completion);
    else forward(this.#source, request, completion);
  }

  async close(): Promise<void> {
    this.#closing.abort();
    await this.#filling;
    await this.#fetches.idle();
    await this.#store.close();
  }

  #read({ offset, buffers }: ReadRequest, completion: Completion): void {
    const end = offset + buffers.length;
    const isHit = this.#store.present.hasAll(Math.floor(offset / this.#blockSize), Math.ceil(end / this.#blockSize));
    const ahead = this.#readAhead.after(offset, end, isHit);
    if (isHit) this.#readStored(offset, buffers, completion);
    else follow(this.#readMissing(offset, buffers), completion);
    if (ahead > 0) this.#fetchAhead(end, ahead);
  }

  #readStored(offset: number, buffers: RequestBuffers, completion: Completion): void {
    const { file, dataStart } = this.#store;
    const fallBack: Completion = {
      resolve: () => completion.resolve(),
      reject: (error) => follow(this.#readInstead(offset, buffers, error), completion),
    };
    forward(file, { kind: "read", offset: dataStart + offset, buffers }, fallBack);
  }

  /** If the source fails as the file did, the fault may be with the guest's buffers, and the cache is kept. */
  async #readInstead(offset: number, buffers: RequestBuffers, failure: unknown): Promise<void> {
    await this.#source.read(offset, buffers);
    this.#store.abandon(failure);
  }

  async #readMissing(offset: number, buffers: RequestBuffers): Promise<void> {
    const leave = this.#misses.enter();
    try {
      while (!this.#fetches.hasRoom) await this.#fetches.oldestDone();
      if (this.#store.hasFailed) await this.#source.read(offset, buffers);
      else await allParts(this.#partsOf(offset, buffers));
    } finally {
      leave();
    }
  }

  /** Starts to read each run of blocks from where it is now. */
  #partsOf(offset: number, buffers: RequestBuffers): Promise<void>[] {
    const end = offset + buffers.length;
    const endBlock = Math.ceil(end / this.#blockSize);
    const parts: Promise<void>[] = [];
    this.#fetches.start(Math.floor(offset / this.#blockSize), endBlock);
    for (let start = offset; start < end; ) {
      const block = Math.floor(start / this.#blockSize);
      const fetch = this.#fetches.of(block);
      const runEnd = Math.min(end, (fetch?.end ?? this.#store.present.endOfRun(block, endBlock)) * this.#blockSize);
      const part = buffers.subrange(start - offset, runEnd - start);
      parts.push(
        fetch ? this.#readFetched(start, part, fetch) : promiseOf((done) => this.#readStored(start, part, done)),
      );
      start = runEnd;
    }
    return parts;
  }

  async #readFetched(offset: number, buffers: RequestBuffers, fetch: Fetch): Promise<void> {
    const bytes = await fetch.bytes.catch(() => undefined);
    // A bad sector elsewhere in the run must not fail this read.
    if (bytes === undefined) return this.#source.read(offset, buffers);
    const start = offset - fetch.first * this.#blockSize;
    buffers.writeAt(0, bytes.subarray(start, start + buffers.length));
    this.#bytesCopied += buffers.length;
  }

  /** It waits until half of the window is used up, so that the source gets few long reads and not many short ones. */
  #fetchAhead(offset: number, length: number): void {
    const blockAt = (at: number) => Math.ceil(Math.min(at, this.#size) / this.#blockSize);
    if (this.#store.hasFailed || !this.#fetches.hasRoom) return;
    if (!this.#fetches.isMissing(blockAt(offset + length / 2) - 1)) return;
    this.#fetches.start(blockAt(offset), blockAt(offset + length));
  }

  /** Goes over the disk until nothing is missing. A part that fails is left for the next round. */
  async #fill(clock: MonotonicClock): Promise<void> {
    const { signal } = this.#closing;
    const { present, file } = this.#store;
    const blocks = Math.ceil(this.#size / this.#blockSize);
    const firstMissing = (from: number) => (present.has(from) ? present.endOfRun(from, blocks) : from);
    if (firstMissing(0) >= blocks) return;
    for (let first = firstMissing(0); first < blocks; ) {
      await this.#misses.settled();
      if (signal.aborted || this.#store.hasFailed) return;
      const end = await this.#fillFrom(first, blocks);
      if (present.hasAll(first, end)) await yieldIfDue();
      else await clock.sleep(FILL_PAUSE_MS, signal).catch(() => {});
      first = end < blocks ? firstMissing(end) : blocks;
      if (first >= blocks) first = firstMissing(0);
    }
    announce(() => `${file.name}: the cache now holds the whole disk`);
  }

  /** Stores the next few blocks, or a whole run that the source knows to be zeroes. It gives where they end. */
  async #fillFrom(first: number, blocks: number): Promise<number> {
    const offset = first * this.#blockSize;
    const [extent] = await this.#source.extents(offset, this.#size - offset, { limit: 1 }).catch(() => []);
    const zeroBlocks = extent?.zero ? Math.floor(extent.length / this.#blockSize) : 0;
    if (zeroBlocks > 0) {
      await this.#store.putZeroes(first, first + zeroBlocks);
      return first + zeroBlocks;
    }
    const end = Math.min(blocks, first + Math.ceil(Math.min(extent?.length ?? FILL_STEP, FILL_STEP) / this.#blockSize));
    this.#fetches.start(first, end);
    for (let block = first; block < end; block++) await this.#fetches.of(block)?.done;
    return end;
  }
}

function checkSettings(source: Disk, { version, blockSize = DEFAULT_BLOCK_SIZE, readAhead = 0, fill }: Settings): void {
  checkFlags("cache", { fill });
  checkNumbers("cache", "a whole number from 0 on", { blockSize, readAhead });
  const least = Math.max(4096, source.sectorSize);
  if (!Number.isInteger(Math.log2(blockSize)) || blockSize < least || blockSize > 4 * MiB) {
    throw invalidArgument(`cache: blockSize must be a power of two from ${least} to 4 MiB, not ${blockSize}`);
  }
  if (readAhead > 32 * MiB) throw invalidArgument(`cache: readAhead must be at most 32 MiB, not ${readAhead}`);
  if (version !== undefined && typeof version !== "string") {
    throw invalidArgument(`cache: version must be a text, not ${String(version)}`);
  }
}

/** As `cache`, for a simulated file, which it closes. */
export async function cacheInFile(source: Disk, file: Disk, settings: Settings): Promise<Disk> {
  try {
    const { size } = source;
    const { version, blockSize = DEFAULT_BLOCK_SIZE } = settings;
    const store = await BlockStore.open(file, { size, blockSize, version });
    return new Disk(backendOver(source, new Cache(source, store, size, settings)));
  } catch (error) {
    await Promise.allSettled([file.close()]);
    throw error;
  }
}

/** A read-only disk that keeps what was read from `source` in a sparse file, and reads it from there the next time. */
export async function cache(source: Disk, options: CacheOptions): Promise<Disk> {
  const known = ["path", "version", "blockSize", "readAhead", "fill", "direct", "engine", "clock"];
  checkLayer("cache", source, options, known);
  const { path, direct, engine, ...settings } = options;
  if (typeof path !== "string" || path === "") throw invalidArgument("cache: it needs the path of a file");
  checkSettings(source, settings);
  // The source may need credentials, so its copy is for this user alone.
  await createIfMissing(path, "cache", 0o600);
  const sectorSize = Math.min(source.sectorSize, 4096);
  return cacheInFile(source, await openFile(path, { sectorSize, direct, engine }), settings);
}
