// A disk that can be copied and exchanged while it is in use:
//
//     gate -> layers that only pass data on (crypt, volatile ...) -> switch -> image, with layers that hold data (overlay)
//
// Copies are made at the switch. So an encrypted disk gives an encrypted copy, and the same layers fit on it.
import { Disk, DiskError, stackOf, withSectorSize } from "@guestio/disk";
import { messageOf } from "@guestio/errors";
import { takesTurns } from "@guestio/source";
import type { FileSystem } from "../files/file-system.ts";
import type { Access } from "../files/images.ts";
import { finishMove, locate, type MoveRecord, openWhereItIs, type Place } from "../files/move-record.ts";
import { settleIntent } from "../files/snapshot-intent.ts";
import type { DiskSettings } from "../settings.ts";
import { unlessAborted } from "../waiting.ts";
import { Gate } from "./gate.ts";
import { Switch } from "./switch.ts";

export interface LiveDiskOptions {
  readonly files: FileSystem;
  readonly settings: DiskSettings;
  /** Opens the source with the layers of `place`. */
  open(place: Place): Promise<Disk>;
  /** For `incoming`: gives a disk of the right geometry, without taking the lock. */
  readonly preview?: ((place: Place) => Promise<Disk>) | undefined;
  /** Adds the other layers. If it fails, it closes the disk. */
  wrap?(disk: Disk): Promise<Disk>;
}

/** Stands in for a disk while another server has it. */
const absent = ({ name, geometry }: Disk) =>
  new Disk({
    name,
    geometry,
    submit({ kind }) {
      if (kind !== "flush") throw new DiskError("DISK_LOCKED", `${name}: it is left to another server`);
    },
    close() {},
  });

async function openLocked({ files, settings, open }: LiveDiskOptions) {
  async function openAndTidy(place: Place): Promise<Disk> {
    const image = await open(place);
    try {
      if (place.file && !image.readOnly) await settleIntent(files, place.file.path);
      return image;
    } catch (error) {
      await image.close();
      throw error;
    }
  }
  return openWhereItIs(files, settings, openAndTidy, (image) => image.close());
}

export class LiveDisk {
  readonly files: FileSystem;
  readonly settings: DiskSettings;
  readonly gate: Gate;
  readonly switch: Switch;
  place: Place;
  isHeld: boolean;
  /** The last move, for as long as its draft may still exist. */
  unfinishedMove: MoveRecord | undefined;
  readonly #options: LiveDiskOptions;

  private constructor(options: LiveDiskOptions, place: Place, images: Switch, layered: Disk, isHeld: boolean) {
    this.#options = options;
    this.files = options.files;
    this.settings = options.settings;
    this.place = place;
    this.switch = images;
    this.gate = new Gate(layered);
    this.isHeld = isHeld;
  }

  static async open(options: LiveDiskOptions): Promise<LiveDisk> {
    const { files, settings, preview, wrap = async (disk) => disk } = options;
    if (!preview) {
      const { place, opened } = await openLocked(options);
      const images = new Switch(opened);
      return new LiveDisk(options, place, images, await wrap(images.disk), true);
    }
    const place = await locate(files, settings);
    const images = new Switch(await preview(place));
    const live = new LiveDisk(options, place, images, await wrap(images.disk), false);
    await live.#letGo();
    return live;
  }

  /** The disk to serve, and in the end to close. */
  get disk(): Disk {
    return this.gate.disk;
  }

  /** What a copy reads. */
  get image(): Disk {
    return this.switch.current;
  }

  /** How files that become the disk are opened. */
  get access(): Access {
    const { direct = true, engine = "adaptive" } = this.settings;
    return { direct, engine };
  }

  /** Whether `layer` can change the image's content without a request that passes the switch. */
  isBelowSwitch(layer: Disk): boolean {
    return stackOf(this.image).includes(layer);
  }

  /** Takes an instant. The first flush leaves little for the second, during which requests wait. */
  async pause(task: () => Promise<void> | void, signal?: AbortSignal): Promise<number> {
    await unlessAborted(this.gate.flush(), signal);
    return this.gate.pause(task, signal);
  }

  /**
   * Finishes what the last snapshot or move has left undone. It comes before the next, after which a start could no
   * longer do that: it would take an old draft for the disk, or miss half a snapshot.
   */
  async settleNames(): Promise<void> {
    const { files, place, unfinishedMove } = this;
    await this.gate.settle();
    if (unfinishedMove) await finishMove(files, unfinishedMove);
    this.unfinishedMove = undefined;
    if (place.file && !this.image.readOnly) await settleIntent(files, place.file.path);
  }

  /**
   * Makes the rename that leads a restart to the new image, during a pause. `identity` is that of `draft`.
   * It throws only if the rename is known not to have happened. Otherwise the caller must switch to the new image.
   */
  async commitRename(draft: string, path: string, identity: string): Promise<void> {
    const { files, gate } = this;
    const isRenamed = async () => (await files.stat(path))?.identity === identity;
    const sync = () => files.syncFolderOf(path);
    const finish = async () => {
      if (!(await isRenamed())) await files.rename(draft, path);
      await sync();
    };
    try {
      await files.rename(draft, path);
    } catch (error) {
      // A rename that reports a failure may have happened. While that is unknown, a write to either image could be lost.
      const hasHappened = await isRenamed().catch(() => undefined);
      if (hasHappened === undefined) return gate.owe(finish, { beforeAll: true });
      if (!hasHappened) throw error;
    }
    gate.owe(sync);
  }

  /** Makes that rename durable. The failure says what to `keep`, as a restart may still find either image. */
  confirmRename(keep: string): Promise<void> {
    return this.gate.settle().catch((cause) => {
      const problem = `the guest has been switched over, but that is not durable yet (${messageOf(cause)})`;
      throw new DiskError("DISK_IO", `${this.image.name}: ${problem}; keep ${keep}`, { cause });
    });
  }

  /** Makes `image` the disk. The old one is the caller's to close. */
  switchTo(image: Disk, place: Place): void {
    const { sectorSize } = this.switch.disk;
    this.switch.current = image.sectorSize > sectorSize ? withSectorSize(image, sectorSize) : image;
    this.place = place;
  }

  /** Takes the disk back from another server, wherever that has left it. */
  async acquire(): Promise<void> {
    if (this.isHeld) return;
    const { place, opened } = await openLocked(this.#options);
    this.switchTo(opened, place);
    this.isHeld = true;
  }

  /** Flushes the disk, and closes it for another server if it can be opened again. No copy may be running. */
  async release(): Promise<void> {
    await this.pause(() => (takesTurns(this.place.source, this.place.layers) ? this.#letGo() : undefined));
  }

  #letGo(): Promise<void> {
    const { image } = this;
    this.isHeld = false;
    this.switch.current = absent(image);
    return image.close();
  }
}
