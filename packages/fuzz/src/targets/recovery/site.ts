import type { Disk } from "@guestio/disk";
import type { CheckReport } from "@guestio/formats";
import { expectSame, noise } from "@guestio/testing";
import { Medium, type MediumOptions } from "./medium.ts";
import type { Opener } from "./server.ts";
import { Process, type World } from "./world.ts";

/** A format, a layer or a protocol, as the simulator builds it. */
export interface Stage {
  /** How often it is chosen. The default is 2. */
  readonly weight?: number;
  /** Whether its disk can be resized. By default it cannot. */
  readonly resizes?: "always" | "as below";
  /** Zeroing a range writes all of it, so the disks above it are kept small. */
  readonly writesZeroes?: boolean;
  /** It has media of its own, so no stage can be below it. */
  readonly isBottom?: boolean;
  /** Makes the storage for a disk of at least `size` bytes. Nothing fails meanwhile. */
  create(site: Site, size: number): Promise<Opener>;
}

export interface ImageFormat {
  create(file: Disk): Promise<void>;
  check(file: Disk): Promise<CheckReport>;
  open(file: Disk, process: Process): Promise<Disk>;
}

export interface Range {
  readonly offset: number;
  readonly length: number;
}

/** What a stage is built on: the stages below it, innermost first, and under them the media. */
export class Site {
  readonly world: World;
  readonly #stages: readonly Stage[];
  /** Where the client works. */
  readonly #windows: readonly Range[];
  /** Multiplies the size of each file that cannot grow. */
  readonly #room: number;

  constructor(world: World, stages: readonly Stage[], windows: readonly Range[], room: number) {
    this.#room = room;
    this.world = world;
    this.#stages = stages;
    this.#windows = windows;
  }

  get canGrow(): boolean {
    const decider = this.#stages.findLast(({ resizes }) => resizes !== "as below");
    return decider === undefined || decider.resizes === "always";
  }

  /** A new disk of at least `size` bytes, built from the stages below. */
  async below(size: number): Promise<Opener> {
    const site = new Site(this.world, this.#stages.slice(0, -1), this.#windows, this.#room);
    return this.#stages.at(-1)?.create(site, size) ?? this.medium({ size });
  }

  /** A disk for the file of a sparse image of `size` bytes. It grows, or else is often too small. */
  file(size: number): Promise<Opener> {
    if (this.canGrow) return this.below(4096);
    const isTight = this.#stages.some(({ writesZeroes }) => writesZeroes) || this.world.random.chance(0.3);
    return this.below(this.#room * (isTight ? 2 ** 18 : 2 ** 22 + Math.min(size, 2 ** 20)));
  }

  medium(options: Pick<MediumOptions, "size"> & Partial<MediumOptions>): Opener {
    const { world } = this;
    const name = `medium ${world.onPowerCut.media.length}`;
    const medium = new Medium(world, name, { sectorSize: world.pick([512, 512, 4096]), ...options });
    return async (process) => medium.open(process);
  }

  /** Gives a base some content, for a disk that starts at `start` in it. */
  filled(open: Opener, start = 0): Promise<Opener> {
    return this.prepared(open, async (disk) => {
      for (const { offset, length } of this.#windows) {
        if (start + offset + length <= disk.size && this.world.random.chance(0.8)) {
          await disk.write(start + offset, noise(offset + 1, length));
        }
      }
    });
  }

  /** Makes an image in `file`. Whatever befalls it, it must pass its check whenever it is opened in calm. */
  async image(file: Opener, format: ImageFormat): Promise<Opener> {
    await this.prepared(file, format.create);
    const { world } = this;
    return async (process) => {
      const disk = await file(process);
      if (world.isCalm && world.history.length > 0) {
        expectSame("what a check finds in the image", (await format.check(disk)).errors, []);
      }
      return format.open(disk, process);
    };
  }

  /** Runs `prepare` on a disk, in a process of its own, and makes the result durable. */
  async prepared(open: Opener, prepare: (disk: Disk) => Promise<void>): Promise<Opener> {
    const process = new Process();
    const disk = await open(process);
    await prepare(disk);
    await disk.flush();
    await disk.close();
    process.kill();
    return open;
  }
}
