import {
  type Completion,
  type Disk,
  DiskError,
  inParts,
  Mutex,
  promiseOf,
  type ResizeRequest,
  roundDown,
  type WriteRequest,
} from "@guestio/disk";
import { codeOf } from "@guestio/errors";
import { RequestBuffers } from "@guestio/guestmem";

interface Limits {
  readonly sectorSize: number;
  readonly maxSize: number;
  readonly maxTransfer: number;
}

type Write = (request: WriteRequest, completion: Completion) => void;

/** The size of an encrypted disk. The zeroes of new space below it decrypt to noise, so growing takes writes. */
export class EncryptedSize {
  readonly #inner: Disk;
  readonly #limits: Limits;
  readonly #write: Write;
  readonly #mutex = new Mutex();
  #shown = 0;
  /**
   * New space stays hidden while it is being filled, or the zeroes could land on a guest's write. If that fails it stays
   * hidden, until the disk below grows beyond this.
   */
  #hiddenUpTo = 0;

  constructor(inner: Disk, limits: Limits, write: Write) {
    this.#inner = inner;
    this.#limits = limits;
    this.#write = write;
  }

  /** The size to show on a disk of `below` bytes. */
  above(below: number): number {
    const { maxSize, sectorSize } = this.#limits;
    this.#shown = roundDown(Math.min(below, below <= this.#hiddenUpTo ? this.#shown : maxSize), sectorSize);
    return this.#shown;
  }

  change({ size, uninitialized }: ResizeRequest): Promise<void> {
    return this.#mutex.run(async () => {
      if (size > this.#limits.maxSize) {
        throw new DiskError("DISK_OUT_OF_RANGE", `${this.#inner.name}: ${size} bytes would need tweaks above 2^53`);
      }
      const before = this.#shown;
      this.#hiddenUpTo = Number.POSITIVE_INFINITY;
      try {
        await this.#inner.resize(size, { uninitialized: true }).catch((error) => {
          // A growth that failed may have left more room than this one needs, on a disk that cannot shrink.
          if (codeOf(error) !== "DISK_UNSUPPORTED" || size < before || size > this.#inner.size) throw error;
        });
        if (size > before && !uninitialized) await this.#fill(before, size - before);
        this.#shown = size;
      } finally {
        this.#hiddenUpTo = this.#shown === this.#inner.size ? 0 : this.#inner.size;
      }
    });
  }

  #fill(offset: number, length: number): Promise<void> {
    const zeroes = RequestBuffers.of(new Uint8Array(Math.min(length, this.#limits.maxTransfer)));
    return inParts(length, zeroes.length, (start, part) =>
      promiseOf((done) =>
        this.#write({ kind: "write", offset: offset + start, buffers: zeroes.subrange(0, part) }, done),
      ),
    );
  }
}
