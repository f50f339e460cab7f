// A new file is a draft, under another name, until it is complete and durable.
import { basename, dirname, join } from "node:path";
import { DiskError } from "@guestio/disk";
import type { FileSystem } from "./file-system.ts";

export const isDraftId = (id: unknown): id is string => typeof id === "string" && /^[\da-f]{8}$/.test(id);

export const newDraftId = (): string => crypto.randomUUID().slice(0, 8);

export const draftOf = (path: string, id: string): string =>
  join(dirname(path), `${basename(path).slice(0, 48)}.${id}.partial`);

export async function checkFree(files: FileSystem, path: string): Promise<void> {
  if (await files.stat(path)) throw new DiskError("DISK_OPEN_FAILED", `${path}: it exists, and is never replaced`);
}

/** Gives a draft its name too, unless that is another file's. It may have been done before. */
export async function publish(files: FileSystem, draft: string, path: string): Promise<void> {
  const identity = (await files.stat(draft))?.identity;
  try {
    await files.link(draft, path);
  } catch {
    if (identity === undefined || (await files.stat(path))?.identity !== identity) {
      // Not every file system has links.
      await checkFree(files, path);
      await files.rename(draft, path);
    }
  }
  await files.syncFolderOf(path);
}
