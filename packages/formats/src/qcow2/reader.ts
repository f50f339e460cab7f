import { type Completion, type Disk, type ExtentsRequest, follow } from "@guestio/disk";
import type { RequestBuffers } from "@guestio/guestmem";
import type { ImageFile } from "../image-file.ts";
import type { ClusterMap, Run } from "./cluster-map.ts";
import { CompressedClusters } from "./compressed-clusters.ts";
import type { Qcow2Header } from "./header.ts";

/** An answer to an extents request may stop early, and this keeps one quick. */
const MAX_RUNS_PER_ANSWER = 4096;
const EXTENTS_AT_ONCE = 64;
/** Preallocated clusters are holes in the file. For shorter runs, asking would cost more than reading. */
const LONG_RUN = 2 ** 20;

/** Reads guest data from wherever the map says it is: the file, a compressed cluster or the backing file. */
export class Reader {
  bytesDecompressed = 0;
  readonly #file: ImageFile;
  readonly #map: ClusterMap;
  readonly #backing: Disk | undefined;
  readonly #compressed: CompressedClusters;

  constructor(file: ImageFile, header: Qcow2Header, map: ClusterMap, backing: Disk | undefined) {
    this.#file = file;
    this.#map = map;
    this.#backing = backing;
    this.#compressed = new CompressedClusters(file, header);
  }

  read(offset: number, buffers: RequestBuffers): Promise<void> | void {
    const hostOffset = this.#map.peekPlain(offset, buffers.length);
    return hostOffset === 0 ? this.#readRuns(offset, buffers) : this.#file.read(hostOffset, buffers);
  }

  /** As `read`. It rejects and never throws. */
  start(offset: number, buffers: RequestBuffers, completion: Completion): void {
    try {
      const hostOffset = this.#map.peekPlain(offset, buffers.length);
      if (hostOffset === 0) follow(this.#readRuns(offset, buffers), completion);
      else this.#file.startRead(hostOffset, buffers, completion);
    } catch (error) {
      completion.reject(error);
    }
  }

  #readRuns(offset: number, buffers: RequestBuffers): Promise<void> | void {
    const first = this.#map.peek(offset, buffers.length);
    if (first?.length === buffers.length) return this.#readRun(first, buffers);
    return this.#map.forEachRun(offset, buffers.length, (run) =>
      this.#readRun(run, buffers.subrange(run.offset - offset, run.length)),
    );
  }

  async extents({ offset, length, runs }: Omit<ExtentsRequest, "kind">): Promise<void> {
    const end = offset + length;
    for (let at = offset, count = 0; at < end && count < MAX_RUNS_PER_ANSWER; ) {
      const run = this.#map.peek(at, end - at) ?? (await this.#map.lookUp(at, end - at));
      for (const extent of await this.#extentsOf(run)) {
        runs.push(extent);
        at += extent.length;
        count++;
      }
    }
  }

  /** How much of a range the backing file covers. Beyond its end, unallocated clusters are zeroes. */
  backedLength(offset: number, length: number): number {
    return Math.max(0, Math.min(length, (this.#backing?.size ?? 0) - offset));
  }

  /** Whether the backing file is known to have nothing but zeroes in a range. */
  async isBackedByZeroes(offset: number, length: number): Promise<boolean> {
    const backed = this.backedLength(offset, length);
    if (this.#backing === undefined || backed === 0) return true;
    const [first] = await this.#backing.extents(offset, backed, { limit: 1 });
    return first?.zero === true && first.length === backed;
  }

  /** They may cover only the run's start. */
  async #extentsOf(run: Run): Promise<ExtentsRequest["runs"]> {
    const { kind, offset, length, stored } = run;
    const backed = kind === "unallocated" ? this.backedLength(offset, length) : 0;
    if (this.#backing && backed > 0) return this.#backing.extents(offset, backed, { limit: EXTENTS_AT_ONCE });
    const zero = kind === "zero" || kind === "unallocated";
    const hostOffset = this.#map.hostOffsetOf(run);
    const mayBeSparse =
      !zero && kind !== "compressed" && length >= LONG_RUN && hostOffset + length <= this.#file.length;
    if (mayBeSparse) return this.#file.disk.extents(hostOffset, length, { limit: EXTENTS_AT_ONCE });
    return [{ length, allocated: stored !== 0, zero }];
  }

  #readRun(run: Run, buffers: RequestBuffers): Promise<void> | void {
    switch (run.kind) {
      case "exclusive":
      case "shared":
        return this.#file.read(this.#map.hostOffsetOf(run), buffers);
      case "compressed":
        return this.#readCompressed(run, buffers);
      case "unallocated":
        return this.#readBacking(run, buffers);
      case "zero":
        return buffers.fillAt(0, 0, run.length);
    }
  }

  async #readCompressed(run: Run, buffers: RequestBuffers): Promise<void> {
    const cluster = await this.#compressed.clusterOf(run);
    const start = run.offset % cluster.length;
    buffers.writeAt(0, cluster.subarray(start, start + run.length));
    this.bytesDecompressed += run.length;
  }

  #readBacking({ offset, length }: Run, buffers: RequestBuffers): Promise<void> | void {
    const backed = this.backedLength(offset, length);
    if (backed === length) return this.#backing?.read(offset, buffers);
    buffers.fillAt(backed, 0, length - backed);
    if (backed > 0) return this.#backing?.read(offset, buffers.subrange(0, backed));
  }
}
