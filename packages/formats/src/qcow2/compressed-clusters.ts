import { messageOf } from "@guestio/errors";
import { BouncePool, type RequestBuffers } from "@guestio/guestmem";
import { canInflate, inflateInto } from "@guestio/native";
import type { ImageFile } from "../image-file.ts";
import { SECTOR_SIZE } from "../units.ts";
import type { Run } from "./cluster-map.ts";
import type { Qcow2Header } from "./header.ts";
import { decodeZstd } from "./zstd.ts";

const CACHE_SIZE = 4 * 2 ** 20;
const MAX_CACHED_CLUSTERS = 256;
/** An entry can claim twice a cluster's bytes, and its output takes one more, so this is room for two. */
const CLUSTERS_IN_POOL = 7;
const MIN_POOL_BUDGET = 2 * 2 ** 20;

/** As QEMU does, it stops when `room` is full, whatever the stream holds after that. The result may lie in `room`. */
async function decodeDeflate(bytes: Uint8Array, room: Uint8Array): Promise<Uint8Array> {
  return canInflate() ? room.subarray(0, await inflateInto(bytes, room)) : inflateByStream(bytes, room.length);
}

async function inflateByStream(bytes: Uint8Array, limit: number): Promise<Uint8Array> {
  const { constants, createInflateRaw } = await import("node:zlib");
  return new Promise((resolve, reject) => {
    // zlib gives a chunk when it is full or the input is used up, so the first is all that counts.
    const stream = createInflateRaw({ chunkSize: limit, finishFlush: constants.Z_SYNC_FLUSH });
    stream
      .once("data", (chunk: Uint8Array) => {
        stream.destroy();
        resolve(chunk);
      })
      .on("end", () => resolve(new Uint8Array()))
      .on("error", reject)
      .end(bytes);
  });
}

/** Decompresses clusters, and keeps the latest, as small reads in a row ask for the same one. */
export class CompressedClusters {
  readonly #file: ImageFile;
  readonly #header: Qcow2Header;
  /** We never write a compressed cluster, so what an offset once held is all that it is ever asked for. */
  readonly #latest = new Map<number, Promise<Uint8Array>>();
  readonly #maxCached: number;
  readonly #pool: BouncePool;

  constructor(file: ImageFile, header: Qcow2Header) {
    this.#file = file;
    this.#header = header;
    this.#maxCached = Math.min(MAX_CACHED_CLUSTERS, CACHE_SIZE / header.clusterSize);
    this.#pool = new BouncePool({ budget: Math.max(MIN_POOL_BUDGET, CLUSTERS_IN_POOL * header.clusterSize) });
  }

  /** Fills `buffers` with a compressed run. A whole cluster is not kept, as the next read will be of another. */
  async read(run: Run, buffers: RequestBuffers): Promise<void> {
    const { clusterSize } = this.#header;
    if (run.length === clusterSize) return this.#decompress(run, (cluster) => buffers.writeAt(0, cluster));
    const start = run.offset % clusterSize;
    buffers.writeAt(0, (await this.#clusterOf(run)).subarray(start, start + run.length));
  }

  #clusterOf(run: Run): Promise<Uint8Array> {
    const cached = this.#latest.get(run.stored);
    if (cached) return cached;
    for (const oldest of this.#latest.keys()) {
      if (this.#latest.size < this.#maxCached) break;
      this.#latest.delete(oldest);
    }
    const cluster = this.#decompress(run, (lent) => new Uint8Array(lent));
    this.#latest.set(run.stored, cluster);
    cluster.catch(() => this.#latest.delete(run.stored));
    return cluster;
  }

  /** Lends `use` the run's cluster. The pool also bounds how many are being decoded. */
  async #decompress<Result>(run: Run, use: (cluster: Uint8Array) => Result): Promise<Result> {
    const { clusterSize } = this.#header;
    const skipped = run.stored % SECTOR_SIZE;
    const length = skipped + run.storedLength;
    const bounce = await this.#pool.acquire(length + clusterSize);
    try {
      await this.#file.read(run.stored - skipped, bounce.buffers.subrange(0, length));
      return use(await this.#decode(run, bounce.bytes.subarray(skipped, length), bounce.bytes.subarray(length)));
    } finally {
      this.#pool.release(bounce);
    }
  }

  async #decode({ offset, stored }: Run, bytes: Uint8Array, room: Uint8Array): Promise<Uint8Array> {
    const { clusterSize, compression } = this.#header;
    const corrupt = (problem: string) =>
      this.#file.corrupt(`the ${compression} cluster for offset ${offset}, at ${stored}, cannot be read: ${problem}`);
    const decoding = compression === "zstd" ? decodeZstd(bytes, clusterSize) : decodeDeflate(bytes, room);
    const cluster = await decoding.catch((error: unknown) => {
      throw corrupt(messageOf(error));
    });
    if (cluster.length !== clusterSize) throw corrupt(`it does not decode to ${clusterSize} bytes`);
    return cluster;
  }
}
