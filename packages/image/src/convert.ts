import { randomUUID } from "node:crypto";
import { rmSync } from "node:fs";
import { link, lstat, realpath, rename, rm, stat } from "node:fs/promises";
import { basename, dirname, join } from "node:path";
import { Disk, DiskError, type DiskFeature, openFailure, openFile, syncFolderOf } from "@guestio/disk";
import { codeOf } from "@guestio/errors";
import {
  createEmptyFile,
  formatEntry,
  formatOfNew,
  type NewImageOptions,
  openChain,
  writeEmptyImage,
} from "@guestio/source";
import { type CopyOptions, copyData } from "./copy.ts";

export interface ConvertOptions extends NewImageOptions, Omit<CopyOptions, "holeSize"> {
  /** Replace a file of that name, unless it is in use. */
  readonly force?: boolean | undefined;
  /** If false, the file is left in the page cache, and a power failure may yet damage it. The default is true. */
  readonly flush?: boolean | undefined;
}

const alreadyThere = (path: string) =>
  new DiskError("DISK_OPEN_FAILED", `${path}: it exists; --force would replace it`);

const exists = (path: string) =>
  lstat(path).then(
    () => true,
    () => false,
  );

/**
 * Copies a disk into a new image. The file has another name until it is complete and durable.
 * An abort removes it before returning, so the process may end without waiting for a source that hangs.
 */
export async function convertImage(source: Disk, path: string, options: ConvertOptions = {}): Promise<void> {
  const { flush = true } = options;
  const format = formatOfNew(path, options);
  const old = (await exists(path)) ? await claimOld(path, options.force) : undefined;
  const final = old?.path ?? path;
  const partial = join(dirname(final), `${basename(final).slice(0, 48)}.${randomUUID().slice(0, 8)}.partial`);
  const removeAtOnce = () => rmSync(partial, { force: true });
  options.signal?.addEventListener("abort", removeAtOnce);
  try {
    await createEmptyFile(partial, path, old?.mode);
    const file = await (flush ? openDirectIfPossible(partial) : openFile(partial));
    try {
      const draft = withoutFlushes(file, path);
      await writeEmptyImage(draft, format, source.size, options);
      const target = await openChain(draft, format, undefined, {});
      const holeSize = options.clusterSize ?? formatEntry(format).create?.holeSize ?? source.sectorSize;
      await copyData(source, target, { ...options, holeSize }).finally(() => target.close());
      if (flush) await file.flush();
    } finally {
      await file.close();
    }
    options.signal?.throwIfAborted();
    await (options.force ? rename(partial, final) : linkNew(partial, final));
    if (flush) await syncFolderOf(final);
  } finally {
    options.signal?.removeEventListener("abort", removeAtOnce);
    await rm(partial, { force: true }).catch(() => {}); // If it could not be made, that is the error to report.
    await old?.lock.close();
  }
}

/** Locks the file that is to be replaced. That fails for the source, its backing files and a running guest's disk. */
async function claimOld(path: string, force: boolean | undefined) {
  if (!force) throw alreadyThere(path);
  const status = await stat(path).catch((error) => Promise.reject(openFailure(path, "replace", error)));
  if (!status.isFile()) throw new DiskError("DISK_OPEN_FAILED", `${path}: cannot replace it: it is not a regular file`);
  return { path: await realpath(path), mode: status.mode & 0o777, lock: await openFile(path) };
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
function withoutFlushes(file: Disk, name: string): Disk {
  const features: DiskFeature[] = ["discard", "writeZeroes", "resize"];
  return new Disk({
    name,
    get geometry() {
      return file.geometry;
    },
    supports: features,
    submit: (request) => (request.kind === "flush" ? undefined : file.submit(request)),
    close() {},
  });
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
