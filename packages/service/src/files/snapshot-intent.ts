// A snapshot of a qcow2 image gives the image a second name, and then renames an empty image over its first. A server
// that is killed in between leaves a "snapshot" that is still the live disk. This note lets the next one remove it.
import { dirname } from "node:path";
import { printable } from "@guestio/errors";
import { ServiceError } from "../errors.ts";
import { draftOf, isDraftId } from "./drafts.ts";
import type { FileSystem } from "./file-system.ts";

const VERSION = 1;

const intentOf = (image: string) => `${image}.snapshotting`;

export async function noteIntent(files: FileSystem, image: string, snapshot: string, draft: string): Promise<void> {
  await files.writeText(intentOf(image), `${JSON.stringify({ version: VERSION, snapshot, draft })}\n`);
  await files.syncFolderOf(image);
}

function parseIntent(text: string): { version?: unknown; snapshot?: unknown; draft?: unknown } {
  try {
    return JSON.parse(text) ?? {};
  } catch {
    // It was cut short, so nothing had followed it yet.
    return {};
  }
}

/** Undoes a snapshot that did not get as far as its rename, and removes the note. The caller holds the image's lock. */
export async function settleIntent(files: FileSystem, image: string): Promise<void> {
  const status = await files.stat(intentOf(image));
  if (!status?.isFile) return;
  // Whichever file has the name now must keep it through a power failure.
  await files.syncFolderOf(image);
  const { version = VERSION, snapshot, draft } = parseIntent(await files.readText(intentOf(image)));
  if (version !== VERSION) {
    const problem = `${intentOf(image)}: it tells of an unfinished snapshot, but this version cannot read it`;
    throw new ServiceError("SERVICE_DISK_MOVED", printable(problem));
  }
  if (typeof snapshot === "string" && (await files.resolve(snapshot)) !== image) {
    const [live, named] = [await files.stat(image), await files.stat(snapshot)];
    if (named && named.identity === live?.identity && named.device === live.device) await files.remove(snapshot);
    // An earlier attempt may have removed the name and got no further, and a power failure would bring that back.
    if (await files.stat(dirname(snapshot))) await files.syncFolderOf(snapshot);
  }
  if (isDraftId(draft)) await files.remove(draftOf(image, draft));
  await files.remove(intentOf(image));
}
