import { checkOptions } from "@guestio/errors";
import type { RequestBuffers } from "@guestio/guestmem";
import type { CompletionBackend, DiskFeature, DiskGeometry, DiskRequest, ExtentsRequest } from "../backend.ts";
import type { Completion } from "../completion.ts";
import { Disk } from "../disk.ts";
import { RangeMap } from "../range-map.ts";

export interface MemoryDiskOptions {
  /** What errors call the disk. */
  readonly name?: string;
  /** The default is 512. */
  readonly sectorSize?: number;
  readonly readOnly?: boolean;
}

const CHUNK_SIZE = 64 * 1024;

/** Stores the chunks that have been written. All others read as zeroes. */
class RamBackend implements CompletionBackend<DiskFeature> {
  readonly name: string;
  readonly engine = "ram";
  readonly supports = ["fua", "discard", "writeZeroes", "extents", "resize"] as const;
  /** Longer copies would hold up the event loop. */
  readonly maxTransfer = 4 * 2 ** 20;
  geometry: DiskGeometry;
  readonly #chunkSize: number;
  readonly #chunks = new Map<number, Uint8Array>();
  /** The keys of `#chunks` as runs, since a range may span terabytes that hold next to nothing. */
  readonly #stored = new RangeMap<true>();

  constructor(name: string, geometry: DiskGeometry) {
    this.name = name;
    this.geometry = geometry;
    this.#chunkSize = Math.max(CHUNK_SIZE, geometry.sectorSize);
  }

  start(request: DiskRequest, completion: Completion): void {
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
    completion.resolve();
  }

  close(): void {
    this.#chunks.clear();
    this.#stored.delete(0, Number.POSITIVE_INFINITY);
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
    this.#stored.set(index, index + 1, true);
    return chunk;
  }

  #zero(start: number, end: number, keepAllocated = false): void {
    const size = this.#chunkSize;
    for (const run of this.#stored.within(Math.floor(start / size), Math.ceil(end / size))) {
      for (let index = run.start; index < run.end; index++) {
        const from = Math.max(start - index * size, 0);
        const to = Math.min(end - index * size, size);
        if (to - from < size || keepAllocated) this.#chunks.get(index)?.fill(0, from, to);
        else this.#chunks.delete(index);
      }
    }
    if (!keepAllocated) this.#stored.delete(Math.ceil(start / size), Math.floor(end / size));
  }

  #pushRun({ offset, length, runs }: ExtentsRequest): void {
    const first = Math.floor(offset / this.#chunkSize);
    const run = this.#stored.first(first, Number.POSITIVE_INFINITY);
    const allocated = run?.start === first;
    const next = allocated ? run.end : (run?.start ?? Number.POSITIVE_INFINITY);
    runs.push({ length: Math.min(next * this.#chunkSize - offset, length), allocated, zero: !allocated });
  }
}

/** A disk in memory, which takes space only where it has been written. */
export function ramDisk(size: number, options: MemoryDiskOptions = {}): Disk {
  checkOptions("ramDisk", options, ["name", "sectorSize", "readOnly"]);
  const { name = `ram:${size}`, sectorSize = 512, readOnly = false } = options;
  return new Disk(new RamBackend(name, { size, sectorSize, readOnly, afterDiscard: "zeroes" }));
}
