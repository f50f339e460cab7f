import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import { lstat, rm, stat, writeFile } from "node:fs/promises";
import { codeOf } from "@guestio/errors";
import { removeDeadMount } from "./mount.ts";

/**
 * Cleans up after a server that was killed. Its input then ends without a line, and the mount fails every `stat`.
 * The `auto_unmount` of fusermount3 is of no use here: it looks for a directory, and root need not have the program.
 */
const WATCHDOG = `
read -r _ && exit
[ -e "$1" ] || fusermount3 -u -z -- "$1" || umount --lazy --no-canonicalize -- "$1"
[ "$2" = made ] && [ ! -s "$1" ] && rm -f -- "$1"`;

/** The empty file that a mount covers. It is left as it was found, however this process ends. */
export class MountPoint {
  readonly #path: string;
  readonly #wasMade: boolean;
  readonly #watchdog: ChildProcess;
  readonly #watchdogEnded: Promise<unknown>;

  private constructor(path: string, wasMade: boolean) {
    this.#path = path;
    this.#wasMade = wasMade;
    // The watchdog gets its own session, so that it outlives a signal to this process group.
    this.#watchdog = spawn("/bin/sh", ["-c", WATCHDOG, "guestio-fuse-watchdog", path, wasMade ? "made" : "found"], {
      stdio: ["pipe", "ignore", "ignore"],
      detached: true,
      cwd: "/",
    });
    // Without a watchdog all else still works, and the next server removes a dead mount.
    this.#watchdog.stdin?.on("error", () => {});
    this.#watchdogEnded = once(this.#watchdog, "exit").catch(() => {});
    this.#watchdog.unref();
  }

  /** `path` is absolute. A file with content is refused, because the mount would hide it. */
  static async claim(path: string): Promise<MountPoint> {
    await removeDeadMount(path);
    try {
      await writeFile(path, "", { flag: "wx", mode: 0o600 });
      return new MountPoint(path, true);
    } catch (thrown) {
      if (codeOf(thrown) === "ENOENT") throw new Error("its folder does not exist");
      if (codeOf(thrown) !== "EEXIST") throw thrown;
    }
    const found = await lstat(path);
    if (!found.isFile()) throw new Error("it exists, and is not a regular file");
    if (found.size > 0) throw new Error("it is not empty, or is being served already");
    return new MountPoint(path, false);
  }

  /** The connection must be closed by now. Unmounting then waits for nothing, and a user of the file gets errors. */
  async release(): Promise<void> {
    try {
      await removeDeadMount(this.#path);
      const left = await stat(this.#path).catch(() => undefined);
      if (this.#wasMade && left?.size === 0) await rm(this.#path, { force: true });
    } finally {
      this.#watchdog.ref();
      this.#watchdog.stdin?.end("\n");
      await this.#watchdogEnded;
    }
  }
}
