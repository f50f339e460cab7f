// A move ends by renaming a small record into place, which says where the disk is now. Until then the old file is the
// disk, and from then on the new one. Every start looks for a record first, so it never serves the stale file.
import { DiskError } from "@guestio/disk";
import { codeOf, messageOf, printable } from "@guestio/errors";
import { type ImageFormat, isSupported, parseSource, splitLayers } from "@guestio/source";
import { ServiceError } from "../errors.ts";
import type { DiskSettings } from "../settings.ts";
import { checkFree, draftOf, isDraftId, newDraftId, publish } from "./drafts.ts";
import type { FileSystem } from "./file-system.ts";

const VERSION = 1;
const MAX_MOVES = 256;

export interface MoveRecord {
  /** A source: an absolute path, or a URL. */
  readonly to: string;
  readonly format: ImageFormat;
  /** The id of the draft of `to`, which is the disk for as long as it exists. */
  readonly draft?: string | undefined;
  /** The identity of the file that was left, if the record lies beside it. */
  readonly from?: string | undefined;
}

/** Where a disk is. */
export interface Place {
  readonly source: string;
  readonly format: ImageFormat | undefined;
  /** The layers that hold some of the disk's content, such as `overlay`, and those below them. */
  readonly layers: readonly string[];
  /** The regular file that is the whole disk, with its backing files, if there is one. */
  readonly file: { readonly path: string; readonly identity: string } | undefined;
  /** The record that a start looks at first, if there is one or the settings name one. */
  readonly firstRecord: { readonly path: string; readonly from: string | undefined } | undefined;
  readonly hasMoved: boolean;
}

export const recordBeside = (path: string): string => `${path}.moved`;

const refusal = (problem: string) => new ServiceError("SERVICE_DISK_MOVED", printable(problem));

function parseRecord(text: string): MoveRecord | undefined {
  try {
    const { version, to, format, draft, from } = JSON.parse(text);
    const isSound = version === VERSION && isSupported(format) && (draft === undefined || isDraftId(draft));
    return isSound && parseSource(to).kind !== "module" ? { to, format, draft, from } : undefined;
  } catch {
    return undefined;
  }
}

async function readRecord(files: FileSystem, path: string): Promise<MoveRecord | undefined> {
  const status = await files.stat(path);
  if (!status) return undefined;
  const record = status.isFile ? parseRecord(await files.readText(path)) : undefined;
  if (!record) throw refusal(`${path}: it should say where the disk was moved, but this version cannot read it`);
  if (!status.isOurs) throw refusal(`${path}: it says that the disk was moved to ${record.to}, but is another user's`);
  // The server that wrote it may have been killed before it could do this.
  await files.syncFolderOf(path);
  return record;
}

/** Writes a record under another name, and gives that. Renaming it to `path` puts it in force. */
export async function draftRecord(files: FileSystem, path: string, record: MoveRecord): Promise<string> {
  const draft = draftOf(path, newDraftId());
  await files.writeText(draft, `${JSON.stringify({ version: VERSION, ...record }, undefined, 2)}\n`);
  return draft;
}

/** Gives the new file its name, once the record is durable. False if nothing was left to do. */
export async function finishMove(files: FileSystem, { to, draft: id }: MoveRecord): Promise<boolean> {
  const draft = id === undefined ? undefined : draftOf(to, id);
  if (draft === undefined || !(await files.stat(draft))) return false;
  try {
    await publish(files, draft, to);
  } catch (error) {
    throw refusal(`the disk was moved to ${draft}, which cannot be given its name: ${messageOf(error)}`);
  }
  // A disk that comes back to where it once was finds the record of its leaving.
  await files.remove(recordBeside(to));
  await files.syncFolderOf(to);
  await files.remove(draft);
  await files.syncFolderOf(to);
  return true;
}

type Whereabouts = Pick<DiskSettings, "source" | "format" | "layers" | "moveRecord">;

/** Finds the disk that the settings meant, by way of every move since. */
export async function locate(files: FileSystem, settings: Whereabouts): Promise<Place> {
  let { source, format } = settings;
  let layers = splitLayers(settings.layers ?? []).holding;
  let firstRecord: Place["firstRecord"];
  let doubt: string | undefined;
  let hasMoved = false;
  let record: MoveRecord | undefined;
  if (settings.moveRecord !== undefined) {
    firstRecord = { path: await files.resolve(settings.moveRecord), from: undefined };
    record = await readRecord(files, firstRecord.path);
    // The new file holds what those layers did.
    if (record) layers = [];
  }
  for (let moves = 0; moves < MAX_MOVES; moves++) {
    if (record) {
      if (await finishMove(files, record)) return locate(files, settings);
      [source, format, hasMoved] = [record.to, record.format, true];
    }
    const path = parseSource(source).kind === "path" ? await files.resolve(source) : undefined;
    const status = path === undefined ? undefined : await files.stat(path);
    record = path === undefined ? undefined : await readRecord(files, recordBeside(path));
    if (path === undefined || !record) {
      if (doubt) throw refusal(`${doubt}; serve ${source}, or remove the record if the new file is what you want`);
      if (hasMoved && path !== undefined && !status) {
        throw refusal(`${settings.source}: it was moved to ${source}, which is not there`);
      }
      const isWhole = path !== undefined && status?.isFile && layers.length === 0;
      const file = isWhole ? { path, identity: status.identity } : undefined;
      return { source, format, layers, file, firstRecord, hasMoved };
    }
    // A record that came with somebody's image must not lead to a file of their choice either.
    if (status && status.identity !== record.from) {
      doubt ??= `${source}: ${recordBeside(path)} says that the disk was moved, and another file has its name now`;
    }
    if (layers.length === 0) firstRecord ??= { path: recordBeside(path), from: record.from };
  }
  throw refusal(`${settings.source}: the records of its moves lead in a circle`);
}

/**
 * Refuses a name for a new file if it is taken, or if a disk was moved away from it: a start on that name must go on
 * finding that disk. Only the disk itself, which is at `returning` now, can have the name again.
 */
export async function checkNewName(files: FileSystem, path: string, returning?: Place): Promise<void> {
  await checkFree(files, path);
  if (!(await files.stat(recordBeside(path)))) return;
  if (returning) {
    const found = await locate(files, { source: path }).catch((error) => {
      if (codeOf(error) !== "SERVICE_DISK_MOVED") throw error;
    });
    if (found?.source === returning.source) return;
  }
  const remedy = `choose another name, or remove ${recordBeside(path)} if no server is started on this one any more`;
  throw new DiskError("DISK_OPEN_FAILED", `${path}: a disk was moved away from there; ${remedy}`);
}

/** Opens the disk where it is. While `open` waited for a lock, the server that held it may have moved the disk. */
export async function openWhereItIs<Opened>(
  files: FileSystem,
  settings: Whereabouts,
  open: (place: Place) => Promise<Opened>,
  close: (opened: Opened) => Promise<void>,
): Promise<{ place: Place; opened: Opened }> {
  const place = await locate(files, settings);
  const opened = await open(place);
  try {
    await checkStillAt(files, settings, place);
    return { place, opened };
  } catch (error) {
    await close(opened);
    throw error;
  }
}

/** If `place` has a file, its name must lead to the same one. */
export async function checkStillAt(files: FileSystem, settings: Whereabouts, place: Place): Promise<void> {
  const now = await locate(files, settings);
  if (now.source === place.source && (!place.file || now.file?.identity === place.file.identity)) return;
  throw refusal(`${settings.source}: another server has replaced it with ${now.source}; start again`);
}
