import {
  allParts,
  type Completion,
  type CompletionBackend,
  checkFlags,
  checkLayer,
  checkNumbers,
  checkSectors,
  type DiscardRequest,
  Disk,
  DiskError,
  type DiskFeature,
  type DiskGeometry,
  type DiskRequest,
  type ExtentsRequest,
  eachInFlight,
  follow,
  forward,
  type LayerOptions,
  Mutex,
  movedTo,
  partOf,
  promiseOf,
  type RangeRequest,
  type ReadRequest,
  type ResizeRequest,
  type WriteRequest,
  type WriteZeroesRequest,
  withGetters,
} from "@guestio/disk";
import { invalidArgument } from "@guestio/errors";

export interface StripeOptions extends LayerOptions {
  /** How many bytes go to one disk before the next has its turn. The default is 64 KiB. */
  readonly chunkSize?: number | undefined;
  /** Lets `resize` change its disks, in whole rows of chunks, which an image format on it cannot use. The default is false. */
  readonly resizable?: boolean | undefined;
}

type Feature = "fua" | "discard" | "writeZeroes" | "extents" | "resize";

/** Chunk `n` of the stripe is on disk `n % count`, in that disk's row `floor(n / count)`. */
class Stripe {
  readonly #disks: readonly Disk[];
  readonly #chunkSize: number;
  readonly #rowSize: number;
  readonly #resizing = new Mutex();

  constructor(disks: readonly Disk[], chunkSize: number) {
    this.#disks = disks;
    this.#chunkSize = chunkSize;
    this.#rowSize = chunkSize * disks.length;
  }

  get size(): number {
    return Math.floor(smallestOf(this.#disks).size / this.#chunkSize) * this.#rowSize;
  }

  start(request: DiskRequest<Feature>, completion: Completion): void {
    if (request.kind === "flush") follow(allParts(this.#disks.map((disk) => disk.submit(request))), completion);
    else if (request.kind === "resize")
      follow(
        this.#resizing.run(() => this.#resize(request)),
        completion,
      );
    else if (request.kind === "extents") follow(this.#extents(request), completion);
    else if (request.kind !== "read" && request.kind !== "write") follow(this.#clear(request), completion);
    else if (request.offset + request.buffers.length <= this.#endOfChunk(request.offset)) {
      this.#startInChunk(request, completion);
    } else follow(this.#transferByChunks(request), completion);
  }

  async #resize({ size, uninitialized }: ResizeRequest): Promise<void> {
    const before = this.size;
    // Nothing records the size, so one that ends within a row would not last.
    if (size % this.#rowSize !== 0) {
      throw new DiskError("DISK_MISALIGNED", `stripe: ${size} bytes are not whole rows of ${this.#rowSize}`);
    }
    const each = size / this.#disks.length;
    // A disk that is longer than its share may hold anything there.
    const exposed = size > before && !uninitialized ? this.#shares({ offset: before, length: size - before }) : [];
    await allParts(
      exposed.map(({ disk, offset, length }) =>
        offset < disk.size ? disk.writeZeroes(offset, Math.min(length, disk.size - offset)) : undefined,
      ),
    );
    const changing = this.#disks.filter((disk) => size < before || disk.size < each);
    await allParts(changing.map((disk) => disk.resize(each, { uninitialized })));
  }

  /** Each disk's share of a range is contiguous, so it takes one request however many chunks it has. */
  async #clear(request: DiscardRequest | WriteZeroesRequest): Promise<void> {
    await allParts(
      this.#shares(request).map(({ disk, offset, length }) => disk.submit({ ...request, offset, length })),
    );
  }

  /** Gives one run: from the start to the first byte, on any disk, that is stored otherwise. */
  async #extents(request: ExtentsRequest): Promise<void> {
    const shares = this.#shares(request).map((share) => ({ ...share, runs: [] as ExtentsRequest["runs"] }));
    await allParts(
      shares.map(({ disk, offset, length, runs }) => disk.submit({ kind: "extents", offset, length, runs, limit: 1 })),
    );
    const first = shares.find(({ index }) => index === this.#indexAt(request.offset))?.runs[0];
    if (!first) return;
    let end = request.offset + request.length;
    for (const { index, offset, runs } of shares) {
      const isAlike = runs[0]?.allocated === first.allocated && runs[0].zero === first.zero;
      end = Math.min(end, this.#stripeOffset(index, offset + (isAlike ? (runs[0]?.length ?? 0) : 0)));
    }
    request.runs.push({ ...first, length: end - request.offset });
  }

  #startInChunk(request: RangeRequest, completion: Completion): void {
    const chunk = Math.floor(request.offset / this.#chunkSize);
    const row = Math.floor(chunk / this.#disks.length);
    const disk = this.#disks[chunk - row * this.#disks.length] as Disk;
    forward(disk, movedTo(request, request.offset - (chunk - row) * this.#chunkSize), completion);
  }

  #transferByChunks(request: ReadRequest | WriteRequest): Promise<void> {
    return eachInFlight(this.#cutAtChunks(request), (part) =>
      promiseOf((completion) => this.#startInChunk(part, completion)),
    );
  }

  *#cutAtChunks(request: ReadRequest | WriteRequest): Iterable<RangeRequest> {
    const end = request.offset + request.buffers.length;
    for (let offset = request.offset; offset < end; offset = this.#endOfChunk(offset)) {
      yield partOf(request, offset, Math.min(end, this.#endOfChunk(offset)));
    }
  }

  #endOfChunk(stripeOffset: number): number {
    return (Math.floor(stripeOffset / this.#chunkSize) + 1) * this.#chunkSize;
  }

  #shares(range: { readonly offset: number; readonly length: number }) {
    return this.#disks.flatMap((disk, index) => {
      const offset = this.#diskOffset(index, range.offset);
      const length = this.#diskOffset(index, range.offset + range.length) - offset;
      return length === 0 ? [] : [{ disk, index, offset, length }];
    });
  }

  #indexAt(stripeOffset: number): number {
    return Math.floor(stripeOffset / this.#chunkSize) % this.#disks.length;
  }

  /** How many of the bytes before `stripeOffset` are on disk `index`. */
  #diskOffset(index: number, stripeOffset: number): number {
    const inChunk = (stripeOffset % this.#rowSize) - index * this.#chunkSize;
    return Math.floor(stripeOffset / this.#rowSize) * this.#chunkSize + Math.min(Math.max(inChunk, 0), this.#chunkSize);
  }

  #stripeOffset(index: number, diskOffset: number): number {
    const row = Math.floor(diskOffset / this.#chunkSize);
    return row * this.#rowSize + index * this.#chunkSize + (diskOffset % this.#chunkSize);
  }
}

const smallestOf = (disks: readonly Disk[]) => disks.reduce((a, b) => (b.size < a.size ? b : a));
const sectorSizeOf = (disks: readonly Disk[]) => Math.max(...disks.map((disk) => disk.sectorSize));

function checkChunkSize(disks: readonly Disk[], chunkSize: number): void {
  checkNumbers("stripe", "a whole number from 1 on", { chunkSize });
  checkSectors("stripe", sectorSizeOf(disks), { chunkSize });
  const { name, size } = smallestOf(disks);
  if (size < chunkSize) throw invalidArgument(`stripe: ${name} has ${size} bytes, less than a chunk of ${chunkSize}`);
}

function geometryOf(disks: readonly Disk[], size: number): DiskGeometry {
  const { afterDiscard } = smallestOf(disks);
  return {
    size,
    sectorSize: sectorSizeOf(disks),
    physicalSectorSize: Math.max(...disks.map((disk) => disk.physicalSectorSize)),
    readOnly: disks.some((disk) => disk.readOnly),
    afterDiscard: disks.every((disk) => disk.afterDiscard === afterDiscard) ? afterDiscard : "unspecified",
  };
}

/** Several disks as one, laid out as RAID 0. Each gives as many whole chunks as the smallest has. */
export function stripe(members: readonly Disk[], options: StripeOptions = {}): Disk {
  if (!Array.isArray(members) || members.length === 0) throw invalidArgument("stripe: it needs a list of disks");
  const disks: readonly Disk[] = [...members];
  for (const disk of disks) checkLayer("stripe", disk, options, ["chunkSize", "resizable"]);
  const repeated = disks.find((disk, index) => disks.indexOf(disk) !== index);
  if (repeated) throw invalidArgument(`stripe: ${repeated.name} is listed twice, so chunks would overwrite each other`);
  const { chunkSize = 64 * 1024, keepOpen, resizable } = options;
  checkFlags("stripe", { resizable });
  checkChunkSize(disks, chunkSize);
  const layout = new Stripe(disks, chunkSize);
  const optional = (["discard", "extents"] as const).filter((feature) => disks.some((disk) => disk.supports(feature)));
  const backend: Omit<CompletionBackend<DiskFeature>, "geometry"> = {
    name: `stripe(${disks.map((disk) => disk.name).join(", ")})`,
    supports: [
      "fua",
      "writeZeroes",
      ...optional,
      ...(resizable && disks.every((disk) => disk.supports("resize")) ? (["resize"] as const) : []),
    ],
    inner: disks,
    start: (request: DiskRequest<Feature>, completion: Completion) => layout.start(request, completion),
    close: () => (keepOpen ? undefined : allParts(disks.map((disk) => disk.close()))),
  };
  return new Disk(withGetters({ geometry: () => geometryOf(disks, layout.size) }, backend));
}
