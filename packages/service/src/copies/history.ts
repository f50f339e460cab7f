// Each backup leaves a dirty bitmap on the disk, which collects the changes since. Its name holds a fingerprint of the
// backup's files, so the bitmap is found from the file, and only for as long as that file is what it was:
//
//     guestio-backup:SEQUENCE:FORMAT:FILE:BACKING        BACKING is "full" if there are no backing files
import { createHash } from "node:crypto";
import { allParts, type DirtyBitmaps, dirtyBitmapsOf } from "@guestio/disk";
import { trackChanges } from "@guestio/layers";
import { type ImageFormat, isSupported } from "@guestio/source";
import { ServiceError } from "../errors.ts";
import type { FileSystem } from "../files/file-system.ts";
import { type Chain, openImage } from "../files/images.ts";
import type { LiveDisk } from "../live/live-disk.ts";

const PREFIX = "guestio-backup:";
/** Collects the changes during a backup, whose fingerprint is not known yet. */
const RUNNING = `${PREFIX}running`;
const FULL = "full";
/** Each costs every write a little. The latest full backup is among them however old it is. */
const MAX_REMEMBERED = 8;

interface Entry {
  readonly name: string;
  readonly sequence: number;
  readonly format: ImageFormat;
  readonly file: string;
  readonly backing: string;
  readonly isUsable: boolean;
}

/** The newest first. */
function entriesOf(bitmaps: DirtyBitmaps | undefined): Entry[] {
  const entries = (bitmaps?.list() ?? []).flatMap(({ name, enabled, inconsistent }) => {
    const [, sequence, format, file = "", backing = ""] = name.split(":");
    if (!name.startsWith(PREFIX) || !isSupported(format)) return [];
    return { name, sequence: Number(sequence) || 0, format, file, backing, isUsable: enabled && !inconsistent };
  });
  return entries.sort((one, other) => other.sequence - one.sequence);
}

async function fingerprintOf(files: FileSystem, paths: readonly string[]): Promise<string> {
  if (paths.length === 0) return FULL;
  const hash = createHash("sha256");
  for (const path of paths) {
    const status = await files.stat(path);
    hash.update(`${status?.identity} ${status?.revision}\n`);
  }
  return hash.digest("hex").slice(0, 24);
}

export const pathsOf = (chain: readonly Chain[number][]): string[] => chain.map((link) => link.file.name);

/** Opens an earlier backup, which keeps it from being written, and names the bitmap of the changes since. */
export async function openPrevious(live: LiveDisk, path: string): Promise<{ chain: Chain; bitmap: string }> {
  const { files } = live;
  const refusal = (problem: string) =>
    new ServiceError("SERVICE_CHANGES_UNKNOWN", `${path}: ${problem}; make a full backup`);
  if (!(await files.stat(path))) throw refusal("there is no such file");
  const bitmaps = await dirtyBitmapsOf(live.image);
  const file = await fingerprintOf(files, [path]);
  const entry = entriesOf(bitmaps).find((candidate) => candidate.file === file);
  if (!entry) {
    const since = bitmaps?.persistent ? "" : " since this server opened it";
    throw refusal(`it is not one of the disk's latest backups${since}, or it has been changed or copied`);
  }
  if (!entry.isUsable) throw refusal("the record of the changes since has gaps, as after a crash");
  const chain = await openImage(files, path, entry.format, { readOnly: true });
  const isSame = (await fingerprintOf(files, [path])) === file;
  if (isSame && (await fingerprintOf(files, pathsOf(chain.slice(1)))) === entry.backing) {
    return { chain, bitmap: entry.name };
  }
  await chain[0].disk.close();
  throw refusal("it or one of its backing files has been changed or copied");
}

/** The disk's bitmaps, in memory if its format has none. No request may be in flight. */
export async function bitmapsFor(live: LiveDisk): Promise<DirtyBitmaps | undefined> {
  if (live.image.readOnly) return undefined;
  if (!(await dirtyBitmapsOf(live.image))) live.switch.current = trackChanges(live.image);
  return dirtyBitmapsOf(live.image);
}

/** Starts to collect changes, inside the call. */
export function startCollecting(bitmaps: DirtyBitmaps): Promise<void> {
  return allParts([stopCollecting(bitmaps), bitmaps.add(RUNNING)]);
}

export async function stopCollecting(bitmaps: DirtyBitmaps): Promise<void> {
  if (bitmaps.list().some(({ name }) => name === RUNNING)) await bitmaps.remove(RUNNING);
}

/** Files what has been collected under a finished backup, whose own path is the first, and forgets old backups. */
export async function remember(
  files: FileSystem,
  bitmaps: DirtyBitmaps,
  format: ImageFormat,
  paths: readonly string[],
): Promise<void> {
  const [file, backing] = [await fingerprintOf(files, paths.slice(0, 1)), await fingerprintOf(files, paths.slice(1))];
  const entries = entriesOf(bitmaps);
  const usable = entries.filter((entry) => entry.isUsable && entry.file !== file);
  const lastFull = backing === FULL ? undefined : usable.find((entry) => entry.backing === FULL);
  const kept = [...new Set(lastFull ? [lastFull, ...usable] : usable)].slice(0, MAX_REMEMBERED - 1);
  const name = `${PREFIX}${(entries[0]?.sequence ?? 0) + 1}:${format}:${file}:${backing}`;
  const changes = bitmaps.copy(RUNNING);
  // These take effect in one tick, so no change is missed.
  await allParts([
    bitmaps.add(name),
    bitmaps.merge(name, changes),
    ...entries.filter((entry) => !kept.includes(entry)).map((entry) => bitmaps.remove(entry.name)),
  ]);
}

/** For when the disk has changed in a way that no bitmap has seen. */
export async function forgetBackups(live: LiveDisk): Promise<void> {
  const bitmaps = await dirtyBitmapsOf(live.image);
  await allParts(entriesOf(bitmaps).map(({ name }) => bitmaps?.remove(name)));
}
