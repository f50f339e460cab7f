import {
  type BitmapSet,
  type Completion,
  type DiscardRequest,
  DiskError,
  type DiskRequest,
  follow,
  type InFlight,
  lengthOf,
  Mutex,
  promiseOf,
  type ResizeRequest,
  roundUp,
  toDiskError,
  type WriteZeroesRequest,
} from "@guestio/disk";
import type { ImageFile } from "../image-file.ts";
import type { LoadedImage } from "../recovering-image.ts";
import { Allocator } from "./allocator.ts";
import { BitmapKeeper } from "./bitmaps/keeper.ts";
import type { ClusterMap } from "./cluster-map.ts";
import { l1EntriesFor, MAX_L1_ENTRIES, type Qcow2Header } from "./header.ts";
import { HeaderEditor } from "./header-editor.ts";
import { MetadataClusters, readRefcountTable, readTargets } from "./metadata-clusters.ts";
import type { Reader } from "./reader.ts";
import { Refcounts, type WritableImage } from "./refcounts.ts";
import { Tables } from "./tables.ts";
import { Writer } from "./writer.ts";

/** Refuses an image that may not be written, and reads the tables that only a writer needs. */
export async function loadForWriting(
  file: ImageFile,
  header: Qcow2Header,
): Promise<{ image: WritableImage; refcounts: Refcounts }> {
  if (header.isCorrupt || header.isDirty) {
    const state = header.isCorrupt ? "it is marked as corrupt" : "it is marked as dirty, so its refcounts are stale";
    throw file.corrupt(`${state}; open it read-only, or repair it with "qemu-img check -r all"`);
  }
  const blocks = await readRefcountTable(file, header);
  const l2Tables = await readTargets(file, header.l1Offset, header.l1Entries);
  const metadata = new MetadataClusters(file, header, l2Tables, blocks);
  const image = { file, header, metadata, editor: new HeaderEditor(file, header) };
  return { image, refcounts: new Refcounts(image, blocks) };
}

interface WritableParts {
  readonly image: WritableImage;
  readonly refcounts: Refcounts;
  readonly map: ClusterMap;
  readonly reader: Reader;
  readonly bounceBudget: number;
  readonly inFlight: InFlight;
  readonly allowShrink: boolean;
  /** Calls `updateBitmaps` on the image as it is by then, which a reload may have replaced. */
  readonly updateBitmaps: () => Promise<void>;
}

/** Serves the requests of an image that is open for writing. */
export class WritableQcow2 implements LoadedImage {
  readonly reader: Reader;
  readonly #image: WritableImage;
  readonly #allocator: Allocator;
  readonly #tables: Tables;
  readonly #writer: Writer;
  readonly #bitmaps: BitmapKeeper;
  readonly #mutex = new Mutex();
  readonly #allowShrink: boolean;
  #isPrepared = false;
  /** The size from before a reload that found the image smaller. Callers still go by it, so the image grows again. */
  #lostSize: number | undefined;

  constructor(parts: WritableParts, previous?: WritableQcow2) {
    const { image, refcounts, map, reader, bounceBudget, inFlight } = parts;
    this.#allowShrink = parts.allowShrink;
    this.#image = image;
    this.reader = reader;
    reader.bytesDecompressed = previous?.reader.bytesDecompressed ?? 0;
    const allocator = new Allocator(image, refcounts, inFlight, previous ? previous.#allocator : undefined);
    this.#allocator = allocator;
    this.#tables = new Tables(image, map, allocator);
    this.#writer = new Writer({ image, map, reader, allocator, tables: this.#tables, bounceBudget });
    this.#bitmaps = new BitmapKeeper(image, allocator, parts.updateBitmaps, previous ? previous.#bitmaps : undefined);
    if (previous && previous.size > image.header.size) this.#lostSize = previous.size;
  }

  get header(): Qcow2Header {
    return this.#image.header;
  }

  get size(): number {
    return this.#lostSize ?? this.header.size;
  }

  start(request: DiskRequest, completion: Completion): void {
    if (this.#lostSize !== undefined && this.#reachesBeyondEnd(request))
      follow(this.#prepareAndServe(request), completion);
    else if (request.kind === "read") this.reader.read(request.offset, request.buffers, completion);
    else if (request.kind === "extents") follow(this.reader.extents(request), completion);
    else if (request.kind === "flush") follow(this.#allocator.flush(), completion);
    else if (!this.#isPrepared) follow(this.#prepareAndServe(request), completion);
    else if (request.kind === "write") this.#writer.write(request.offset, request.buffers, completion);
    else follow(this.#change(request), completion);
  }

  changeEnded(request: DiskRequest): void {
    if (request.kind === "resize") this.#bitmaps.followSize();
    else this.#bitmaps.set?.record(request);
  }

  loadBitmaps(): Promise<BitmapSet> {
    return this.#mutex.run(() => this.#bitmaps.load());
  }

  updateBitmaps(): Promise<void> {
    return this.#mutex.run(() => this.#prepare().then(() => this.#bitmaps.updateDirectory()));
  }

  async close(): Promise<void> {
    try {
      if (this.#bitmaps.mustStore) await this.#prepare().then(() => this.#bitmaps.store());
    } catch (error) {
      if (!this.#image.file.staleness) await Promise.allSettled([this.#allocator.close()]);
      const { code, message } = toDiskError(error, this.#image.file.disk.name);
      throw new DiskError(code, `${message}, so its dirty bitmaps may be left inconsistent`, { cause: error });
    }
    await this.#allocator.close();
  }

  #reachesBeyondEnd(request: DiskRequest): boolean {
    return "offset" in request && request.offset + lengthOf(request) > this.header.size;
  }

  #change(request: DiscardRequest | WriteZeroesRequest | ResizeRequest): Promise<void> {
    switch (request.kind) {
      case "writeZeroes":
        return this.#writer.writeZeroes(request.offset, request.length, request.keepAllocated === true);
      case "discard":
        return this.#writer.discard(request.offset, request.length);
      case "resize":
        return this.#mutex.run(() => this.#resize(request.size));
    }
  }

  async #prepareAndServe(request: DiskRequest): Promise<void> {
    await this.#mutex.run(() => this.#prepare());
    await promiseOf((completion) => this.start(request, completion));
  }

  /** This waits for the first change, so that an image that is only read stays as it is. */
  async #prepare(): Promise<void> {
    const { file, header, editor } = this.#image;
    if (this.#isPrepared) return;
    // The file may end within its last cluster.
    await file.growTo(Math.min(file.capacity, roundUp(file.length, header.clusterSize)));
    await editor.clearAutoclearFeatures(await this.#bitmaps.markInUse());
    if (this.#lostSize !== undefined) await this.#resize(this.#lostSize);
    this.#bitmaps.followSize();
    this.#lostSize = undefined;
    this.#isPrepared = true;
  }

  async #resize(size: number): Promise<void> {
    const { file, header, editor } = this.#image;
    if (size === header.size) return;
    if (size < header.size && !this.#allowShrink)
      throw file.unsupported(`a qcow2 image cannot shrink, from ${header.size} bytes to ${size}`);
    if (header.version === 2 && header.snapshotCount > 0) {
      throw file.unsupported(
        "a version 2 image with snapshots cannot be resized, as they do not record their own size",
      );
    }
    this.#bitmaps.checkRoom(size);
    if (size < header.size) return this.#shrink(size);
    const entries = l1EntriesFor(size, header.clusterSize, header.l2EntrySize);
    if (entries > MAX_L1_ENTRIES) {
      throw file.unsupported(`${size} bytes are too many for clusters of ${header.clusterSize}`);
    }
    if (entries > header.l1Entries) await this.#tables.growL1(entries);
    // The backing file may be longer than the image was, and the last cluster may hold data from before a shrink.
    await this.#writer.writeZeroes(header.size, size - header.size, false);
    await editor.change({ size });
  }

  /** The size changes first, so that a crash leaves either all of the old disk or the new one. */
  async #shrink(size: number): Promise<void> {
    const { header, editor } = this.#image;
    const [start, end] = [roundUp(size, header.clusterSize), roundUp(header.size, header.clusterSize)];
    await editor.change({ size });
    await this.#writer.discard(start, end - start);
  }
}
