import { dirname } from "node:path";
import { copyDirtyBitmaps, type Disk, DiskError, dirtyBitmapsOf } from "@guestio/disk";
import { invalidArgument, messageOf } from "@guestio/errors";
import { trackChanges } from "@guestio/layers";
import { formatByName, formatEntry, formatOfFile, type ImageFormat, openDisk, parseSource } from "@guestio/source";
import { checkFree } from "../files/drafts.ts";
import { checkNewName, draftRecord, type MoveRecord, type Place, recordBeside } from "../files/move-record.ts";
import type { LiveDisk } from "../live/live-disk.ts";
import type { MoveOptions } from "../operations.ts";
import { cleanUp, unlessAborted, within } from "../waiting.ts";
import type { Copy } from "./copy.ts";
import { Mirror, type MirrorTarget } from "./mirror.ts";
import { formatFor, holeSizeOf, NewImage } from "./new-image.ts";
import { spaceGuard } from "./space.ts";

/** The longest that the guest is held for the target's last writes and flush. */
const LAST_FLUSH_MS = 5000;

interface Target extends MirrorTarget {
  readonly record: MoveRecord;
  readonly file: Place["file"];
  discard(): Promise<void>;
}

/** Copies the disk, and makes the copy the disk. The old one is closed and left as it is. */
export async function move(live: LiveDisk, options: MoveOptions, copy: Copy): Promise<void> {
  const { files, gate, place } = live;
  if (live.image.readOnly) throw new DiskError("DISK_READ_ONLY", `${live.image.name}: a read-only disk is not moved`);
  const deciding = place.file ? { path: recordBeside(place.file.path), from: place.file.identity } : place.firstRecord;
  if (!deciding) {
    const problem = "it is not one local file, so a restart would not know of a move";
    throw invalidArgument(`${live.image.name}: ${problem}; serve it with --move-record FILE`);
  }
  await live.settleNames();
  const old = live.image;
  const { size } = old;
  const target = await (options.existing ? openExisting(live, options) : createNew(live, options, copy));
  const { to: source, format } = target.record;
  // A disk that goes back to where the settings say needs no record.
  const first = place.firstRecord ?? deciding;
  const firstRecord = first.path === recordBeside(source) ? undefined : first;
  let recordDraft: string | undefined;
  let isSwitched = false;
  const checkSize = () => {
    if (old.size !== size) throw changedMeanwhile(old, "its size has changed");
  };
  try {
    checkSectorSize(live.switch.disk, target.disk);
    const draft = await draftRecord(files, deciding.path, { ...target.record, from: deciding.from });
    recordDraft = draft;
    const identity = (await files.stat(draft))?.identity ?? "";
    let mirror!: Mirror;
    copy.pausedMs += await live.pause(() => {
      checkSize();
      mirror = new Mirror(old, target, copy);
      live.switch.watcher = mirror;
    }, copy.signal);
    const { failedFlushes } = gate;
    copy.begin();
    await unlessAborted(mirror.converge(), copy.signal);

    const oldBitmaps = await dirtyBitmapsOf(old);
    const isUntracked = oldBitmaps?.list().length && !(await dirtyBitmapsOf(target.disk));
    const image = isUntracked ? trackChanges(target.disk) : target.disk;
    const newBitmaps = await dirtyBitmapsOf(image);
    const carryBitmaps = async () => oldBitmaps && newBitmaps && copyDirtyBitmaps(oldBitmaps, newBitmaps);
    await unlessAborted(carryBitmaps(), copy.signal);
    if (target.record.draft) await checkFree(files, source);
    copy.pausedMs += await live.pause(async () => {
      if (gate.failedFlushes !== failedFlushes) throw changedMeanwhile(old, "a flush failed, so writes may be lost");
      checkSize();
      await within(LAST_FLUSH_MS, `${source}: its last flush`, mirror.finish().then(carryBitmaps));
      await live.commitRename(draft, deciding.path, identity);
      isSwitched = true;
      live.switch.watcher = undefined;
      live.switchTo(image, { source, format, layers: [], file: target.file, firstRecord, hasMoved: true });
      live.unfinishedMove = target.record;
    }, copy.signal);
  } catch (error) {
    copy.stop(error);
    throw error;
  } finally {
    live.switch.watcher = undefined;
    if (!isSwitched) await cleanUp(target.discard, () => (recordDraft ? files.remove(recordDraft) : undefined));
  }

  await live.confirmRename("the old place and the new").finally(() => cleanUp(() => old.close()));
  try {
    await live.settleNames();
    // With this shortcut, the places in between can be removed with their records.
    if (firstRecord && firstRecord.path !== deciding.path) {
      const shortcut = await draftRecord(files, firstRecord.path, { to: source, format, from: firstRecord.from });
      await files.rename(shortcut, firstRecord.path);
      await files.syncFolderOf(firstRecord.path);
    }
  } catch (error) {
    copy.notes.push(`the disk is moved, but its names are left for the next start to put right: ${messageOf(error)}`);
  }
  copy.notes.push(`${place.file?.path ?? old.name} is no longer used`);
  if (firstRecord) copy.notes.push(`keep ${firstRecord.path}, which leads a restart to the new place`);
}

const changedMeanwhile = ({ name }: Disk, how: string) =>
  new DiskError("DISK_IO", `${name}: it is not moved, as during the copy ${how}`);

/** A restart takes the sector size from the new place, and a guest's partition table counts in the old one. */
function checkSectorSize(disk: Disk, target: Disk): void {
  const [needed, found] = [Math.max(512, disk.sectorSize), Math.max(512, target.sectorSize)];
  if (found === needed) return;
  const hint = needed === 4096 ? "; a VHDX can have those" : "";
  throw invalidArgument(
    `${target.name}: it would give sectors of ${found} bytes, and the disk's have ${needed}${hint}`,
  );
}

async function createNew(live: LiveDisk, { file, to }: MoveOptions, copy: Copy): Promise<Target> {
  const { files, place, settings } = live;
  if (parseSource(file).kind !== "path") throw invalidArgument("only a file can be made; -n moves into what exists");
  const path = await files.resolve(file);
  const format = formatFor(path, to, copy);
  if (!formatEntry(format).create) throw invalidArgument(`${path}: a guest cannot write a ${format} image`);
  await checkNewName(files, path, place);
  // No record says what the format is once the disk is back where the settings name it.
  const expected = settings.format ?? formatByName(settings.source);
  if (place.firstRecord?.path === recordBeside(path) && format !== expected) {
    throw invalidArgument(`${path}: a restart would open it as ${expected}, not as ${format}; choose another name`);
  }
  const image = new NewImage(live, path);
  try {
    const disk = await image.create({ format, access: live.access });
    // The record will lead to the draft.
    await files.syncFolderOf(path);
    return {
      disk,
      holeSize: holeSizeOf(format),
      isZeroed: true,
      beforeWriting: spaceGuard(live, dirname(path)),
      record: { to: path, format, draft: image.id },
      file: { path, identity: (await files.stat(image.draft))?.identity ?? "" },
      discard: () => image.discard(),
    };
  } catch (error) {
    await image.discard();
    throw error;
  }
}

/** A device, or a disk on another machine. A path is recorded as it was given, since a device's link is what lasts. */
async function openExisting(live: LiveDisk, { file: source, to }: MoveOptions): Promise<Target> {
  const { files, image, settings } = live;
  const { kind } = parseSource(source);
  if (kind === "ram" || kind === "null" || kind === "module") {
    throw invalidArgument(`${source}: a restart could not find the disk there`);
  }
  const path = kind === "path" ? await files.resolve(source) : undefined;
  const status = path === undefined ? undefined : await files.stat(path);
  if (path !== undefined && (await files.stat(recordBeside(path)))) {
    throw invalidArgument(`${source}: a disk was moved away from there; remove that file, and move without -n`);
  }
  const format: ImageFormat = path === undefined ? (to ?? "raw") : await formatOfFile(source, { format: to });
  const options = { ...live.access, format, trustBacking: settings.trustBacking };
  const disk = await openDisk(source, options).catch((error) =>
    error?.code === "DISK_UNSUPPORTED" ? openDisk(source, { ...options, direct: false }) : Promise.reject(error),
  );
  if (disk.readOnly || disk.size !== image.size) {
    await disk.close();
    const problem = disk.readOnly ? "it is read-only" : `it has ${disk.size} bytes, and the disk has ${image.size}`;
    throw invalidArgument(`${disk.name}: ${problem}`);
  }
  const file = path !== undefined && status?.isFile ? { path, identity: status.identity } : undefined;
  return {
    disk,
    holeSize: 65536,
    isZeroed: false,
    beforeWriting: file ? spaceGuard(live, dirname(file.path)) : () => {},
    record: { to: source, format },
    file,
    discard: () => disk.close(),
  };
}
