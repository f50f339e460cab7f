import { cacheInFile, overlayInFile, slice } from "@guestio/layers";
import type { Opener } from "./server.ts";
import type { Site } from "./site.ts";
import type { Process, World } from "./world.ts";

const SHIFT = 4096;
/** To fill a larger cache would take most of a schedule's time. */
const MAX_FILLED = 2 ** 18;

/** A killed process sleeps until its stack is closed. */
const clockOf = (world: World, process: Process) => ({
  now: () => 0,
  sleep: (_ms: number, signal?: AbortSignal): Promise<void> =>
    process.isAlive || signal?.aborted
      ? world.later()
      : new Promise((resolve) => signal?.addEventListener("abort", () => resolve())),
});

/**
 * An overlay on a cache of the disk below. At any start the source may be another version, whose bytes lie one block
 * further on. A slice above the cache undoes that, so the client sees a change only if a block is stale.
 */
export async function overlayOnCache(site: Site, size: number): Promise<Opener> {
  const { world } = site;
  const below = await site.filled(await site.below(size + 2 * SHIFT), SHIFT);
  const settings = {
    blockSize: world.pick([4096, 4096, 16384]),
    readAhead: world.pick([0, 16384]),
    fill: size <= MAX_FILLED && world.random.chance(0.3),
  };
  let files: Record<"blocks" | "changes", Opener> | undefined;
  let start = 0;
  return async (process) => {
    const disk = await below(process);
    const localFile = () => site.medium({ size: 0, sectorSize: disk.sectorSize, isLocalFile: true });
    files ??= { blocks: localFile(), changes: localFile() };
    if (world.random.chance(0.3)) start = SHIFT - start;
    const [version, rest] = [String(start), SHIFT - start];
    const source = slice(disk, { start, size: size + SHIFT });
    const options = { ...settings, version, clock: clockOf(world, process) };
    const cached = await cacheInFile(source, await files.blocks(process), options);
    try {
      return await overlayInFile(slice(cached, { start: rest, size }), await files.changes(process), 8);
    } catch (error) {
      await cached.close().catch(() => {});
      throw error;
    }
  };
}
