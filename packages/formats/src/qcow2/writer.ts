import { allParts, type Completion, follow, forward, promiseOf, RangeLock, roundDown, roundUp } from "@guestio/disk";
import { BouncePool, type RequestBuffers } from "@guestio/guestmem";
import type { Allocator } from "./allocator.ts";
import type { ClusterMap, Run } from "./cluster-map.ts";
import { ENTRY_SIZE, extend, setExclusive, setUnmapped } from "./entries.ts";
import type { Reader } from "./reader.ts";
import type { Span, WritableImage } from "./refcounts.ts";
import type { Tables } from "./tables.ts";

/** Stores the request's content for `length` guest bytes from `offset` at `hostOffset` in the file. */
type Put = (hostOffset: number, offset: number, length: number) => Promise<void>;

type Serve = (run: Run) => Promise<void> | void;

export interface WriterParts {
  readonly image: WritableImage;
  readonly map: ClusterMap;
  readonly reader: Reader;
  readonly allocator: Allocator;
  readonly tables: Tables;
  readonly bounceBudget: number;
}

/** Changes guest data: in place where a cluster is ours alone, and else by giving the guest a new one. */
export class Writer {
  readonly #image: WritableImage;
  readonly #map: ClusterMap;
  readonly #reader: Reader;
  readonly #allocator: Allocator;
  readonly #tables: Tables;
  readonly #pool: BouncePool;
  /** Over the guest clusters whose entries are being changed. */
  readonly #lock = new RangeLock();

  constructor({ image, map, reader, allocator, tables, bounceBudget }: WriterParts) {
    this.#image = image;
    this.#map = map;
    this.#reader = reader;
    this.#allocator = allocator;
    this.#tables = tables;
    this.#pool = new BouncePool({ budget: bounceBudget });
  }

  /** It may throw instead of rejecting. */
  write(offset: number, buffers: RequestBuffers, completion: Completion): void {
    const { file, metadata } = this.#image;
    const hostOffset = this.#map.peekPlain(offset, buffers.length, true) || this.#peekInPlace(offset, buffers.length);
    if (hostOffset === 0) {
      follow(this.#writeRuns(offset, buffers), completion);
      return;
    }
    metadata.check("a data cluster", hostOffset, buffers.length);
    forward(file.disk, { kind: "write", offset: hostOffset, buffers, fua: false }, completion);
  }

  /** Where in the file a range is, if it is known to lie in adjacent clusters that are ours alone, and else 0. */
  #peekInPlace(offset: number, length: number): number {
    const run = this.#map.peek(offset, length);
    return run?.kind === "exclusive" && run.length === length ? this.#map.hostOffsetOf(run) : 0;
  }

  #writeRuns(offset: number, buffers: RequestBuffers): Promise<void> {
    const { disk } = this.#image.file;
    const put: Put = (hostOffset, from, length) => disk.write(hostOffset, buffers.subrange(from - offset, length));
    return this.#map.forEachRun(offset, buffers.length, (run) => this.#store(run, put));
  }

  writeZeroes(offset: number, length: number, keepAllocated: boolean): Promise<void> {
    const { file, header } = this.#image;
    const put: Put = (hostOffset, _, count) => file.disk.writeZeroes(hostOffset, count, { keepAllocated });
    if (keepAllocated) return this.#map.forEachRun(offset, length, (run) => this.#store(run, put));
    const overwrite = (run: Run) => (this.#readsAsZeroes(run) ? undefined : this.#store(run, put));
    // Without zero clusters, only stored zeroes can hide a backing file.
    const canUnmap = header.version === 3 || this.#reader.backedLength(offset, length) === 0;
    if (!canUnmap) return this.#map.forEachRun(offset, length, overwrite);
    return this.#unmapWholeClusters(offset, length, overwrite, (run) => this.#unmap(run));
  }

  discard(offset: number, length: number): Promise<void> {
    // At once, and not only when the clusters are freed: that takes a flush, which a guest that trims may never send.
    const punch = (run: Run) =>
      run.kind === "exclusive" ? this.#image.file.discard(this.#placeOf(run), run.length) : undefined;
    return this.#unmapWholeClusters(offset, length, punch, (run) => this.#unmap(run).then(() => punch(run)));
  }

  /** Has `unmap` deal with the clusters that lie wholly in a range, and `serveEdge` with the rest. */
  async #unmapWholeClusters(offset: number, length: number, serveEdge: Serve, unmap: Serve): Promise<void> {
    const { clusterSize, size } = this.#image.header;
    const end = offset + length;
    const wholeStart = Math.min(end, roundUp(offset, clusterSize));
    const wholeEnd = Math.max(wholeStart, end === size ? end : roundDown(end, clusterSize));
    if (this.#allocator.needsFlush) await this.#allocator.flush();
    await allParts([
      this.#map.forEachRun(offset, wholeStart - offset, serveEdge),
      this.#map.forEachRun(wholeStart, wholeEnd - wholeStart, (run) =>
        this.#isUnmapped(run) ? undefined : this.#changeEntries(run, unmap),
      ),
      this.#map.forEachRun(wholeEnd, end - wholeEnd, serveEdge),
    ]);
  }

  async #store(run: Run, put: Put): Promise<void> {
    const putInPlace = async (own: Run) => put(this.#placeOf(own), own.offset, own.length);
    if (run.kind === "exclusive") return putInPlace(run);
    // Clusters that another request mapped while this one waited are written after the lock, side by side.
    const mapped: Run[] = [];
    await this.#changeEntries(run, (current) => {
      if (current.kind !== "exclusive") return this.#replace(current, put);
      mapped.push(current);
    });
    await allParts(mapped.map(putInPlace));
  }

  /** Looks a run up afresh, once its clusters are locked and its table may be written. */
  #changeEntries({ offset, length }: Run, change: Serve): Promise<void> {
    const { clusterSize } = this.#map;
    const start = roundDown(offset, clusterSize);
    return this.#lock.run(start, roundUp(offset + length, clusterSize) - start, "exclusive", async () => {
      await this.#tables.own(offset);
      await this.#map.forEachRun(offset, length, change);
    });
  }

  async #unmap(run: Run): Promise<void> {
    if (this.#isUnmapped(run)) return;
    const asZeroes = this.#hidesBacking(run.offset, run.length);
    await this.#setEntries(run, (view, at) => setUnmapped(view, at, asZeroes));
    this.#allocator.retire(run.stored, run.storedLength);
  }

  /** Moves a run to new clusters, which get the request's content and around it what the guest had there. */
  async #replace(run: Run, put: Put): Promise<void> {
    const { file, header } = this.#image;
    const { clusterSize } = header;
    const start = roundDown(run.offset, clusterSize);
    const end = roundUp(run.offset + run.length, clusterSize);
    const wasZeroes =
      run.kind === "zero" || (run.kind === "unallocated" && (await this.#reader.isBackedByZeroes(start, end - start)));
    const spans = await this.#allocator.take(end - start);
    const fill = (from: number, to: number, store: Put) => forEachPiece(spans, start, from, to, store);
    const putContent = () => fill(run.offset, run.offset + run.length, put);
    const clusters = spans.flatMap(({ offset, length }) =>
      Array.from({ length: length / clusterSize }, (_, index) => offset + index * clusterSize),
    );
    let isLinked = false;
    const link = async () => {
      await this.#setEntries(run, (view, at, index) => setExclusive(view, at, clusters[index] ?? 0));
      isLinked = true;
      this.#allocator.retire(run.stored, run.storedLength);
    };
    const copy: Put = (hostOffset, offset, length) => this.#copy(hostOffset, offset, length);
    let mayBeLinked = wasZeroes;
    try {
      // If the entry survives a crash and the data does not, the guest reads zeroes, as it did before.
      if (wasZeroes) return await allParts([putContent(), link()]);

      // Here it would lose what it had, so the data is durable first.
      await allParts([fill(start, run.offset, copy), putContent(), fill(run.offset + run.length, end, copy)]);
      await file.flush();
      mayBeLinked = true;
      await link();
    } catch (error) {
      // Unless the file is stale, an entry that could not be written is as it was.
      if (!isLinked && !(mayBeLinked && file.staleness)) this.#allocator.giveBack(spans);
      throw error;
    }
  }

  /** Copies guest bytes to their place in a new cluster. */
  #copy(hostOffset: number, offset: number, length: number): Promise<void> {
    return this.#pool.inPieces(length, async ({ buffers }, done) => {
      await promiseOf((completion) => this.#reader.read(offset + done, buffers, completion));
      await this.#image.file.disk.write(hostOffset + done, buffers);
    });
  }

  /** Rewrites the entries of a run's clusters. */
  async #setEntries(run: Run, set: (view: DataView, at: number, index: number) => void): Promise<void> {
    const { clusterSize, l2EntrySize } = this.#map;
    const count = Math.ceil((run.offset + run.length) / clusterSize) - Math.floor(run.offset / clusterSize);
    const table = await this.#map.tableOf(run.offset);
    // The table was made ours before. If its entry has been read again since, from a disk that lost it, it is not.
    if (table.offset === 0 || !table.isExclusive) throw this.#image.file.lost("an L1 entry");
    const first = this.#map.l2EntryOf(table.offset, run.offset);
    await this.#map.cache.update(first, count * l2EntrySize, (view, at) => {
      for (let index = 0; index < count; index++) {
        set(view, at + index * l2EntrySize, index);
        if (l2EntrySize !== ENTRY_SIZE) extend(view, at + index * l2EntrySize);
      }
    });
  }

  #placeOf(run: Run): number {
    this.#image.metadata.check("a data cluster", run.stored, run.storedLength);
    return this.#map.hostOffsetOf(run);
  }

  #readsAsZeroes({ kind, offset, length }: Run): boolean {
    return kind === "zero" || (kind === "unallocated" && this.#reader.backedLength(offset, length) === 0);
  }

  /** Whether `#unmap` would leave a run's entries as they are. */
  #isUnmapped({ kind, stored, offset, length }: Run): boolean {
    return stored === 0 && kind === (this.#hidesBacking(offset, length) ? "zero" : "unallocated");
  }

  /** Whether unmapped entries in a range are marked as zeroes, which version 2 cannot do. */
  #hidesBacking(offset: number, length: number): boolean {
    return this.#image.header.version === 3 && this.#reader.backedLength(offset, length) > 0;
  }
}

/** Calls `store` for each piece of the guest bytes `from` to `to`, where `spans` hold the guest bytes from `start` on. */
function forEachPiece(spans: readonly Span[], start: number, from: number, to: number, store: Put): Promise<void> {
  const parts: Promise<void>[] = [];
  let spanStart = start;
  for (const span of spans) {
    const offset = Math.max(from, spanStart);
    const length = Math.min(to, spanStart + span.length) - offset;
    if (length > 0) parts.push(store(span.offset + offset - spanStart, offset, length));
    spanStart += span.length;
  }
  return allParts(parts);
}
