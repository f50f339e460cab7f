import { mkdir, mkdtemp, realpath } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setImmediate as nextTurn } from "node:timers/promises";
import { Disk, DiskError, forward } from "@guestio/disk";
import { type FuseServer, serveFuse } from "@guestio/fuse";
import { convertImage } from "@guestio/image";
import { clearFolder, type Note, removeScratch } from "./leftovers.ts";

const FILE_NAME = "disk";

/** The file that a command knows as `$DISK`. It has a folder to itself, which is made when it is first shown. */
export interface DiskFile {
  readonly path: string;
  /** Runs a task while the file shows `disk`, and then takes away what the task left on it and beside it. */
  show<Result>(disk: Disk, task: () => Promise<Result>): Promise<Result>;
  close(): Promise<void>;
}

/** Runs a task with a private folder, by the path that the kernel gives it. */
export async function inScratchFolder<Result>(note: Note, task: (folder: string) => Promise<Result>): Promise<Result> {
  const folder = await realpath(await mkdtemp(join(tmpdir(), "guestio-crash-")));
  try {
    return await task(folder);
  } finally {
    await removeScratch(folder, note);
  }
}

/** The kernel keeps none of the file's data once it is closed, so one mount can show many disks of one size in turn. */
export class MountedFile implements DiskFile {
  readonly path: string;
  readonly #folder: string;
  readonly #note: Note;
  #shown: Disk | undefined;
  #mount: { server: FuseServer; size: number } | undefined;

  constructor(folder: string, note: Note) {
    this.path = join(folder, FILE_NAME);
    this.#folder = folder;
    this.#note = note;
  }

  async show<Result>(disk: Disk, task: () => Promise<Result>): Promise<Result> {
    if (this.#mount?.size !== disk.size) await this.close();
    this.#mount ??= { server: await this.#serve(disk), size: disk.size };
    const { server } = this.#mount;
    this.#shown = disk;
    try {
      return await task();
    } finally {
      await clearFolder(this.#folder, FILE_NAME, this.#note);
      // The kernel reports a closed file in the background, so its message may not have been read yet.
      if (server.openFiles > 0) await nextTurn();
      // Whatever still has the file open, such as a daemon, must not write to the next disk.
      if (server.openFiles > 0) await this.close();
      this.#shown = undefined;
    }
  }

  async close(): Promise<void> {
    const mount = this.#mount;
    this.#mount = undefined;
    await mount?.server.close();
  }

  async #serve(disk: Disk): Promise<FuseServer> {
    await mkdir(this.#folder, { recursive: true });
    return serveFuse(this.#standInFor(disk), { path: this.path, log: this.#note });
  }

  #standInFor({ name, geometry }: Disk): Disk {
    return new Disk({
      name,
      geometry,
      supports: ["discard", "writeZeroes", "extents"],
      start: (request, completion) => {
        if (!this.#shown) throw new DiskError("DISK_CLOSED", `${this.path}: its command has ended`);
        forward(this.#shown, request, completion);
      },
      close() {},
    });
  }
}

/** For a machine without FUSE. What a command writes does not reach the disk. */
export function copiedFile(folder: string, note: Note): DiskFile {
  const path = join(folder, FILE_NAME);
  return {
    path,
    async show(disk, task) {
      await mkdir(folder, { recursive: true });
      await convertImage(disk, path, { to: "raw", flush: false });
      return task().finally(() => clearFolder(folder, undefined, note));
    },
    async close() {},
  };
}
