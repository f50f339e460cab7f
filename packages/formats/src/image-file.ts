import {
  allParts,
  type Completion,
  type Disk,
  DiskError,
  fileLengthOf,
  forward,
  promiseOf,
  roundDown,
  roundUp,
  SharedFlush,
  separateFlushOf,
  withSectorSize,
} from "@guestio/disk";
import { codeOf, messageOf } from "@guestio/errors";
import { BouncePool, type RequestBuffers } from "@guestio/guestmem";
import { SECTOR_SIZE } from "./units.ts";

const METADATA_BUDGET = 2 ** 20;

export const viewOf = (bytes: Uint8Array): DataView => new DataView(bytes.buffer, bytes.byteOffset, bytes.length);

/** Formats count in 512-byte sectors, whatever the device's are. */
export const inSmallSectors = (disk: Disk): Disk =>
  disk.sectorSize > SECTOR_SIZE ? withSectorSize(disk, SECTOR_SIZE) : disk;

/** Reads from `disk`, and gives zeroes for what lies beyond its end. */
export function readPadded(disk: Disk, offset: number, buffers: RequestBuffers, completion: Completion): void {
  const stored = Math.max(0, Math.min(buffers.length, disk.size - offset));
  if (stored < buffers.length) buffers.fillAt(stored, 0, buffers.length - stored);
  if (stored === 0) completion.resolve();
  else forward(disk, { kind: "read", offset, buffers: buffers.subrange(0, stored) }, completion);
}

/**
 * The disk that holds an image, seen as a file: it has a length, reads as zeroes past it, and may grow.
 *
 * It goes stale when it may no longer hold what a format has in memory: after a failed flush, and after a failed change
 * to metadata that has landed. It then refuses metadata and flushes, until `RecoveringImage` has loaded the image again.
 */
export class ImageFile {
  readonly disk: Disk;
  readonly flushes: SharedFlush;
  /** The disk as it was given, which may know a length that is no whole number of sectors. */
  readonly #given: Disk;
  readonly #growthUnit: number;
  /** Metadata passes through aligned memory of our own, so that it does not count as bounced guest data. */
  readonly #staging: BouncePool;
  #length: number;
  #staleness: DiskError | undefined;

  private constructor(disk: Disk, length: number, bounceBudget: number) {
    this.disk = inSmallSectors(disk);
    this.#growthUnit = disk.sectorSize;
    this.#staging = new BouncePool({ budget: bounceBudget });
    this.#length = length;
    this.#given = disk;
    const flush = separateFlushOf(this.disk);
    this.flushes = new SharedFlush(disk.name, () =>
      flush().catch((error: unknown) => {
        this.#goStale("a flush failed", error);
        throw error;
      }),
    );
  }

  static on(disk: Disk, bounceBudget = METADATA_BUDGET): ImageFile {
    return new ImageFile(disk, fileLengthOf(disk), bounceBudget);
  }

  get length(): number {
    return this.#length;
  }

  /** The greatest length that the file can take. */
  get capacity(): number {
    return this.disk.supports("resize") ? Number.MAX_SAFE_INTEGER : this.#length;
  }

  /** Notices that a device which we cannot resize has been made larger. */
  refreshSize(): void {
    if (!this.disk.supports("resize")) this.#length = Math.max(this.#length, fileLengthOf(this.disk));
  }

  /** Why the file is stale, if it is. This is the error with which it refuses. */
  get staleness(): DiskError | undefined {
    return this.#staleness;
  }

  /** A resize that failed may have happened, and one that was not flushed may have been lost. */
  rereadLength(): void {
    this.disk.refreshSize();
    this.#length = fileLengthOf(this.#given);
  }

  /** Says that all in memory has been read from the file again. */
  trust(): void {
    this.#staleness = undefined;
  }

  /** Waits until all that was written before the call is durable. Concurrent callers share a flush. */
  async flush(): Promise<void> {
    await this.flushes.flush();
    if (this.#staleness) throw this.#staleness;
  }

  /** Reads a range of which the end may be missing from the file. */
  read(offset: number, buffers: RequestBuffers): Promise<void> {
    return promiseOf((completion) => readPadded(this.disk, offset, buffers, completion));
  }

  /** Reads metadata, at any offset and of any length. */
  async readBytes(offset: number, length: number): Promise<Uint8Array> {
    const start = roundDown(offset, SECTOR_SIZE);
    const bytes = new Uint8Array(roundUp(offset + length, SECTOR_SIZE) - start);
    const stored = this.#lengthWithin(start, bytes.length);
    await this.#staging.inPieces(stored, async ({ buffers }, done) => {
      await this.read(start + done, buffers);
      buffers.readAt(0, bytes.subarray(done, done + buffers.length));
    });
    return bytes.subarray(offset - start, offset - start + length);
  }

  /** Writes metadata to which nothing points yet, in whole sectors. */
  writeBytes(offset: number, bytes: Uint8Array): Promise<void> {
    return this.#staging.inPieces(bytes.length, ({ buffers }, done) => {
      if (this.#staleness) throw this.#staleness;
      buffers.writeAt(0, bytes.subarray(done, done + buffers.length));
      return this.disk.write(offset + done, buffers);
    });
  }

  /** Changes metadata that is in use. After a failure, either the file still holds `before`, or it is stale. */
  async replaceBytes(offset: number, before: Uint8Array, after: Uint8Array): Promise<void> {
    try {
      await this.writeBytes(offset, after);
    } catch (error) {
      const found = this.#staleness ? undefined : await this.readBytes(offset, before.length).catch(() => undefined);
      if (!found || Buffer.compare(found, before) !== 0) this.#goStale("a write to its metadata failed", error);
      throw error;
    }
  }

  /** Makes ranges read as zeroes, and the file long enough to hold them. */
  async clear(ranges: readonly { readonly offset: number; readonly length: number }[]): Promise<void> {
    const used = ranges.map(({ offset, length }) => ({ offset, length: this.#lengthWithin(offset, length) }));
    await this.growTo(ranges.reduce((end, { offset, length }) => Math.max(end, offset + length), 0));
    await allParts(
      used.filter(({ length }) => length > 0).map(({ offset, length }) => this.disk.writeZeroes(offset, length)),
    );
  }

  async discard(offset: number, length: number): Promise<void> {
    const within = this.#lengthWithin(offset, length);
    if (within > 0) await this.disk.discard(offset, within);
  }

  async growTo(length: number): Promise<void> {
    if (length <= this.#length) return;
    if (length > this.capacity) throw this.full();
    await this.#resize(length).catch((error) => {
      // A larger growth that was reported to have failed may have landed, on a disk that cannot shrink.
      if (codeOf(error) !== "DISK_UNSUPPORTED" || length > this.#length) throw error;
    });
  }

  /** Gives space back, if the disk can. One that can grow may still refuse to shrink, as another image does. */
  async shrinkTo(length: number): Promise<void> {
    if (length >= this.#length) return;
    try {
      await this.#resize(length);
    } catch (error) {
      if (codeOf(error) !== "DISK_UNSUPPORTED") throw error;
    }
  }

  async #resize(length: number): Promise<void> {
    try {
      this.#length = await this.#resizeDisk(length);
    } catch (error) {
      this.rereadLength();
      throw error;
    }
  }

  async #resizeDisk(length: number): Promise<number> {
    let rounded = roundUp(length, this.#growthUnit);
    try {
      await this.disk.resize(rounded);
    } catch (error) {
      if (codeOf(error) !== "DISK_MISALIGNED") throw error;
      // A disk whose small sectors are emulated changes its size only in the large ones.
      rounded = roundUp(length, this.disk.physicalSectorSize);
      await this.disk.resize(rounded);
    }
    return rounded;
  }

  /** For metadata that turns out not to be as it was written, before any flush has told of a loss. */
  lost(what: string): DiskError {
    this.#staleness ??= new DiskError("DISK_IO", `${this.disk.name}: the disk has lost ${what}`);
    return this.#staleness;
  }

  corrupt(problem: string): DiskError {
    return new DiskError("DISK_CORRUPT", `${this.disk.name}: corrupt image: ${problem}`);
  }

  unsupported(problem: string): DiskError {
    return new DiskError("DISK_UNSUPPORTED", `${this.disk.name}: ${problem}`);
  }

  full(): DiskError {
    return new DiskError("DISK_NO_SPACE", `${this.disk.name}: the image cannot grow beyond ${this.#length} bytes`);
  }

  #goStale(problem: string, cause: unknown): void {
    this.#staleness ??= new DiskError("DISK_IO", `${this.disk.name}: ${problem} (${messageOf(cause)})`, { cause });
  }

  #lengthWithin(offset: number, length: number): number {
    return Math.max(0, Math.min(length, roundUp(this.#length, SECTOR_SIZE) - offset));
  }
}
