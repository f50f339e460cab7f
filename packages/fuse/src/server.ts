import { resolve } from "node:path";
import { Disk } from "@guestio/disk";
import { checkOptions, invalidArgument, messageOf } from "@guestio/errors";
import { FuseError } from "./errors.ts";
import { mount } from "./mount.ts";
import { MountPoint } from "./mount-point.ts";
import { Session } from "./session.ts";

export interface FuseServerOptions {
  /** Where the disk appears. The file must be empty, or else missing: then it is made, and removed at the end. */
  readonly path: string;
  /** Told of the disk's errors, and of requests that were refused. The default is silence. */
  readonly log?: ((line: string) => void) | undefined;
}

export interface FuseServer extends AsyncDisposable {
  /** The file's absolute path. */
  readonly path: string;
  /** How many times the file is open. The kernel reports a close a moment after the program's call has returned. */
  readonly openFiles: number;
  /** Settles when the server has ended: after `close`, or after someone else has unmounted the file. */
  readonly closed: Promise<void>;
  /** Answers the requests in flight and unmounts, even if the file is in use. The disk stays open, and is not flushed. */
  close(): Promise<void>;
}

/**
 * Shows a disk as a regular file. Resolves once programs can open it.
 * This thread answers their requests, so it must never block on them, as `readFileSync` or `spawnSync` would.
 */
export async function serveFuse(disk: Disk, options: FuseServerOptions): Promise<FuseServer> {
  checkOptions("serveFuse", options, ["path", "log"]);
  const { path: given, log = () => {} } = options;
  if (!(disk instanceof Disk)) throw invalidArgument("serveFuse: the first argument is not a Disk");
  if (typeof given !== "string" || given === "" || given.includes("\0")) {
    throw invalidArgument("serveFuse: path must be the name of a file");
  }
  if (typeof log !== "function") throw invalidArgument("serveFuse: log must be a function");

  const path = resolve(given);
  const { mountPoint, session } = await start(disk, path, (line) => log(`${path}: ${line}`)).catch((cause) => {
    throw new FuseError("FUSE_MOUNT_FAILED", `cannot serve at ${path}: ${messageOf(cause)}`, { cause });
  });
  const closed = session.ended
    .then(() => mountPoint.release())
    .catch((cause) => {
      throw new FuseError("FUSE_UNMOUNT_FAILED", `cannot remove ${path}: ${messageOf(cause)}`, { cause });
    });
  // Nobody has to wait for `closed`, and `close` reports the same failure.
  closed.catch(() => {});
  const close = () => {
    session.stop();
    return closed;
  };
  return {
    path,
    get openFiles() {
      return session.openFiles;
    },
    closed,
    close,
    [Symbol.asyncDispose]: close,
  };
}

async function start(disk: Disk, path: string, log: (line: string) => void) {
  const mountPoint = await MountPoint.claim(path);
  try {
    const session = new Session(await mount(path, disk.readOnly), disk, log);
    await session.started;
    return { mountPoint, session };
  } catch (thrown) {
    await mountPoint.release();
    throw thrown;
  }
}
