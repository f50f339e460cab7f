// All that snapshots, backups and moves ask of a file system. A simulator brings its own, and fails it at any step.
import { constants } from "node:fs";
import * as fs from "node:fs/promises";
import { basename, dirname, join } from "node:path";
import { type Disk, type FileOptions, openFailure, openFile, syncFolderOf } from "@guestio/disk";
import { codeOf } from "@guestio/errors";
import { pathFrom } from "../fields.ts";

export interface FileStatus {
  readonly isFile: boolean;
  /** The same under all of a file's names, also after a reboot, and different for a later file of the same name. */
  readonly identity: string;
  /** It changes whenever the file is written. */
  readonly revision: string;
  readonly device: string;
  /** It belongs to this user or to root. */
  readonly isOurs: boolean;
}

/** Names are durable only after `syncFolderOf`. Failures are `DiskError`s whose cause has the system's code. */
export interface FileSystem {
  /** Undefined if nothing is there. */
  stat(path: string): Promise<FileStatus | undefined>;
  /** The absolute path without symbolic links. Its last part need not exist. */
  resolve(path: string): Promise<string>;
  /** Makes an empty file, and fails if there is one. It gets the owner and mode of `like`, or else is private. */
  create(path: string, like?: string): Promise<void>;
  /** With `direct`, it bypasses the page cache where it can. */
  open(path: string, options: FileOptions): Promise<Disk>;
  /** The start of a small file. */
  readText(path: string): Promise<string>;
  /** Makes a private file whose content is durable, and fails if there is one. */
  writeText(path: string, text: string): Promise<void>;
  /** It fails if `to` exists. */
  link(from: string, to: string): Promise<void>;
  rename(from: string, to: string): Promise<void>;
  /** A missing file is no failure. */
  remove(path: string): Promise<void>;
  syncFolderOf(path: string): Promise<void>;
  /** Makes the file `to` share the blocks of `from`. False if the file system cannot. */
  clone?(from: string, to: string): Promise<boolean>;
  makeReadOnly?(path: string): Promise<void>;
  space?(folder: string): Promise<{ readonly free: number; readonly total: number }>;
}

const MAX_LINKS = 40;
const MAX_TEXT_BYTES = 65536;
const ABSENT = ["ENOENT", "ENOTDIR", "ENAMETOOLONG"];
const CANNOT_CLONE = ["ENOTSUP", "EOPNOTSUPP", "EXDEV", "EINVAL", "ENOTTY", "ENOSYS"];

const failure = (path: string, verb: string) => (error: unknown) => Promise.reject(openFailure(path, verb, error));

async function stat(path: string): Promise<FileStatus | undefined> {
  const found = await fs
    .stat(path, { bigint: true })
    .catch((error) => (ABSENT.includes(codeOf(error) ?? "") ? undefined : failure(path, "examine")(error)));
  return (
    found && {
      isFile: found.isFile(),
      // The number of the device is left out, as it may change at a reboot.
      identity: `${found.ino}:${found.birthtimeNs}`,
      revision: `${found.size}:${found.mtimeNs}`,
      device: String(found.dev),
      isOurs: [0, process.geteuid?.()].includes(Number(found.uid)),
    }
  );
}

async function resolve(given: string): Promise<string> {
  let path = pathFrom(process.cwd(), given);
  for (let links = 0; links < MAX_LINKS; links++) {
    const folder = await fs.realpath(dirname(path)).catch(() => dirname(path));
    path = join(folder, basename(path));
    const target = await fs.readlink(path).catch(() => undefined);
    if (target === undefined) break;
    path = pathFrom(folder, target);
  }
  return path;
}

async function create(path: string, like?: string): Promise<void> {
  await (await fs.open(path, "wx", 0o600).catch(failure(path, "create"))).close();
  const model = like === undefined ? undefined : await fs.stat(like).catch(() => undefined);
  if (!model) return;
  // Only root can give a file away, and any member can give it to a group. Another group must not get its rights.
  const hasGroup = await fs
    .chown(path, model.uid, model.gid)
    .catch(() => fs.chown(path, -1, model.gid))
    .then(
      () => true,
      () => false,
    );
  // Not every file system has permissions.
  await fs.chmod(path, (model.mode & (hasGroup ? 0o666 : 0o606)) | 0o600).catch(() => {});
}

async function withHandle<Result>(path: string, flags: string, use: (handle: fs.FileHandle) => Promise<Result>) {
  const handle = await fs.open(path, flags, 0o600);
  return use(handle).finally(() => handle.close());
}

export const hostFiles: FileSystem = {
  stat,
  resolve,
  create,
  open: (path, options) =>
    openFile(path, options).catch((error) => {
      if (!options.direct || codeOf(error) !== "DISK_UNSUPPORTED") throw error;
      return openFile(path, { ...options, direct: false });
    }),
  readText: (path) =>
    withHandle(path, "r", async (handle) => {
      const { buffer, bytesRead } = await handle.read({ buffer: Buffer.alloc(MAX_TEXT_BYTES) });
      return buffer.toString("utf8", 0, bytesRead);
    }).catch(failure(path, "read")),
  writeText: (path, text) =>
    withHandle(path, "wx", (handle) => handle.writeFile(text).then(() => handle.sync())).catch(failure(path, "write")),
  link: (from, to) => fs.link(from, to).catch(failure(to, "create")),
  rename: (from, to) => fs.rename(from, to).catch(failure(to, "create")),
  remove: (path) => fs.rm(path, { force: true }).catch(failure(path, "remove")),
  syncFolderOf: (path) => syncFolderOf(path).catch(failure(dirname(path), "sync")),
  clone: (from, to) =>
    fs.copyFile(from, to, constants.COPYFILE_FICLONE_FORCE).then(
      () => true,
      (error) => (CANNOT_CLONE.includes(codeOf(error) ?? "") ? false : failure(to, "clone into")(error)),
    ),
  makeReadOnly: async (path) => fs.chmod(path, (await fs.stat(path)).mode & 0o444).catch(() => {}),
  async space(folder) {
    // Not every file system tells.
    const { bavail, blocks, bsize } = await fs.statfs(folder).catch(() => ({ bavail: 0, blocks: 0, bsize: 0 }));
    return { free: bavail * bsize, total: blocks * bsize };
  },
};
