import { open } from "node:fs/promises";
import { codeOf } from "@guestio/errors";
import { dropPageCache } from "@guestio/native";
import type { Region } from "./blocks.ts";

/** Part of a file. A length of 0 has no end. */
export interface FileRegion extends Region {
  readonly path: string;
}

const ignoring = (code: string) => (error: unknown) => (codeOf(error) === code ? undefined : Promise.reject(error));

/** Drops a region's clean pages from the page cache. With `sync`, its dirty pages are written first and go too. */
export async function dropFromCache({ path, offset, length }: FileRegion, sync = false): Promise<void> {
  // A file that a module has opened may have no name any more.
  const file = await open(path).catch(ignoring("ENOENT"));
  if (file === undefined) return;
  try {
    // A backing file may be on a file system that cannot be written, and so has no sync.
    if (sync) await file.datasync().catch(ignoring("EINVAL"));
    await dropPageCache(file.fd, offset, length);
  } finally {
    await file.close();
  }
}
