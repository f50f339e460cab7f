import { backendOver, type DirtyBitmaps, Disk, dirtyBitmapsOf, forward, lengthOf, roundDown } from "@guestio/disk";
import { violation } from "@guestio/testing";
import { contentsOf } from "./model.ts";
import type { Process, World } from "./world.ts";

const NAME = "simulated";
const GRANULE = 4096;
/** Longer changes, such as the zeroing of a new image's blocks, are watched only at their start. */
const MAX_WATCHED = 32768;

/** Keeps a dirty bitmap in an image that began empty. While it is consistent, what is clean must be unchanged. */
export class BitmapWatch {
  readonly #world: World;
  /** For each granule that a request has tried to change, its checksums from when the bitmap was added. */
  readonly #baseline = new Map<number, string>();
  readonly #zeroes = String(contentsOf(new Uint8Array(GRANULE)));
  /** A start has succeeded in adding the bitmap, and none has begun to remove it. */
  #mustExist = false;

  constructor(world: World) {
    this.#world = world;
  }

  async over(image: Disk, process: Process): Promise<Disk> {
    const world = this.#world;
    // The file may be full, or on a server whose flushes fail.
    if (world.isCalm && !world.mayHaveLost) {
      await this.#renew(image, process).catch((error) => process.isAlive && world.observe(error));
    }
    return new Disk(
      backendOver(image, {
        start: (request, completion) => {
          if ("offset" in request && request.kind !== "read" && request.kind !== "extents") {
            this.#watch(request.offset, Math.min(lengthOf(request), MAX_WATCHED));
          }
          forward(image, request, completion);
        },
      }),
    );
  }

  #watch(offset: number, length: number): void {
    for (let at = roundDown(offset, GRANULE); at < offset + length; at += GRANULE) {
      if (!this.#baseline.has(at)) this.#baseline.set(at, this.#zeroes);
    }
  }

  async #renew(image: Disk, process: Process): Promise<void> {
    const bitmaps = (await dirtyBitmapsOf(image)) as DirtyBitmaps;
    const found = bitmaps.list().find(({ name }) => name === NAME);
    if (!found && this.#mustExist) throw violation("a dirty bitmap has vanished");
    if (found && !found.inconsistent && this.#mustExist) return this.#check(image, bitmaps);
    this.#mustExist = false;
    if (found) await bitmaps.remove(NAME);
    await image.flush();
    for (const offset of this.#baseline.keys()) this.#baseline.set(offset, await this.#contents(image, offset));
    await bitmaps.add(NAME, { granularity: GRANULE });
    this.#mustExist = process.isAlive;
  }

  async #check(image: Disk, bitmaps: DirtyBitmaps): Promise<void> {
    const bits = bitmaps.copy(NAME);
    for (const [offset, before] of this.#baseline) {
      if (offset >= image.size || bits.nextDirty(offset, offset + 1) === offset) continue;
      if ((await this.#contents(image, offset)) === before) continue;
      throw violation(`the bytes at ${offset} have changed, but a consistent dirty bitmap has them as clean`);
    }
  }

  async #contents(image: Disk, offset: number): Promise<string> {
    // The image's growth may have been lost.
    if (offset >= image.size) return this.#zeroes;
    const { scratch } = this.#world;
    const bytes = scratch.bytes(GRANULE).fill(0);
    await image.read(offset, scratch.buffersOf(bytes.subarray(0, Math.min(GRANULE, image.size - offset))));
    return String(contentsOf(bytes));
  }
}
