import { backendOver, type DirtyBitmaps, Disk, dirtyBitmapsOf, forward } from "@guestio/disk";
import { violation } from "@guestio/testing";
import { type Contents, Footprint, GRANULE } from "./footprint.ts";
import type { Process, World } from "./world.ts";

const NAME = "simulated";

/** Keeps a dirty bitmap in an image that began empty. While it is consistent, what is clean must be unchanged. */
export class BitmapWatch {
  readonly #world: World;
  readonly #footprint: Footprint;
  /** The image when the bitmap was added. It is undefined unless that has succeeded, and no removal has begun. */
  #baseline: Contents | undefined;

  constructor(world: World) {
    this.#world = world;
    this.#footprint = new Footprint(world);
  }

  async over(image: Disk, process: Process): Promise<Disk> {
    const world = this.#world;
    if (world.isCalm && !world.mayHaveLost) {
      // The file may be full, or on a server whose flushes fail.
      await this.#checkOrRenew(image, process).catch((error) => process.isAlive && world.observe(error));
    }
    return new Disk(
      backendOver(image, {
        start: (request, completion) => {
          this.#footprint.add(request);
          forward(image, request, completion);
        },
      }),
    );
  }

  async #checkOrRenew(image: Disk, process: Process): Promise<void> {
    const bitmaps = (await dirtyBitmapsOf(image)) as DirtyBitmaps;
    const found = bitmaps.list().find(({ name }) => name === NAME);
    if (this.#baseline && !found) throw violation("a dirty bitmap has vanished");
    if (this.#baseline && !found?.inconsistent) {
      const bits = bitmaps.copy(NAME);
      const at = await this.#footprint.findChange(image, this.#baseline, (at) => bits.nextDirty(at, at + 1) === at);
      if (at === undefined) return;
      throw violation(`the bytes at ${at} have changed, but a consistent dirty bitmap has them as clean`);
    }
    this.#baseline = undefined;
    if (found) await bitmaps.remove(NAME);
    await image.flush();
    const contents = await this.#footprint.read(image);
    await bitmaps.add(NAME, { granularity: GRANULE });
    if (process.isAlive) this.#baseline = contents;
  }
}
