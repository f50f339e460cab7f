import { type InFlight, Mutex, roundDown, roundUp } from "@guestio/disk";
import { addSpan, MAX_GAP, type Refcounts, type Span, type WritableImage } from "./refcounts.ts";

const MIN_BATCH = { bytes: 2 ** 20, clusters: 4 };
const MAX_BATCH = { bytes: 64 * 2 ** 20, clusters: 8192 };
/** A guest that discards and never flushes must not make the list of retired clusters grow for ever. */
const MAX_RETIRED_SPANS = 16384;

interface Taker {
  readonly length: number;
  readonly resolve: (spans: Span[]) => void;
  readonly reject: (error: unknown) => void;
}

const totalOf = (spans: readonly Span[]) => spans.reduce((total, { length }) => total + length, 0);

/**
 * Hands out clusters and takes them back.
 *
 *     free --a batch, one flush--> reserved --take--> mapped --retire--> retired --flush--> free
 *
 * A reserved cluster has a refcount of 1 and reads as zeroes, both durably, so a table may point to it at any time.
 * A retired one stays counted until its unmapping is durable. So a crash leaks clusters, but never frees one in use.
 */
export class Allocator {
  readonly #image: WritableImage;
  readonly #refcounts: Refcounts;
  readonly #inFlight: InFlight;
  readonly #clusterSize: number;
  readonly #initialLength: number;
  /** Held for every use of the refcounts. */
  readonly #mutex = new Mutex();
  readonly #reserved: Span[];
  #reservedBytes: number;
  /** Clusters that no table ever pointed to, and that a failure may have left counted. */
  readonly #unused: Span[];
  /** Those who wait for clusters, in order. It is undefined while nobody does. */
  #takers: Taker[] | undefined;
  readonly #retired: Span[] = [];
  /** No cluster before it is free. */
  #firstFree = 0;
  /** What was taken less what was freed. Batches grow with it, so a small image stays small. */
  #growth = 0;

  /** What `previous` had retired is leaked, as the file may point to it again. Its other clusters are taken over. */
  constructor(image: WritableImage, refcounts: Refcounts, inFlight: InFlight, previous: Allocator | undefined) {
    this.#image = image;
    this.#refcounts = refcounts;
    this.#inFlight = inFlight;
    this.#clusterSize = image.header.clusterSize;
    this.#initialLength = previous ? previous.#initialLength : this.#fileEnd;
    this.#reserved = previous ? previous.#reserved : [];
    this.#reservedBytes = totalOf(this.#reserved);
    this.#unused = previous ? previous.#unused : [];
  }

  get needsFlush(): boolean {
    return this.#retired.length >= MAX_RETIRED_SPANS;
  }

  /** Clusters that read as zeroes, `length` bytes of them in all. */
  take(length: number): Promise<Span[]> {
    if (this.#reservedBytes >= length) return Promise.resolve(this.#takeReserved(length));
    return new Promise((resolve, reject) => {
      if (this.#takers) this.#takers.push({ length, resolve, reject });
      else void this.#serveTakers([{ length, resolve, reject }]);
    });
  }

  /** A batch wakes only those whom it serves. If it fails, so do all who wait. */
  async #serveTakers(takers: Taker[]): Promise<void> {
    this.#takers = takers;
    while (takers.length > 0) {
      const round = takers.splice(0);
      try {
        for (const { length, resolve } of round) {
          while (this.#reservedBytes < length) await this.#mutex.run(() => this.#reserveBatch(length));
          resolve(this.#takeReserved(length));
        }
      } catch (error) {
        // This does nothing to those who have been served.
        for (const { reject } of round.concat(takers.splice(0))) reject(error);
      }
    }
    this.#takers = undefined;
  }

  #takeReserved(length: number): Span[] {
    this.#reservedBytes -= length;
    this.#growth += length;
    const taken: Span[] = [];
    for (let left = length, next = this.#reserved[0]; next && left > 0; next = this.#reserved[0]) {
      const part = Math.min(left, next.length);
      taken.push({ offset: next.offset, length: part });
      left -= part;
      next.offset += part;
      next.length -= part;
      if (next.length === 0) this.#reserved.shift();
    }
    return taken;
  }

  /** The offset of `length` bytes of adjacent clusters, which hold anything. The caller flushes. */
  takeAdjacent(length: number): Promise<number> {
    return this.#mutex.run(async () => {
      await this.#freeUnused();
      const found = { offset: 0, length: 0 };
      const fileEnd = this.#fileEnd;
      // A crash may have left clusters counted beyond the file's end, so the search goes on as far as the blocks do.
      await this.#refcounts.scan(this.#firstFree, Math.min(this.#capacity, fileEnd + MAX_GAP), (offset) => {
        if (!this.#refcounts.hasBlockFor(offset)) return offset < fileEnd;
        if (offset !== found.offset + found.length) Object.assign(found, { offset, length: 0 });
        found.length += this.#clusterSize;
        return found.length < length;
      });
      if (found.length < length) {
        const { offset, oldTable } = await this.#refcounts.appendArea(length);
        this.#retired.push(oldTable);
        return offset;
      }
      await this.#refcounts.makeRoomFor(found);
      await this.#orGiveBack([found], this.#refcounts.adjust([found], 1));
      return found.offset;
    });
  }

  /** Takes back clusters that no table has pointed to, so that a failure that repeats does not make the file grow. */
  giveBack(spans: readonly Span[]): void {
    for (const { offset, length } of spans) addSpan(this.#unused, offset, length);
  }

  /** Gives up one reference to each cluster that a range touches. The file's tables must no longer point to it. */
  retire(offset: number, length: number): void {
    if (length === 0) return;
    this.#image.metadata.check("a data cluster", offset, length);
    const start = roundDown(offset, this.#clusterSize);
    const end = roundUp(offset + length, this.#clusterSize);
    // A request may have looked the cluster up just before it was unmapped, so it gets no new owner until that ends.
    this.#inFlight.afterCurrent(() => addSpan(this.#retired, start, end - start));
  }

  /** Makes all completed writes durable, which lets the retired clusters go. */
  async flush(): Promise<void> {
    const retired = this.#retired.splice(0);
    await this.#image.file.flush();
    if (retired.length > 0) await this.#mutex.run(() => this.#free(retired));
  }

  /** Gives back all that is not in use, and cuts from the file's end what was added in vain. */
  async close(): Promise<void> {
    if (this.#retired.length > 0) await this.flush();
    await this.#freeUnused();
    await this.#refcounts.adjust(this.#reserved.splice(0), -1);
    const free: Span[] = [];
    await this.#refcounts.scan(this.#initialLength, this.#fileEnd, (offset) => {
      addSpan(free, offset, this.#clusterSize);
      return true;
    });
    const last = free.at(-1);
    if (last && last.offset + last.length === this.#fileEnd) await this.#image.file.shrinkTo(last.offset);
  }

  get #fileEnd(): number {
    return roundUp(this.#image.file.length, this.#clusterSize);
  }

  get #capacity(): number {
    return roundDown(this.#image.file.capacity, this.#clusterSize);
  }

  async #reserveBatch(needed: number): Promise<void> {
    const { file } = this.#image;
    await this.#freeUnused();
    const retired = this.#retired.splice(0);
    if (retired.length > 0) {
      await file.flush();
      await this.#free(retired);
    }
    const least = Math.max(MIN_BATCH.bytes, MIN_BATCH.clusters * this.#clusterSize);
    const most = Math.min(MAX_BATCH.bytes, MAX_BATCH.clusters * this.#clusterSize);
    const { spans, end } = await this.#findFree(least, Math.min(most, Math.max(least, needed, this.#growth)));
    for (const span of spans) this.#image.metadata.check("a cluster that is counted as free", span.offset, span.length);
    await file.clear(spans);
    await this.#orGiveBack(
      spans,
      this.#refcounts.adjust(spans, 1).then(() => file.flush()),
    );
    this.#firstFree = end;
    for (const { offset, length } of spans) addSpan(this.#reserved, offset, length);
    this.#reservedBytes += totalOf(spans);
  }

  /** Finds up to `wanted` bytes of free clusters, all before `end`. The file grows only if it has less than `least`. */
  async #findFree(least: number, wanted: number): Promise<{ spans: Span[]; end: number }> {
    const { file } = this.#image;
    const fileEnd = Math.min(this.#capacity, this.#fileEnd);
    const spans: Span[] = [];
    let found = 0;
    let end = this.#firstFree;
    while (found < wanted) {
      const start = await this.#nextFree(end);
      if (start >= (found < least ? this.#capacity : fileEnd)) break;
      end = Math.min(start + wanted - found, start < fileEnd ? fileEnd : this.#capacity);
      const oldTable = await this.#refcounts.cover(start, end);
      if (oldTable) this.#retired.push(oldTable);
      await this.#refcounts.scan(start, end, (offset) => {
        if (!this.#refcounts.hasBlockFor(offset)) {
          end = offset; // A table that has just grown gets its further blocks in the next round.
          return false;
        }
        addSpan(spans, offset, this.#clusterSize);
        found += this.#clusterSize;
        return true;
      });
    }
    if (found === 0) throw file.full();
    return { spans, end };
  }

  async #nextFree(start: number): Promise<number> {
    const limit = Math.min(this.#capacity, this.#fileEnd + MAX_GAP);
    let first = limit;
    await this.#refcounts.scan(start, limit, (offset) => {
      first = offset;
      return false;
    });
    if (first - this.#fileEnd >= MAX_GAP) {
      throw this.#image.file.corrupt("clusters far beyond the file's end are counted as used");
    }
    return first;
  }

  async #orGiveBack(spans: readonly Span[], counting: Promise<unknown>): Promise<void> {
    try {
      await counting;
    } catch (error) {
      this.giveBack(spans);
      throw error;
    }
  }

  /** It comes before any search for free clusters, which could otherwise give one of these an owner. */
  async #freeUnused(): Promise<void> {
    const unused = this.#unused.splice(0);
    if (unused.length === 0) return;
    await this.#orGiveBack(
      unused,
      this.#refcounts.usedWithin(unused).then((counted) => this.#free(counted)),
    );
  }

  /** The mutex is held until the holes are punched, so no new owner's data can fall into one. */
  async #free(spans: readonly Span[]): Promise<void> {
    const { file } = this.#image;
    this.#firstFree = spans.reduce((first, { offset }) => Math.min(first, offset), this.#firstFree);
    for (const { offset, length } of await this.#refcounts.adjust(spans, -1)) {
      this.#growth = Math.max(0, this.#growth - length);
      await file.discard(offset, length);
    }
  }
}
