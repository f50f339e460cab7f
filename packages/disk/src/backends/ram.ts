import { checkOptions } from "@guestio/errors";
import type { RequestBuffers } from "@guestio/guestmem";
import { firstAbove } from "@guestio/guestmem";
import type { DiskBackend, DiskFeature, DiskGeometry, DiskRequest, ExtentsRequest } from "../backend.ts";
import { Disk } from "../disk.ts";

export interface MemoryDiskOptions {
  /** What errors call the disk. */
  readonly name?: string;
  /** The default is 512. */
  readonly sectorSize?: number;
  readonly readOnly?: boolean;
}

const CHUNK_SIZE = 64 * 1024;

/** Stores the chunks that have been written. All others read as zeroes. */
class RamBackend implements DiskBackend<DiskFeature> {
  readonly name: string;
  readonly engine = "ram";
  readonly supports = ["fua", "discard", "writeZeroes", "extents", "resize"] as const;
  /** Longer copies would hold up the event loop. */
  readonly maxTransfer = 4 * 2 ** 20;
  geometry: DiskGeometry;
  readonly #chunkSize: number;
  readonly #chunks = new Map<number, Uint8Array>();
  /** The keys of `#chunks` in order, kept until one comes or goes. */
  #sorted: Float64Array | undefined;

  constructor(name: string, geometry: DiskGeometry) {
    this.name = name;
    this.geometry = geometry;
    this.#chunkSize = Math.max(CHUNK_SIZE, geometry.sectorSize);
  }

  submit(request: DiskRequest): void {
    switch (request.kind) {
      case "read":
      case "write":
        this.#copy(request.kind, request.offset, request.buffers);
        break;
      case "discard":
      case "writeZeroes":
        this.#zero(
          request.offset,
          request.offset + request.length,
          "keepAllocated" in request && request.keepAllocated,
        );
        break;
      case "extents":
        this.#pushRun(request);
        break;
      case "resize":
        this.#zero(request.size, this.geometry.size + this.#chunkSize, false);
        this.geometry = { ...this.geometry, size: request.size };
        break;
      case "flush":
        break;
    }
  }

  close(): void {
    this.#chunks.clear();
  }

  #copy(direction: "read" | "write", offset: number, buffers: RequestBuffers): void {
    for (let done = 0; done < buffers.length; ) {
      const index = Math.floor((offset + done) / this.#chunkSize);
      const start = offset + done - index * this.#chunkSize;
      const length = Math.min(this.#chunkSize - start, buffers.length - done);
      const chunk = this.#chunks.get(index);
      if (direction === "write") buffers.readAt(done, (chunk ?? this.#allocate(index)).subarray(start, start + length));
      else if (chunk) buffers.writeAt(done, chunk.subarray(start, start + length));
      else buffers.fillAt(done, 0, length);
      done += length;
    }
  }

  #allocate(index: number): Uint8Array {
    const chunk = new Uint8Array(this.#chunkSize);
    this.#chunks.set(index, chunk);
    this.#sorted = undefined;
    return chunk;
  }

  #zero(start: number, end: number, keepAllocated = false): void {
    const first = Math.floor(start / this.#chunkSize);
    const count = Math.ceil(end / this.#chunkSize) - first;
    // Whichever is fewer: a range may span terabytes that hold next to nothing.
    const indexes =
      count < this.#chunks.size ? Array.from({ length: count }, (_, n) => first + n) : this.#chunks.keys();
    for (const index of indexes) {
      const from = Math.max(start - index * this.#chunkSize, 0);
      const to = Math.min(end - index * this.#chunkSize, this.#chunkSize);
      if (from >= to) continue;
      if (to - from < this.#chunkSize || keepAllocated) this.#chunks.get(index)?.fill(0, from, to);
      else if (this.#chunks.delete(index)) this.#sorted = undefined;
    }
  }

  #pushRun({ offset, length, runs }: ExtentsRequest): void {
    const first = Math.floor(offset / this.#chunkSize);
    const allocated = this.#chunks.has(first);
    let next = allocated ? first + 1 : this.#firstStoredAfter(first);
    while (allocated && next * this.#chunkSize < offset + length && this.#chunks.has(next)) next++;
    runs.push({ length: Math.min(next * this.#chunkSize - offset, length), allocated, zero: !allocated });
  }

  #firstStoredAfter(index: number): number {
    this.#sorted ??= Float64Array.from(this.#chunks.keys()).sort();
    return this.#sorted[firstAbove(this.#sorted, index)] ?? Number.POSITIVE_INFINITY;
  }
}

/** A disk in memory, which takes space only where it has been written. */
export function ramDisk(size: number, options: MemoryDiskOptions = {}): Disk {
  checkOptions("ramDisk", options, ["name", "sectorSize", "readOnly"]);
  const { name = `ram:${size}`, sectorSize = 512, readOnly = false } = options;
  return new Disk(new RamBackend(name, { size, sectorSize, readOnly, afterDiscard: "zeroes" }));
}
