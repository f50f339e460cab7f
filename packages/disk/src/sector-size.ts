import { checkOptions } from "@guestio/errors";
import { type BounceBuffer, BouncePool } from "@guestio/guestmem";
import type {
  CompletionBackend,
  DiscardRequest,
  DiskFeature,
  DiskGeometry,
  DiskRequest,
  ExtentsRequest,
  ReadRequest,
  WriteRequest,
  WriteZeroesRequest,
} from "./backend.ts";
import { type Completion, Finally, follow } from "./completion.ts";
import { Disk, forward } from "./disk.ts";
import { checkSectorSize, isMultiple, roundDown, roundUp } from "./geometry.ts";
import { featuresOf, type LayerOptions } from "./layer.ts";
import { allParts } from "./parts.ts";
import { RangeLock } from "./range-lock.ts";
import { unchanging } from "./request-record.ts";

type RangeRequest = ReadRequest | WriteRequest | DiscardRequest | WriteZeroesRequest;

const POOL_BUDGET = 4 * 2 ** 20;

const lengthOf = (request: RangeRequest) => ("buffers" in request ? request.buffers.length : request.length);

/** The part of `request` that covers the disk's bytes from `start` to `end`. */
function partOf(request: RangeRequest, start: number, end: number): RangeRequest {
  if (!("buffers" in request)) return { ...request, offset: start, length: end - start };
  return { ...request, offset: start, buffers: request.buffers.subrange(start - request.offset, end - start) };
}

/**
 * Shows a disk with another sector size. Here a "block" is a sector of the inner disk. A change to part of a block
 * reads, modifies and writes all of it, while every other request on that block waits.
 */
export class SectorSizeBackend implements CompletionBackend<DiskFeature> {
  readonly name: string;
  readonly supports: readonly DiskFeature[];
  readonly inner: readonly [Disk];
  bytesBounced = 0;
  readonly #blocks: Disk;
  readonly #sectorSize: number;
  readonly #keepOpen: boolean;
  readonly #lock = new RangeLock();
  readonly #pool = new BouncePool({ budget: POOL_BUDGET });

  constructor(blocks: Disk, sectorSize: number, keepOpen = false) {
    this.name = blocks.name;
    this.supports = featuresOf(blocks);
    this.inner = [blocks];
    this.#blocks = blocks;
    this.#sectorSize = sectorSize;
    this.#keepOpen = keepOpen;
  }

  get geometry(): DiskGeometry {
    const sectorSize = this.#sectorSize;
    return { ...this.#blocks.geometry, sectorSize, size: roundDown(this.#blocks.size, sectorSize) };
  }

  start(request: DiskRequest, completion: Completion): void {
    const blockSize = this.#blocks.sectorSize;
    const isWhole =
      "buffers" in request && isMultiple(request.offset, blockSize) && isMultiple(request.buffers.length, blockSize);
    const claim = isWhole ? this.#lock.tryShare(request.offset, request.buffers.length) : undefined;
    if (claim) forward(this.#blocks, request, new Finally(() => this.#lock.release(claim), completion));
    else follow(this.#inParts(unchanging(request)), completion);
  }

  #inParts(request: DiskRequest): Promise<void> {
    const blockSize = this.#blocks.sectorSize;
    if (request.kind === "extents") return this.#extents(request);
    if (request.kind === "flush" || request.kind === "resize" || this.#sectorSize >= blockSize) {
      return this.#blocks.submit(request);
    }
    const start = request.offset;
    const end = start + lengthOf(request);
    if (start % blockSize === 0 && end % blockSize === 0) return this.#wholeBlocks(request);
    const headEnd = Math.min(roundUp(start, blockSize), end);
    const tailStart = Math.max(roundDown(end, blockSize), headEnd);
    return allParts([
      start < headEnd ? this.#withinBlock(partOf(request, start, headEnd)) : undefined,
      headEnd < tailStart ? this.#wholeBlocks(partOf(request, headEnd, tailStart)) : undefined,
      tailStart < end ? this.#withinBlock(partOf(request, tailStart, end)) : undefined,
    ]);
  }

  async close(): Promise<void> {
    if (!this.#keepOpen) await this.#blocks.close();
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

  async #extents({ offset, length, runs }: ExtentsRequest): Promise<void> {
    const sectorSize = this.#sectorSize;
    const start = roundDown(offset, this.#blocks.sectorSize);
    const end = roundUp(offset + length, this.#blocks.sectorSize);
    let at = offset;
    for (const extent of await this.#blocks.extents(start, end - start, { limit: 64 })) {
      const extentEnd = Math.min(extent.offset + extent.length, offset + length);
      const wholeEnd = roundDown(extentEnd, sectorSize);
      if (wholeEnd > at) runs.push({ length: wholeEnd - at, allocated: extent.allocated, zero: extent.zero });
      at = Math.max(at, wholeEnd);
      if (extentEnd <= at) continue;
      // A large sector in which two extents meet.
      runs.push({ length: sectorSize, allocated: true, zero: false });
      at += sectorSize;
    }
  }
}

/** Shows `inner` with sectors of another size, down to one byte. Larger sectors leave out a partial last one. */
export function withSectorSize(inner: Disk, sectorSize: number, options: LayerOptions = {}): Disk {
  checkOptions("withSectorSize", options, ["keepOpen"]);
  checkSectorSize(inner.name, sectorSize);
  return new Disk(new SectorSizeBackend(inner, sectorSize, options.keepOpen));
}
