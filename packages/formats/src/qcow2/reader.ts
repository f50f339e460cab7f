import {
  allParts,
  type Completion,
  type Disk,
  type ExtentsRequest,
  follow,
  promiseOf,
  pushRun,
  runLimitOf,
} from "@guestio/disk";
import type { RequestBuffers } from "@guestio/guestmem";
import { type ImageFile, readPadded } from "../image-file.ts";
import type { ClusterMap, Run } from "./cluster-map.ts";
import { CompressedClusters } from "./compressed-clusters.ts";
import type { Qcow2Header } from "./header.ts";

/** An answer to an extents request may stop early, and this keeps one quick. */
const MAX_LOOKUPS_PER_ANSWER = 4096;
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

  /** It may throw instead of rejecting. */
  read(offset: number, buffers: RequestBuffers, completion: Completion): void {
    const hostOffset = this.#map.peekPlain(offset, buffers.length, false);
    if (hostOffset !== 0) {
      readPadded(this.#file.disk, hostOffset, buffers, completion);
      return;
    }
    const first = this.#map.peek(offset, buffers.length);
    if (first?.length === buffers.length) this.#readRun(first, buffers, completion);
    else follow(this.#readRuns(offset, buffers), completion);
  }

  /** The disk below is asked for no more than the answer has room for, so the cost of a chain grows with its length. */
  async extents(request: ExtentsRequest): Promise<void> {
    const end = request.offset + request.length;
    for (let at = request.offset, count = 0; at < end && count < MAX_LOOKUPS_PER_ANSWER; count++) {
      const [run] = this.#map.partsOf(this.#map.peek(at, end - at) ?? (await this.#map.lookUp(at, end - at)));
      // A full answer can still take an extent that continues its last one.
      const limit = Math.max(1, runLimitOf(request) - request.runs.length);
      for (const extent of await this.#extentsOf(run, limit)) {
        if (!pushRun(request, extent)) return;
        at += extent.length;
      }
      // The disk below has stopped early, and asking it again would repeat its work at each level of a chain.
      if (at < run.offset + run.length && at !== this.#backing?.size) return;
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
  async #extentsOf(run: Run, limit: number): Promise<ExtentsRequest["runs"]> {
    const { kind, offset, length, stored } = run;
    const backed = kind === "unallocated" ? this.backedLength(offset, length) : 0;
    if (this.#backing && backed > 0) return this.#backing.extents(offset, backed, { limit });
    const zero = kind === "zero" || kind === "unallocated";
    const hostOffset = this.#map.hostOffsetOf(run);
    const mayBeSparse =
      !zero && kind !== "compressed" && length >= LONG_RUN && hostOffset + length <= this.#file.length;
    if (mayBeSparse) return this.#file.disk.extents(hostOffset, length, { limit });
    return [{ length, allocated: stored !== 0, zero }];
  }

  #readRuns(offset: number, buffers: RequestBuffers): Promise<void> {
    return this.#map.forEachRun(offset, buffers.length, (run) => this.#readPart(run, offset, buffers));
  }

  /** Reads a run into its share of buffers that are for the guest's bytes from `offset` on. */
  #readPart(run: Run, offset: number, buffers: RequestBuffers): Promise<void> {
    return promiseOf((completion) => this.#readRun(run, buffers.subrange(run.offset - offset, run.length), completion));
  }

  #readRun(run: Run, buffers: RequestBuffers, completion: Completion): void {
    if (run.kind === "exclusive" || run.kind === "shared") {
      readPadded(this.#file.disk, this.#map.hostOffsetOf(run), buffers, completion);
    } else if (run.kind === "compressed") {
      follow(this.#readCompressed(run, buffers), completion);
    } else if (run.kind === "mixed") {
      follow(allParts(this.#map.partsOf(run).map((part) => this.#readPart(part, run.offset, buffers))), completion);
    } else if (run.kind === "unallocated" && this.#backing) {
      readPadded(this.#backing, run.offset, buffers, completion);
    } else {
      buffers.fillAt(0, 0, run.length);
      completion.resolve();
    }
  }

  async #readCompressed(run: Run, buffers: RequestBuffers): Promise<void> {
    await this.#compressed.read(run, buffers);
    this.bytesDecompressed += run.length;
  }
}
