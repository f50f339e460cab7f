import { type BounceBuffer, BouncePool } from "@guestio/guestmem";
import type { CompletionBackend, DiskFeature, DiskRequest, ExtentsRequest } from "./backend.ts";
import { type Completion, follow } from "./completion.ts";
import { Disk, dirtyBitmapsOf, forward } from "./disk.ts";
import { runLimitOf } from "./extents.ts";
import { checkSectorSize, isMultiple, roundDown, roundUp } from "./geometry.ts";
import { withGetters } from "./getters.ts";
import { backendOver, checkLayer, featuresOf, type LayerChanges, type LayerOptions, lengthOf } from "./layer.ts";
import { allParts } from "./parts.ts";
import { RangeLock } from "./range-lock.ts";
import { partOf, type RangeRequest } from "./range-request.ts";

const POOL_BUDGET = 4 * 2 ** 20;

/**
 * Shows a disk with another sector size. Here a "block" is a sector of the inner disk. A change to part of a block
 * reads, modifies and writes all of it, while every other request on that block waits.
 */
class SectorSizeAdapter {
  bytesBounced = 0;
  readonly #blocks: Disk;
  readonly #blockSize: number;
  readonly #sectorSize: number;
  readonly #lock = new RangeLock();
  readonly #pool = new BouncePool({ budget: POOL_BUDGET });

  constructor(blocks: Disk, sectorSize: number) {
    this.#blocks = blocks;
    this.#blockSize = blocks.sectorSize;
    this.#sectorSize = sectorSize;
  }

  start(request: DiskRequest, completion: Completion): void {
    if (request.kind === "extents") {
      follow(this.#extents(request), completion);
    } else if (request.kind === "flush" || request.kind === "resize" || this.#sectorSize >= this.#blockSize) {
      forward(this.#blocks, request, completion);
    } else {
      const length = lengthOf(request);
      const isWhole = isMultiple(request.offset, this.#blockSize) && isMultiple(length, this.#blockSize);
      const held = isWhole ? this.#lock.tryAcquire(request.offset, length, "shared", completion) : undefined;
      if (held) forward(this.#blocks, request, held);
      else follow(this.#inParts(request), completion);
    }
  }

  #inParts(request: RangeRequest): Promise<void> {
    const blockSize = this.#blockSize;
    const start = request.offset;
    const end = start + lengthOf(request);
    const headEnd = Math.min(roundUp(start, blockSize), end);
    const tailStart = Math.max(roundDown(end, blockSize), headEnd);
    return allParts([
      start < headEnd ? this.#withinBlock(partOf(request, start, headEnd)) : undefined,
      headEnd < tailStart ? this.#wholeBlocks(partOf(request, headEnd, tailStart)) : undefined,
      tailStart < end ? this.#withinBlock(partOf(request, tailStart, end)) : undefined,
    ]);
  }

  #wholeBlocks(request: RangeRequest): Promise<void> {
    return this.#lock.run(request.offset, lengthOf(request), "shared", () => this.#blocks.submit(request));
  }

  async #withinBlock(request: RangeRequest): Promise<void> {
    const { sectorSize: blockSize, afterDiscard } = this.#blocks;
    if (request.kind === "discard" && afterDiscard !== "zeroes") return;
    const start = roundDown(request.offset, blockSize);
    await this.#lock.run(start, blockSize, request.kind === "read" ? "shared" : "exclusive", async () => {
      const block = await this.#pool.acquire(blockSize);
      try {
        await this.#throughBlock(request, start, block);
      } finally {
        this.#pool.release(block);
      }
    });
  }

  async #throughBlock(request: RangeRequest, start: number, block: BounceBuffer): Promise<void> {
    await this.#blocks.read(start, block.buffers);
    const part = block.bytes.subarray(request.offset - start, request.offset - start + lengthOf(request));
    if ("buffers" in request) this.bytesBounced += part.length;
    if (request.kind === "read") return request.buffers.writeAt(0, part);
    if (request.kind === "write") request.buffers.readAt(0, part);
    else part.fill(0);
    await this.#blocks.write(start, block.buffers, { fua: "fua" in request && request.fua });
  }

  async #extents(request: ExtentsRequest): Promise<void> {
    const { offset, length, runs } = request;
    const sectorSize = this.#sectorSize;
    const start = roundDown(offset, this.#blocks.sectorSize);
    const end = roundUp(offset + length, this.#blocks.sectorSize);
    let at = offset;
    for (const extent of await this.#blocks.extents(start, end - start, { limit: runLimitOf(request) })) {
      const extentEnd = Math.min(extent.offset + extent.length, offset + length);
      const wholeEnd = roundDown(extentEnd, sectorSize);
      if (wholeEnd > at) runs.push({ length: wholeEnd - at, allocated: extent.allocated, zero: extent.zero });
      at = Math.max(at, wholeEnd);
      if (extentEnd <= at) continue;
      // Two extents meet in this large sector, so it counts as data.
      runs.push({ length: sectorSize, allocated: true, zero: false });
      at += sectorSize;
    }
  }
}

export function sectorSizeBackend(inner: Disk, sectorSize: number, keepOpen = false): CompletionBackend<DiskFeature> {
  const adapter = new SectorSizeAdapter(inner, sectorSize);
  const changes: LayerChanges = {
    keepOpen,
    dirtyBitmaps: () => dirtyBitmapsOf(inner),
    geometry: ({ size }) => ({ sectorSize, size: roundDown(size, sectorSize) }),
    start: (request, completion) => adapter.start(request, completion),
  };
  return backendOver(inner, withGetters({ bytesBounced: () => adapter.bytesBounced }, changes));
}

/** Shows `inner` with sectors of another size, down to one byte. Larger sectors leave out a partial last one. */
export function withSectorSize(inner: Disk, sectorSize: number, options: LayerOptions = {}): Disk {
  checkLayer("withSectorSize", inner, options, []);
  checkSectorSize(inner.name, sectorSize);
  const backend = sectorSizeBackend(inner, sectorSize, options.keepOpen);
  // If a flush has to stand in for FUA, `inner` makes it, so that those who flush `inner` itself hear of its failure.
  return new Disk(Object.assign(backend, { supports: ["fua" as const, ...featuresOf(inner)] }));
}
