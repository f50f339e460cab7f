import { messageOf } from "@guestio/errors";
import { BouncePool } from "@guestio/guestmem";
import { canInflate, inflateInto } from "@guestio/native";
import type { ImageFile } from "../image-file.ts";
import { SECTOR_SIZE } from "../units.ts";
import type { Run } from "./cluster-map.ts";
import type { Qcow2Header } from "./header.ts";
import { decodeZstd } from "./zstd.ts";

const CACHE_SIZE = 4 * 2 ** 20;
const MAX_CACHED_CLUSTERS = 256;
/** An entry can claim twice a cluster's bytes, so this is room for two at the least. */
const CLUSTERS_OF_INPUT = 4;
const MIN_INPUT_BUDGET = 2 ** 20;

/** As QEMU does, it stops when it has `limit` bytes, whatever the stream holds after them. */
async function decodeDeflate(bytes: Uint8Array, limit: number): Promise<Uint8Array> {
  if (!canInflate()) return inflateByStream(bytes, limit);
  const cluster = Buffer.allocUnsafeSlow(limit);
  return cluster.subarray(0, await inflateInto(bytes, cluster));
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
    this.#pool = new BouncePool({ budget: Math.max(MIN_INPUT_BUDGET, CLUSTERS_OF_INPUT * header.clusterSize) });
  }

  /** The whole cluster that a compressed run lies in. */
  clusterOf(run: Run): Promise<Uint8Array> {
    const cached = this.#latest.get(run.stored);
    if (cached) return cached;
    for (const oldest of this.#latest.keys()) {
      if (this.#latest.size < this.#maxCached) break;
      this.#latest.delete(oldest);
    }
    const cluster = this.#decompress(run);
    this.#latest.set(run.stored, cluster);
    cluster.catch(() => this.#latest.delete(run.stored));
    return cluster;
  }

  async #decompress(run: Run): Promise<Uint8Array> {
    const skipped = run.stored % SECTOR_SIZE;
    const length = skipped + run.storedLength;
    // At least a cluster, so that the pool also bounds how many are being decoded.
    const input = await this.#pool.acquire(Math.max(length, this.#header.clusterSize));
    try {
      await this.#file.read(run.stored - skipped, input.buffers.subrange(0, length));
      return await this.#decode(run, input.bytes.subarray(skipped, length));
    } finally {
      this.#pool.release(input);
    }
  }

  async #decode({ offset, stored }: Run, bytes: Uint8Array): Promise<Uint8Array> {
    const { clusterSize, compression } = this.#header;
    const corrupt = (problem: string) =>
      this.#file.corrupt(`the ${compression} cluster for offset ${offset}, at ${stored}, cannot be read: ${problem}`);
    const decode = compression === "zstd" ? decodeZstd : decodeDeflate;
    const cluster = await decode(bytes, clusterSize).catch((error: unknown) => {
      throw corrupt(messageOf(error));
    });
    if (cluster.length !== clusterSize) throw corrupt(`it does not decode to ${clusterSize} bytes`);
    return cluster;
  }
}
