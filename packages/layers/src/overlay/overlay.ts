import {
  allParts,
  backendOver,
  type Completion,
  checkLayer,
  Disk,
  DiskError,
  type DiskGeometry,
  type DiskRequest,
  type Extent,
  type ExtentsRequest,
  eachInFlight,
  extentsFrom,
  follow,
  forward,
  type LayerChanges,
  type LayerOptions,
  lengthOf,
  partOf,
  promiseOf,
  RangeLock,
  type ReadRequest,
  ramDisk,
  roundDown,
  separateFlushOf,
  type WriteRequest,
  type WriteZeroesRequest,
} from "@guestio/disk";
import { invalidArgument } from "@guestio/errors";
import { SectorSet } from "../sector-set.ts";

export interface OverlayDisk extends Disk {
  /**
   * Writes the changes to the base, flushes it, and forgets them. Given another `target`, such as a copy of the base,
   * it writes them there and keeps them. Requests wait meanwhile.
   */
  commit(target?: Disk): Promise<void>;
  /** Forgets the changes, so that the disk reads as its base again. */
  discardChanges(): Promise<void>;
}

export type ChangeRequest = WriteRequest | WriteZeroesRequest;

/** Where an overlay keeps its changes. */
export interface ChangeStore {
  /** Has each changed sector at that sector's own offset. */
  readonly data: Disk;
  readonly changed: SectorSet;
  /** Stores a change and adds its sectors to `changed`, if that takes more than a write to `data`. It must not throw. */
  change?(request: ChangeRequest, completion: Completion): void;
  readonly bytesBounced?: number;
  /** A store with a fixed number of bits: how much of `data` they cover. It cannot shrink. */
  readonly baseSize?: number;
  /** Makes `data` of such a store longer, with zeroes. */
  readonly grow?: ((size: number) => Promise<void>) | undefined;
  flush(): Promise<void>;
  clear(): Promise<void>;
  close(): Promise<void>;
}

type Feature = "discard" | "writeZeroes" | "extents";

const COPY_SIZE = 256 * 1024;
const COPIES_AT_ONCE = 32;
const EXTENTS_AT_ONCE = 1024;

/** Marks sectors as changed when they have been stored. Any earlier, a read would find neither old data nor new. */
class MarkChanged implements Completion {
  readonly #changed: SectorSet;
  readonly #start: number;
  readonly #end: number;
  readonly #next: Completion;

  constructor(changed: SectorSet, start: number, end: number, next: Completion) {
    this.#changed = changed;
    this.#start = start;
    this.#end = end;
    this.#next = next;
  }

  resolve(): void {
    try {
      this.#changed.add(this.#start, this.#end);
    } catch (error) {
      this.#next.reject(error); // There was no memory for the bits.
      return;
    }
    this.#next.resolve();
  }

  reject(error: unknown): void {
    this.#next.reject(error);
  }
}

/** It tracks single sectors, so a write never has to copy its surroundings from the base. */
class Overlay implements LayerChanges {
  readonly supports: readonly (Feature | "resize")[];
  readonly keepOpen: boolean;
  readonly #base: Disk;
  readonly #store: ChangeStore;
  readonly #sectorSize: number;
  /** Requests share it, and whatever empties the store has it alone. */
  readonly #lock = new RangeLock();
  #isClosed = false;
  /** From its first resize on, the overlay no longer follows the base. */
  #ownSize: number | undefined;
  /** The base shows only before this. All from here on is in the store, and needs no bit in `changed`. */
  #baseEnd = Number.POSITIVE_INFINITY;

  constructor(base: Disk, store: ChangeStore, keepOpen: boolean) {
    this.keepOpen = keepOpen;
    this.#base = base;
    this.#store = store;
    this.#sectorSize = base.sectorSize;
    const resizes = store.baseSize === undefined || store.grow !== undefined;
    this.supports = ["discard", "writeZeroes", "extents", ...(resizes ? (["resize"] as const) : [])];
    if (store.baseSize !== undefined && store.data.size > store.baseSize) {
      this.#ownSize = store.data.size;
      this.#baseEnd = store.baseSize;
    }
  }

  get bytesBounced(): number {
    return this.#store.bytesBounced ?? 0;
  }

  geometry(): Partial<DiskGeometry> {
    return { size: this.#size, readOnly: false, afterDiscard: "zeroes" };
  }

  start(request: DiskRequest, completion: Completion): void {
    if (request.kind === "resize") {
      follow(
        this.#alone(() => this.#resize(request.size)),
        completion,
      );
      return;
    }
    const held = this.#lock.tryAcquire(0, 1, "shared", completion);
    if (held) this.#serve(request as DiskRequest<Feature>, held);
    else follow(this.#serveInTurn(request as DiskRequest<Feature>), completion);
  }

  close(): Promise<void> {
    return this.#alone(() => {
      this.#isClosed = true;
      return this.#store.close();
    });
  }

  commit(target = this.#base): Promise<void> {
    return this.#alone(() => this.#commit(target));
  }

  async #commit(target: Disk): Promise<void> {
    const [size, sectorSize] = [this.#size, this.#sectorSize];
    const isBase = target === this.#base;
    if (isBase && this.#ownSize !== undefined && this.#store.baseSize !== undefined) {
      const problem = "an overlay in a file that has grown can be committed only to another disk";
      throw new DiskError("DISK_UNSUPPORTED", `${target.name}: ${problem}`);
    }
    if (isBase && this.#ownSize !== undefined && target.size !== size) await target.resize(size);
    if (!(target instanceof Disk) || target.size < size || target.sectorSize > sectorSize) {
      const needed = `a Disk of ${size} bytes or more, in sectors of ${sectorSize}`;
      throw invalidArgument(`${this.#base.name}: commit needs ${needed}`);
    }
    if (target.readOnly) throw new DiskError("DISK_READ_ONLY", `${target.name}: cannot commit to a read-only disk`);
    const flush = separateFlushOf(target);
    // The store is mapped once, and not for each changed run: a file system may search far beyond a short range.
    for (let offset = 0; offset < size; ) {
      const extents = await this.#store.data.extents(offset, size - offset, { limit: EXTENTS_AT_ONCE });
      await eachInFlight(this.#changedParts(extents), (part) => this.#copy(part, target), COPIES_AT_ONCE);
      for (const { length } of extents) offset += length;
    }
    await flush();
    if (isBase) await this.#clear();
  }

  discardChanges(): Promise<void> {
    return this.#alone(() => this.#clear());
  }

  /** It follows the base as far as the store has room. */
  get #size(): number {
    return this.#ownSize ?? Math.min(this.#base.size, this.#store.data.size);
  }

  async #clear(): Promise<void> {
    await this.#store.clear();
    if (this.#ownSize !== undefined) this.#baseEnd = this.#store.baseSize ?? Math.min(this.#base.size, this.#ownSize);
  }

  /** The base keeps its size. */
  async #resize(size: number): Promise<void> {
    const [before, store] = [this.#size, this.#store];
    if (size === before) return;
    if (store.grow === undefined) {
      await store.data.discard(Math.min(size, before), Math.abs(size - before));
    } else if (size > before && before === store.data.size) {
      await store.grow(size);
    } else {
      const problem = size < before ? "cannot shrink" : "cannot grow on a base that has shrunk";
      throw new DiskError("DISK_UNSUPPORTED", `${this.#base.name}: an overlay in a file ${problem}`);
    }
    this.#baseEnd = Math.min(this.#baseEnd, before, size);
    this.#ownSize = size;
  }

  #alone(task: () => Promise<void>): Promise<void> {
    return this.#lock.run(0, 1, "exclusive", async () => {
      if (this.#isClosed) throw new DiskError("DISK_CLOSED", `${this.#base.name}: the overlay is closed`);
      await task();
    });
  }

  #serveInTurn(request: DiskRequest<Feature>): Promise<void> {
    return this.#lock.run(0, 1, "shared", () => promiseOf((completion) => this.#serve(request, completion)));
  }

  /** It must not throw, as only `completion` releases the lock. */
  #serve(request: DiskRequest<Feature>, completion: Completion): void {
    if (request.kind === "read") this.#read(request, completion);
    else if (request.kind === "extents") follow(this.#extents(request), completion);
    else if (request.kind === "flush") follow(this.#store.flush(), completion);
    else this.#change(request.kind === "discard" ? { ...request, kind: "writeZeroes" } : request, completion);
  }

  #read(request: ReadRequest, completion: Completion): void {
    const { offset } = request;
    const end = offset + request.buffers.length;
    if (this.#endOfRun(offset, end) === end) forward(this.#diskAt(offset), request, completion);
    else follow(this.#readRuns(request), completion);
  }

  #change(request: ChangeRequest, completion: Completion): void {
    const store = this.#store;
    if (request.offset + lengthOf(request) > this.#baseEnd) {
      if (request.offset >= this.#baseEnd) forward(store.data, request, completion);
      else follow(this.#changeAcrossBaseEnd(request), completion);
      return;
    }
    if (store.change) {
      store.change(request, completion);
      return;
    }
    const start = request.offset / this.#sectorSize;
    const end = start + lengthOf(request) / this.#sectorSize;
    forward(store.data, request, new MarkChanged(store.changed, start, end, completion));
  }

  #changeAcrossBaseEnd(request: ChangeRequest): Promise<void> {
    const { offset } = request;
    const parts = [partOf(request, offset, this.#baseEnd), partOf(request, this.#baseEnd, offset + lengthOf(request))];
    return allParts(parts.map((part) => promiseOf((completion) => this.#change(part as ChangeRequest, completion))));
  }

  #readRuns({ offset, buffers }: ReadRequest): Promise<void> {
    return eachInFlight(this.#runs(offset, offset + buffers.length), ({ disk, start, end }) =>
      disk.read(start, buffers.subrange(start - offset, end - start)),
    );
  }

  #extents(request: ExtentsRequest): Promise<void> {
    const { offset, length } = request;
    return extentsFrom(this.#diskAt(offset), request, this.#endOfRun(offset, offset + length) - offset);
  }

  #diskAt(offset: number): Disk {
    const isStored = offset >= this.#baseEnd || this.#store.changed.has(offset / this.#sectorSize);
    return isStored ? this.#store.data : this.#base;
  }

  /** Where the bytes from `offset` on stop coming from one disk, or else `end`. */
  #endOfRun(offset: number, end: number): number {
    if (offset >= this.#baseEnd) return end;
    const limit = Math.min(end, this.#baseEnd);
    return this.#store.changed.endOfRun(offset / this.#sectorSize, limit / this.#sectorSize) * this.#sectorSize;
  }

  *#runs(from: number, to: number): Iterable<{ disk: Disk; start: number; end: number }> {
    for (let start = from; start < to; ) {
      const end = this.#endOfRun(start, to);
      yield { disk: this.#diskAt(start), start, end };
      start = end;
    }
  }

  /** What has changed within some extents of the store, in parts that are short enough to copy. */
  *#changedParts(extents: readonly Extent[]): Iterable<Extent> {
    for (const extent of extents) {
      const step = extent.zero ? extent.length : Math.max(COPY_SIZE, this.#sectorSize);
      for (const { disk, start, end } of this.#runs(extent.offset, extent.offset + extent.length)) {
        if (disk === this.#base) continue;
        for (let offset = start; offset < end; offset += step) {
          yield { ...extent, offset, length: Math.min(step, end - offset) };
        }
      }
    }
  }

  async #copy({ offset, length, zero }: Extent, target: Disk): Promise<void> {
    if (zero) return target.writeZeroes(offset, length);
    const bytes = new Uint8Array(length);
    await this.#store.data.read(offset, bytes);
    await target.write(offset, bytes);
  }
}

class DiskWithOverlay extends Disk implements OverlayDisk {
  readonly #layer: Overlay;

  constructor(base: Disk, layer: Overlay) {
    super(backendOver(base, layer));
    this.#layer = layer;
  }

  async commit(target?: Disk) {
    if (target === this) throw invalidArgument(`${this.name}: an overlay cannot be committed to itself`);
    await this.#layer.commit(target);
  }

  discardChanges() {
    return this.#layer.discardChanges();
  }
}

export function overlayWithStore(base: Disk, store: ChangeStore, { keepOpen = false }: LayerOptions): OverlayDisk {
  const layer = new Overlay(base, store, keepOpen);
  return new DiskWithOverlay(base, layer);
}

/** A writable disk that reads as `base`, and keeps its changes in RAM. Only `commit` writes to `base`. */
export function overlay(base: Disk, options: LayerOptions = {}): OverlayDisk {
  checkLayer("overlay", base, options, []);
  const { name, sectorSize } = base;
  // A RAM disk takes memory only for what is written, so this one can have room for any size that the base takes.
  const data = ramDisk(roundDown(Number.MAX_SAFE_INTEGER, sectorSize), { name: `${name}'s overlay`, sectorSize });
  const changed = new SectorSet();
  const clear = () => {
    changed.clear();
    return data.discard(0, data.size);
  };
  return overlayWithStore(
    base,
    { data, changed, clear, flush: () => data.flush(), close: () => data.close() },
    options,
  );
}
