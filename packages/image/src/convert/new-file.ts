import { rmSync, type Stats } from "node:fs";
import { chmod, chown, link, lstat, realpath, rename, rm, stat } from "node:fs/promises";
import { tmpdir } from "node:os";
import { basename, dirname, join } from "node:path";
import { backendOver, Disk, DiskError, forward, openFailure, openFile, syncFolderOf } from "@guestio/disk";
import { codeOf } from "@guestio/errors";
import { createEmptyFile } from "@guestio/source";
import type { TaskOptions } from "../task.ts";

export interface NewFileOptions extends TaskOptions {
  /** Replace a file of that name, unless it is in use. Its owner and permissions stay. */
  readonly force?: boolean | undefined;
  /** If false, the data is left in the page cache, and a power failure may yet damage it. The default is true. */
  readonly flush?: boolean | undefined;
}

const alreadyThere = (path: string) =>
  new DiskError("DISK_OPEN_FAILED", `${path}: it exists; --force would replace it, and -n would write into it`);

/** A file with such a name is made exclusively, so it need not be secret, and `node:crypto` is slow to load. */
const randomWord = () => Math.random().toString(36).slice(2, 10);

const exists = (path: string) =>
  lstat(path).then(
    () => true,
    () => false,
  );

/**
 * Has `fill` write a file, which has another name until it is complete and durable.
 * An abort removes it at once, so the process may end without waiting for a source that hangs.
 */
export async function writeNewFile<Result>(
  path: string,
  options: NewFileOptions,
  fill: (draft: Disk) => Promise<Result>,
): Promise<Result> {
  const { flush = true } = options;
  const old = (await exists(path)) ? await claimOld(path, options.force) : undefined;
  const final = old?.path ?? path;
  const partial = join(dirname(final), `${basename(final).slice(0, 48)}.${randomWord()}.partial`);
  const removeAtOnce = () => rmSync(partial, { force: true });
  options.signal?.addEventListener("abort", removeAtOnce);
  try {
    await createEmptyFile(partial, path, old && 0o600);
    await using file = await (flush ? openDirectIfPossible(partial) : openFile(partial));
    if (old) await takeOver(partial, old.status, path, options);
    const result = await fill(withoutFlushes(file, path));
    if (flush) await file.flush();
    await file.close();
    options.signal?.throwIfAborted();
    await (options.force ? rename(partial, final) : linkNew(partial, final));
    if (flush) await syncFolderOf(final);
    return result;
  } finally {
    options.signal?.removeEventListener("abort", removeAtOnce);
    await rm(partial, { force: true }).catch(() => {}); // If it could not be made, that is the error to report.
    await old?.lock.close();
  }
}

/** An empty file without a name, so that nothing is left of it however the process ends. */
export async function openScratchFile(): Promise<Disk> {
  const path = join(tmpdir(), `guestio-${randomWord()}`);
  await createEmptyFile(path, path, 0o600);
  return openFile(path).finally(() => rm(path, { force: true }));
}

/** Locks the file that is to be replaced. That fails for the source, its backing files and a running guest's disk. */
async function claimOld(path: string, force: boolean | undefined) {
  if (!force) throw alreadyThere(path);
  const status = await stat(path).catch((error) => Promise.reject(openFailure(path, "replace", error)));
  if (!status.isFile()) {
    const hint = status.isBlockDevice() ? "; -n writes into a device" : "";
    throw new DiskError("DISK_OPEN_FAILED", `${path}: cannot replace it: it is not a regular file${hint}`);
  }
  return { path: await realpath(path), status, lock: await openFile(path) };
}

async function takeOver(partial: string, { uid, gid, mode }: Stats, name: string, { onNote }: TaskOptions) {
  await chown(partial, uid, gid).catch(async () => {
    onNote?.(`${name} belonged to user ${uid} and group ${gid}, and only root can give the new file to them`);
    // The group can be kept by any of its members.
    await chown(partial, -1, gid).catch(() => {});
  });
  // Not every file system has permissions.
  await chmod(partial, mode & 0o777).catch(() => {});
}

/** For data that has to reach the device anyway: this way it neither waits in the page cache nor displaces it. */
async function openDirectIfPossible(path: string): Promise<Disk> {
  try {
    return await openFile(path, { direct: true });
  } catch (error) {
    if (codeOf(error) !== "DISK_UNSUPPORTED") throw error;
    return openFile(path);
  }
}

/** A partial file is worthless after a crash, so one flush at the end does. Closing the result leaves `file` open. */
export function withoutFlushes(file: Disk, name: string): Disk {
  return new Disk(
    backendOver(file, {
      name,
      keepOpen: true,
      supports: ["discard", "writeZeroes", "resize"],
      start: (request, completion) =>
        request.kind === "flush" ? completion.resolve() : forward(file, request, completion),
    }),
  );
}

/** Unlike a rename, a link fails if the name was taken meanwhile. Not every file system has links. */
async function linkNew(partial: string, path: string): Promise<void> {
  try {
    await link(partial, path);
  } catch {
    if (await exists(path)) throw alreadyThere(path);
    await rename(partial, path);
  }
}
