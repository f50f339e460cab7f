import { promisify } from "node:util";
import { inflate } from "node:zlib";
import { roundUp } from "@guestio/disk";
import { messageOf } from "@guestio/errors";
import { BouncePool } from "@guestio/guestmem";
import type { ImageFile } from "../image-file.ts";
import { cutShort } from "../mapped-reader.ts";
import { SECTOR_SIZE } from "../units.ts";
import { grainMarkerLayout, MAX_GRAIN_SIZE } from "./header.ts";

const CACHE_SIZE = 4 * 2 ** 20;
const MAX_CACHED_GRAINS = 256;

const inflateAsync = promisify(inflate);

/** Room for a grain that did not compress, with its marker and the framing of any sane compressor. */
const mostStored = (grainSize: number) => roundUp(grainSize * 1.125 + SECTOR_SIZE, SECTOR_SIZE);

export interface Grain {
  readonly file: ImageFile;
  /** Where its marker is in the file. */
  readonly stored: number;
  /** Where it is in its extent. */
  readonly offset: number;
  readonly size: number;
  /** Less than `size` for the grain in which the extent ends. */
  readonly used: number;
}

/** Decompresses the grains of all of an image's extents, and keeps the latest, as small reads in a row share one. */
export class CompressedGrains {
  /** By offset in the whole disk, oldest first. */
  readonly #latest = new Map<number, { readonly size: number; readonly bytes: Promise<Uint8Array> }>();
  #cachedSize = 0;
  /** It also bounds how many grains are being decoded. */
  #pool: BouncePool | undefined;

  bytesOf(diskOffset: number, grain: Grain): Promise<Uint8Array> {
    const cached = this.#latest.get(diskOffset);
    if (cached) return cached.bytes;
    for (const oldest of this.#latest.keys()) {
      if (this.#cachedSize + grain.size <= CACHE_SIZE && this.#latest.size < MAX_CACHED_GRAINS) break;
      this.#forget(oldest);
    }
    const bytes = this.#read(grain);
    this.#latest.set(diskOffset, { size: grain.size, bytes });
    this.#cachedSize += grain.size;
    bytes.catch(() => this.#forget(diskOffset));
    return bytes;
  }

  #forget(diskOffset: number): void {
    this.#cachedSize -= this.#latest.get(diskOffset)?.size ?? 0;
    this.#latest.delete(diskOffset);
  }

  async #read(grain: Grain): Promise<Uint8Array> {
    this.#pool ??= new BouncePool({ budget: 2 * MAX_GRAIN_SIZE });
    const input = await this.#pool.acquire(mostStored(grain.size));
    try {
      await grain.file.read(grain.stored, input.buffers);
      return await decode(grain, input.bytes);
    } finally {
      this.#pool.release(input);
    }
  }
}

async function decode({ file, stored, offset, size, used }: Grain, input: Uint8Array): Promise<Uint8Array> {
  const corrupt = (problem: string) => file.corrupt(`the grain for offset ${offset}, at ${stored}, ${problem}`);
  const marker = grainMarkerLayout.decode(input);
  const end = grainMarkerLayout.size + marker.size;
  if (end > input.length) throw corrupt(`claims ${marker.size} compressed bytes`);
  if (stored + end > file.length) throw cutShort(file, stored, end);
  if (marker.sector !== BigInt(offset / SECTOR_SIZE)) throw corrupt(`is marked as that of sector ${marker.sector}`);
  const compressed = input.subarray(grainMarkerLayout.size, end);
  const bytes = await inflateAsync(compressed, { maxOutputLength: size, chunkSize: size + 1 }).catch((error) => {
    throw corrupt(`cannot be read: ${messageOf(error)}`);
  });
  if (bytes.length < used) throw corrupt(`decodes to ${bytes.length} bytes, not ${used}`);
  return bytes;
}
