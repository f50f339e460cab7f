import { allParts, type Disk, eachInFlight, roundDown, roundUp } from "@guestio/disk";
import { BounceBuffer } from "@guestio/guestmem";

const CHUNK_SIZE = 2 * 2 ** 20;
const CHUNKS_IN_FLIGHT = 8;
const EXTENTS_AT_ONCE = 1024;

export interface CopyOptions {
  /** Aligned blocks of this size are left out if they are all zeroes. A power of two, up to 2 MiB. */
  readonly holeSize: number;
  /** Told how many of the source's bytes are dealt with, holes included. */
  readonly onProgress?: ((done: number) => void) | undefined;
  readonly signal?: AbortSignal | undefined;
}

interface Chunk {
  readonly offset: number;
  readonly length: number;
  /** The bytes before it that need no copying. */
  readonly skipped: number;
}

/** The parts of a disk that may hold data, in multiples of `unit`. */
async function* chunksOf(source: Disk, unit: number, signal: AbortSignal | undefined): AsyncGenerator<Chunk> {
  let copied = 0;
  for (let at = 0; at < source.size; at = Math.max(at, copied)) {
    signal?.throwIfAborted();
    for (const extent of await source.extents(at, source.size - at, { limit: EXTENTS_AT_ONCE })) {
      at = extent.offset + extent.length;
      if (extent.zero) continue;
      const end = Math.min(source.size, roundUp(at, unit));
      for (let offset = Math.max(copied, roundDown(extent.offset, unit)); offset < end; offset = copied) {
        const skipped = offset - copied;
        copied = Math.min(end, roundDown(offset, CHUNK_SIZE) + CHUNK_SIZE);
        yield { offset, length: copied - offset, skipped };
      }
    }
  }
}

/** The starts and ends of the runs of blocks that are not all zeroes. */
function dataRunsOf(bytes: Uint8Array, length: number, zeroes: Buffer): { start: number; end: number }[] {
  const runs: { start: number; end: number }[] = [];
  for (let start = 0; start < length; start += zeroes.length) {
    const end = Math.min(length, start + zeroes.length);
    // Most data shows itself in its first bytes, which spares a call.
    if (!bytes[start] && !bytes[start + 1] && zeroes.compare(bytes, start, end, 0, end - start) === 0) continue;
    const last = runs.at(-1);
    if (last?.end === start) last.end = end;
    else runs.push({ start, end });
  }
  return runs;
}

/** Copies a disk to one that reads as zeroes, and writes nothing where the source has holes or zeroes. */
export async function copyData(
  source: Disk,
  target: Disk,
  { holeSize, onProgress, signal }: CopyOptions,
): Promise<void> {
  const chunks = chunksOf(source, Math.max(holeSize, source.sectorSize), signal);
  const zeroes = Buffer.alloc(holeSize);
  const bounces: BounceBuffer[] = [];
  let done = 0;

  async function copyChunk({ offset, length, skipped }: Chunk, slot: number): Promise<void> {
    signal?.throwIfAborted();
    bounces[slot] ??= new BounceBuffer(CHUNK_SIZE);
    const { bytes, buffers } = bounces[slot];
    await source.read(offset, buffers.subrange(0, length));
    const runs = dataRunsOf(bytes, length, zeroes);
    await allParts(runs.map(({ start, end }) => target.write(offset + start, buffers.subrange(start, end - start))));
    done += skipped + length;
    onProgress?.(done);
  }
  await eachInFlight(chunks, copyChunk, CHUNKS_IN_FLIGHT);
  onProgress?.(source.size);
}
