// A disk as it was at one instant, while the guest goes on writing it. Before a block changes for the first time, its
// old data is read into memory, and from there it goes to a scratch file. The guest never waits for the copy's target.
//
// Readers take no lock. They read the live disk, and afterwards replace the blocks that have been preserved by then.
// Any other block was unchanged during the read, since a change starts only after its blocks are marked.
import {
  allParts,
  type Completion,
  DirtyBitmap,
  Disk,
  DiskError,
  dataRunsOf,
  type ExtentsRequest,
  forward,
  lengthOf,
  pushRun,
  RangeLock,
  type ReadRequest,
  runLimitOf,
} from "@guestio/disk";
import { type BounceBuffer, BouncePool } from "@guestio/guestmem";
import type { Change, ChangeWatcher } from "../live/switch.ts";
import { within } from "../waiting.ts";
import { blockSizeOf, blocksOf, piecesOf, type Range } from "./pieces.ts";

/** Old data on its way to the scratch file. */
const BACKLOG_BYTES = 32 * 2 ** 20;
/** If the backlog stays full for this long, the copy fails rather than hold the guest up. */
const PATIENCE_MS = 2000;

export interface FrozenViewOptions {
  /** The only parts that will be read. The default is all. */
  readonly wanted?: DirtyBitmap | undefined;
  /** As large as the source. Old data goes to its own offset. */
  readonly scratch: Disk;
  /** Called before bytes go to `scratch`. It may refuse. */
  beforeSaving(bytes: number): Promise<void> | void;
  /** Once it is aborted, changes just pass. */
  readonly signal: AbortSignal;
  /** Aborts `signal`. */
  stop(reason: unknown): void;
}

export class FrozenView implements ChangeWatcher {
  /** Each block can be read once, and is no longer preserved afterwards. */
  readonly disk: Disk;
  readonly #source: Disk;
  readonly #options: FrozenViewOptions;
  readonly #blockSize: number;
  /** Blocks that may change: they are saved, or were zeroes, or have been read. */
  readonly #free: DirtyBitmap;
  readonly #saved: DirtyBitmap;
  readonly #read: DirtyBitmap;
  readonly #preserving = new RangeLock();
  readonly #scratchLock = new RangeLock();
  readonly #backlog = new BouncePool({ budget: BACKLOG_BYTES });

  /** The instant is now. No change may be in flight. */
  constructor(source: Disk, options: FrozenViewOptions) {
    const { name, size, sectorSize } = source;
    const granularity = blockSizeOf(source);
    this.#source = source;
    this.#options = options;
    this.#blockSize = granularity;
    this.#free = new DirtyBitmap(size, { granularity });
    this.#saved = new DirtyBitmap(size, { granularity });
    this.#read = new DirtyBitmap(size, { granularity });
    this.disk = new Disk({
      name,
      geometry: { size, sectorSize, readOnly: true },
      supports: ["extents"],
      submit: (request) => (request.kind === "read" ? this.#readOld(request) : this.#map(request as ExtentsRequest)),
      close() {},
    });
  }

  start(change: Change, completion: Completion): void {
    const blocks = blocksOf(change.offset, lengthOf(change), this.#blockSize, this.disk.size);
    const pass = () => forward(this.#source, change, completion);
    if (this.#atRisk(blocks).next().done) pass();
    else void this.#preserve(blocks).catch(this.#options.stop).then(pass);
  }

  /** The runs of a range whose old data is still needed. */
  *#atRisk(range: Range): Generator<Range, void> {
    const { wanted, signal } = this.#options;
    for (const { offset, length } of wanted?.ranges(range.offset, range.length) ?? [range]) {
      const end = offset + length;
      for (let start = this.#free.nextClean(offset, end); start < end && !signal.aborted; ) {
        const stop = this.#free.nextDirty(start, end);
        yield { offset: start, length: stop - start };
        start = this.#free.nextClean(stop, end);
      }
    }
  }

  #preserve(blocks: Range): Promise<void> {
    return this.#preserving.run(blocks.offset, blocks.length, "exclusive", async () => {
      for await (const piece of piecesOf(this.#source, this.#atRisk(blocks), this.#blockSize)) {
        if (this.#options.signal.aborted) return;
        if (piece.isHole) this.#free.mark(piece.offset, piece.length);
        else await this.#save(piece);
      }
    });
  }

  async #save({ offset, length }: Range): Promise<void> {
    const lent = this.#backlog.acquire(length);
    const bounce = lent instanceof Promise ? await this.#waitFor(lent) : lent;
    await this.#source.read(offset, bounce.buffers).catch((error) => {
      this.#backlog.release(bounce);
      throw error;
    });
    const runs = dataRunsOf(bounce.bytes, this.#blockSize);
    for (const run of runs) this.#saved.mark(offset + run.offset, run.length);
    this.#free.mark(offset, length);
    void this.#scratchLock.run(offset, length, "exclusive", () => this.#store(offset, bounce, runs));
  }

  #waitFor(lent: Promise<BounceBuffer>): Promise<BounceBuffer> {
    const subject = `${this.#source.name}: saving its old data in the scratch file`;
    return within(PATIENCE_MS, subject, lent).catch((error) => {
      void lent.then((bounce) => this.#backlog.release(bounce));
      throw error;
    });
  }

  /** A failure stops the copy before the lock is released, so that no reader takes what is in the file for good. */
  async #store(offset: number, bounce: BounceBuffer, runs: readonly Range[]): Promise<void> {
    const { scratch, beforeSaving, stop } = this.#options;
    try {
      for (const run of runs) {
        await beforeSaving(run.length);
        await scratch.write(offset + run.offset, bounce.buffers.subrange(run.offset, run.length));
      }
    } catch (error) {
      stop(error);
    }
    this.#backlog.release(bounce);
  }

  async #readOld({ offset, buffers }: ReadRequest): Promise<void> {
    const { scratch, signal } = this.#options;
    const { length } = buffers;
    const end = offset + length;
    if (this.#read.nextDirty(offset, end) < end) {
      throw new DiskError("DISK_UNSUPPORTED", `${this.disk.name}: a backup cannot read offset ${offset} twice`);
    }
    await this.#source.read(offset, buffers);
    for (const run of this.#free.ranges(offset, length)) buffers.fillAt(run.offset - offset, 0, run.length);
    const restore = (run: Range) =>
      this.#scratchLock.run(run.offset, run.length, "shared", () =>
        scratch.read(run.offset, buffers.subrange(run.offset - offset, run.length)),
      );
    const restored = [...this.#saved.ranges(offset, length)].map(restore);
    this.#markRead(offset, end);
    await allParts(restored);
    // After an abort nothing was preserved.
    signal.throwIfAborted();
  }

  /** A block that is read in parts stays preserved. */
  #markRead(offset: number, end: number): void {
    const first = Math.ceil(offset / this.#blockSize) * this.#blockSize;
    const last = end === this.disk.size ? end : end - (end % this.#blockSize);
    if (first >= last) return;
    this.#read.mark(first, last - first);
    this.#free.mark(first, last - first);
  }

  /** What is a hole now was one at the instant too, unless its data has been saved. */
  async #map(request: ExtentsRequest): Promise<void> {
    const extents = await this.#source.extents(request.offset, request.length, { limit: runLimitOf(request) });
    this.#options.signal.throwIfAborted();
    for (const { offset, length, zero } of extents) {
      const end = offset + length;
      for (let at = offset; at < end; ) {
        const dataStart = zero ? this.#saved.nextDirty(at, end) : at;
        const isHole = dataStart > at;
        const stop = isHole ? dataStart : zero ? this.#saved.nextClean(at, end) : end;
        if (!pushRun(request, { length: stop - at, allocated: !isHole, zero: isHole })) return;
        at = stop;
      }
    }
  }
}
