import { mkdtemp, realpath, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { Disk, DiskError, forward } from "@guestio/disk";
import { type FuseServer, serveFuse } from "@guestio/fuse";
import { convertImage } from "@guestio/image";
import { releaseLoopDevices } from "./loop-devices.ts";

/** Takes a remark for the user. */
export type Note = (line: string) => void;

/** The file that a command knows as `$DISK`. */
export interface DiskFile {
  readonly path: string;
  /** Runs a task while the file shows `disk`, and then frees the loop devices that were left over it. */
  show<Result>(disk: Disk, task: () => Promise<Result>): Promise<Result>;
  close(): Promise<void>;
}

/** Runs a task with a private folder, by the path that the kernel gives it. */
export async function inScratchFolder<Result>(task: (folder: string) => Promise<Result>): Promise<Result> {
  const folder = await realpath(await mkdtemp(join(tmpdir(), "guestio-crash-")));
  try {
    return await task(folder);
  } finally {
    await rm(folder, { recursive: true, force: true });
  }
}

async function isReleased(path: string, note: Note): Promise<boolean> {
  const stuck = await releaseLoopDevices(path);
  for (const device of stuck) note(`${device} is still in use, and could not be detached`);
  return stuck.length === 0;
}

/** The kernel caches none of the file's data, so one mount can show many disks of one size in turn. */
export class MountedFile implements DiskFile {
  readonly path: string;
  readonly #note: Note;
  #shown: Disk | undefined;
  #mount: { server: FuseServer; size: number } | undefined;

  constructor(path: string, note: Note) {
    this.path = path;
    this.#note = note;
  }

  async show<Result>(disk: Disk, task: () => Promise<Result>): Promise<Result> {
    if (this.#mount?.size !== disk.size) await this.close();
    this.#mount ??= { server: await serveFuse(this.#standInFor(disk), { path: this.path }), size: disk.size };
    this.#shown = disk;
    try {
      return await task();
    } finally {
      // Whatever still has the file open must not write to the next disk.
      if (!(await isReleased(this.path, this.#note))) await this.close();
      this.#shown = undefined;
    }
  }

  async close(): Promise<void> {
    const mount = this.#mount;
    this.#mount = undefined;
    await mount?.server.close();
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
export function copiedFile(path: string, note: Note): DiskFile {
  return {
    path,
    async show(disk, task) {
      await convertImage(disk, path, { to: "raw", flush: false });
      try {
        return await task();
      } finally {
        await isReleased(path, note);
        await rm(path, { force: true });
      }
    },
    async close() {},
  };
}
