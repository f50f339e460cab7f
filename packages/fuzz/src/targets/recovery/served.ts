import {
  backendOver,
  type Completion,
  Disk,
  DiskError,
  type DiskRequest,
  follow,
  forward,
  ramDisk,
} from "@guestio/disk";
import { codeOf, messageOf } from "@guestio/errors";
import { checkQcow2, createQcow2 } from "@guestio/formats";
import { COPIES, Copy, type FileSystem, LiveDisk, openImage } from "@guestio/service";
import { formatEntry } from "@guestio/source";
import { expectSame, violation } from "@guestio/testing";
import { SimulatedFiles } from "./files.ts";
import { type Contents, Footprint } from "./footprint.ts";
import type { Opener } from "./server.ts";
import { Process, type World } from "./world.ts";

const MAX_COPIES = 5;
const KINDS = ["snapshot", "backup", "backup", "move"] as const;
/** Loading a module during a schedule would take a number of steps that no seed decides. */
const WORK = { snapshot: await COPIES.snapshot(), backup: await COPIES.backup(), move: await COPIES.move() };
await formatEntry("qcow2").create?.write(ramDisk(0), 512, {}); // A format's code is loaded by its first use.

type Format = "raw" | "qcow2";

/** A snapshot or backup that was asked for. */
interface Order {
  readonly kind: "snapshot" | "backup";
  readonly path: string;
  readonly format: Format;
  /** The disk at its instant, once that has come. */
  instant?: { readonly size: number; readonly contents: Contents };
  isDone: boolean;
}

const formatOf = (path: string): Format => (path.endsWith(".qcow2") ? "qcow2" : "raw");

/** A file as `serve` holds it, of which snapshots and backups are made, and which is moved, while the client works. */
class ServedFile {
  readonly #world: World;
  readonly #files: SimulatedFiles;
  readonly #source: string;
  readonly #footprint: Footprint;
  readonly #orders: Order[] = [];
  /** The largest size that a failed resize asked for. The file may have it, though the open disk does not. */
  #doubtfulSize = 0;
  #copies = 0;

  constructor(world: World, files: SimulatedFiles, source: string) {
    this.#world = world;
    this.#files = files;
    this.#source = source;
    this.#footprint = new Footprint(world);
  }

  /** Every start has the same settings, wherever the disk has gone. */
  async open(process: Process): Promise<Disk> {
    const world = this.#world;
    const files = this.#files.for(process);
    const live = await LiveDisk.open({
      files,
      settings: { source: this.#source, trustBacking: true },
      open: async ({ source }) => (await openImage(files, source, formatOf(source), {}))[0].disk,
    }).catch((cause) => {
      // A start may refuse, but only for as long as calls fail.
      throw codeOf(cause) === "SERVICE_DISK_MOVED" ? new DiskError("DISK_IO", messageOf(cause), { cause }) : cause;
    });
    if (world.isCalm) {
      await this.#checkImage(files, live.place.source);
      for (const order of this.#orders) await this.#checkCopy(files, order);
    }
    // Few backups succeed while calls fail, and an incremental one needs an earlier one.
    if (world.isCalm && this.#copies === 0 && world.random.chance(0.3))
      await this.#startCopy(live, process, "backup").ended;
    let copy: Copy | undefined;
    let resizes = 0;
    const start = (request: DiskRequest, completion: Completion) => {
      if (request.kind === "resize") {
        // As in the service, a disk in use only grows, and of all copies only a backup runs meanwhile.
        if (request.size < live.disk.size) throw new DiskError("DISK_UNSUPPORTED", "a served disk does not shrink");
        if (copy?.isRunning && copy.status().kind !== "backup") throw new DiskError("DISK_IO", "a copy is running");
        resizes++;
        const resized = live.disk.resize(request.size).catch((error) => {
          this.#doubtfulSize = Math.max(this.#doubtfulSize, request.size);
          throw error;
        });
        follow(
          resized.finally(() => resizes--),
          completion,
        );
        return;
      }
      const isFree = resizes === 0 && !copy?.isRunning && this.#copies < MAX_COPIES;
      if (isFree && !world.isCalm && world.random.chance(0.3)) copy = this.#startCopy(live, process);
      this.#footprint.add(request);
      forward(live.disk, request, completion);
    };
    return new Disk(backendOver(live.disk, { start, close: () => copy?.cancel() }));
  }

  #startCopy(live: LiveDisk, process: Process, kind = this.#world.pick(KINDS)): Copy {
    const world = this.#world;
    const mustBeDone = world.random.chance(0.8);
    const earlier = this.#orders.filter((order) => order.kind === "backup" && (order.isDone || !mustBeDone));
    const since = kind === "backup" && world.random.chance(0.8) ? world.pick(earlier)?.path : undefined;
    const isLike = kind === "snapshot" && world.random.chance(0.9);
    const format = since ? "qcow2" : isLike ? formatOf(live.place.source) : world.pick<Format>(["raw", "qcow2"]);
    const file = `/${world.pick(["disks", "copies"])}/${kind}-${++this.#copies}.${format}`;
    const order = kind === "move" ? undefined : { kind, path: file, format, isDone: false };
    if (order) this.#orders.push(order);
    this.#noteInstants(live, order);
    world.note(`a ${kind} to ${file} starts${since ? `, since ${since}` : ""}`);
    const work = (copy: Copy) => WORK[kind](live, { file, since }, copy);
    const copy = new Copy({ id: this.#copies, disk: "disk", kind, file }, () => 0, work);
    world.inBackground(copy.ended.then(() => process.isAlive && this.#ended(copy, order)));
    return copy;
  }

  /** A copy's instant is its last pause. Nothing fails while the disk is read then, though the process may be killed. */
  #noteInstants(live: LiveDisk, order: Order | undefined): void {
    const world = this.#world;
    const pause = (task: () => Promise<void> | void) =>
      LiveDisk.prototype.pause.call(live, async () => {
        if (order) {
          world.retries++;
          const contents = await this.#footprint.read(live.image).finally(() => world.retries--);
          order.instant = { size: live.image.size, contents };
        }
        await task();
      });
    live.pause = pause;
  }

  #ended(copy: Copy, order: Order | undefined): void {
    const { kind, method, error } = copy.status();
    this.#world.note(`the ${kind} by ${method} ${error ? `fails: ${error.message}` : "is done"}`);
    try {
      copy.throwIfFailed();
      if (order) order.isDone = true;
    } catch (failure) {
      if (!codeOf(failure)?.startsWith("SERVICE_")) this.#world.observe(failure);
    }
  }

  async #checkImage(files: FileSystem, path: string): Promise<void> {
    if (formatOf(path) !== "qcow2") return;
    const file = await files.open(path, { readOnly: true });
    expectSame(`what a check finds in ${path}`, (await checkQcow2(file)).errors, []);
  }

  async #checkCopy(files: FileSystem, { path, format, instant, isDone }: Order): Promise<void> {
    if (!(await files.stat(path))) {
      if (isDone) throw violation(`${path} was reported as done, and is gone`);
      return;
    }
    if (!instant) throw violation(`${path} looks complete, though its instant never came`);
    await this.#checkImage(files, path);
    const [{ disk }] = await openImage(files, path, format, { readOnly: true });
    if (disk.size < instant.size || disk.size > Math.max(instant.size, this.#doubtfulSize)) {
      throw violation(`${path} has ${disk.size} bytes, and the disk had ${instant.size} at its instant`);
    }
    const at = await this.#footprint.findChange(disk, instant.contents);
    if (at !== undefined) throw violation(`at ${at}, ${path} differs from the disk at its instant`);
  }
}

export async function servedFile(world: World, size: number): Promise<Opener> {
  const files = new SimulatedFiles(world);
  const source = `/disks/disk.${world.pick(["raw", "qcow2", "qcow2"])}`;
  const setup = files.for(new Process());
  await setup.create(source);
  const file = await setup.open(source, {});
  await (formatOf(source) === "raw" ? file.resize(size) : createQcow2(file, { size, clusterSize: 4096 }));
  await file.flush();
  await setup.syncFolderOf(source);
  const served = new ServedFile(world, files, source);
  return (process) => served.open(process);
}
