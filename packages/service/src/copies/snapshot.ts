import { dirname, isAbsolute, relative } from "node:path";
import { allParts, backendOver, copyDirtyBitmaps, Disk, dirtyBitmapsOf } from "@guestio/disk";
import { messageOf } from "@guestio/errors";
import { describeQcow2 } from "@guestio/formats";
import { formatByName, formatOfNew, parseSource } from "@guestio/source";
import { checkFree, draftOf, newDraftId } from "../files/drafts.ts";
import { backingName, openImage } from "../files/images.ts";
import { checkNewName } from "../files/move-record.ts";
import { noteIntent, settleIntent } from "../files/snapshot-intent.ts";
import type { LiveDisk } from "../live/live-disk.ts";
import { Switch } from "../live/switch.ts";
import type { SnapshotOptions } from "../operations.ts";
import { cleanUp } from "../waiting.ts";
import { backup, publishOrNothing } from "./backup.ts";
import type { Copy } from "./copy.ts";
import { snapshotInCeph } from "./native-snapshot.ts";
import { NewImage } from "./new-image.ts";

/** A chain holds 256 images, and this leaves room for clones of the snapshot and their own snapshots. */
const MAX_CHAIN_LENGTH = 200;

/** Makes a file that is the disk as it is now, without copying data where that can be done. */
export async function snapshot(live: LiveDisk, options: SnapshotOptions, copy: Copy): Promise<void> {
  const target = parseSource(options.file);
  if (target.kind === "rbd" && target.image.snapshot !== "") return snapshotInCeph(live, target.image, options, copy);
  const obstacle = await withoutCopying(live, options, copy);
  if (obstacle === undefined) return;
  copy.notes.push(`the data is copied, as ${obstacle}`);
  await backup(live, options, copy, false);
}

/** Gives the reason if it cannot be done. */
async function withoutCopying(live: LiveDisk, options: SnapshotOptions, copy: Copy): Promise<string | undefined> {
  const { files, place, settings } = live;
  if (!place.file) return "the disk is not one local file";
  if (parseSource(options.file).kind !== "path") return "the snapshot is not a local file";
  const [home, path] = [place.file.path, await files.resolve(options.file)];
  await checkNewName(files, path);
  const format = place.format ?? formatByName(place.source);
  const wanted = formatOfNew(path, { format: options.to });
  if (wanted !== format) return `the disk is ${format} and the snapshot ${wanted}`;
  if (format !== "raw" && format !== "qcow2") return `the disk is ${format}`;
  await live.settleNames();
  const status = await files.stat(home);
  if (status?.identity !== place.file.identity) return `${home} is no longer the file that is being served`;
  if (status.device !== (await files.stat(dirname(path)))?.device) return "the snapshot is on another file system";
  if (format === "raw")
    return (await byReflink(live, home, path, copy)) ? undefined : "the file system has no reflinks";

  // Backing names are followed from the folder of the name that is served, which a symbolic link may set apart.
  const folder = await files.resolve(dirname(place.source));
  if (folder !== dirname(home)) return "the disk is a symbolic link into another folder";
  const chain = await openImage(files, home, format, { readOnly: true, shared: true });
  const { backingFile, clusterSize } = await describeQcow2(chain[0].file).finally(() => chain[0].disk.close());
  if (backingFile && !isAbsolute(backingFile) && dirname(path) !== folder) {
    return "the snapshot would not find the disk's backing file from another folder";
  }
  const obstacle =
    (live.image.readOnly && "the disk is read-only") ||
    (relative(folder, path).startsWith("../") &&
      !settings.trustBacking &&
      "the snapshot is outside the disk's folder") ||
    (chain.length >= MAX_CHAIN_LENGTH && `the disk has ${chain.length - 1} backing files already`) ||
    (await asBackingFile(live, home, path, clusterSize, copy));
  return obstacle && !(await byReflink(live, home, path, copy)) ? obstacle : undefined;
}

async function byReflink(live: LiveDisk, home: string, path: string, copy: Copy): Promise<boolean> {
  const { files } = live;
  if (!files.clone) return false;
  const draft = draftOf(path, newDraftId());
  let isCloned = false;
  try {
    await files.create(draft, home);
    copy.pausedMs += await live.pause(async () => {
      copy.signal.throwIfAborted();
      isCloned = (await files.clone?.(home, draft)) ?? false;
    }, copy.signal);
    if (!isCloned) return false;
    copy.method = "reflink";
    const file = await files.open(draft, {});
    await file.flush().finally(() => file.close());
    await publishOrNothing(live, draft, path);
    return true;
  } finally {
    await cleanUp(() => files.remove(draft));
  }
}

/**
 * The image's file becomes the snapshot, and a new, empty image on top of it takes over its name. That one rename is
 * the only step during the pause, and the name leads to the current disk before it and after it.
 */
async function asBackingFile(
  live: LiveDisk,
  home: string,
  path: string,
  clusterSize: number,
  copy: Copy,
): Promise<string | undefined> {
  const { files } = live;
  const old = live.image;
  // The new image reads through the open old one at first, so that nothing has to be opened during the pause.
  const below = new Switch(new Disk(backendOver(old, { keepOpen: true })), { readOnly: true });
  const top = new NewImage(live, home);
  let isSwitched = false;
  try {
    await noteIntent(files, home, path, top.id);
    const reference = { name: backingName(relative(dirname(home), path)), format: "qcow2" };
    const backing = { reference, disk: below.disk };
    const image = await top.create({ format: "qcow2", access: live.access, layout: { clusterSize }, backing });
    const [oldBitmaps, newBitmaps] = [await dirtyBitmapsOf(old), await dirtyBitmapsOf(image)];
    const carryBitmaps = async () => oldBitmaps && newBitmaps && copyDirtyBitmaps(oldBitmaps, newBitmaps);
    await carryBitmaps();
    await image.flush();
    const identity = (await files.stat(top.draft))?.identity ?? "";
    try {
      await files.link(home, path);
    } catch (error) {
      await checkFree(files, path);
      return `the disk's file cannot be given a second name (${messageOf(error)})`;
    }
    await files.syncFolderOf(path);
    copy.pausedMs += await live.pause(async () => {
      copy.signal.throwIfAborted();
      top.checkSize();
      await carryBitmaps();
      await live.commitRename(top.draft, home, identity);
      isSwitched = true;
      live.switchTo(image, { ...live.place, file: { path: home, identity } });
      below.current = old;
    }, copy.signal);
  } finally {
    if (!isSwitched) await cleanUp(top.discard.bind(top), () => settleIntent(files, home));
  }
  copy.method = "backing";
  copy.notes.push(`${path} is now the disk's backing file, so it must not be changed, renamed or removed`);
  await live.confirmRename(`${path}, which is the disk's backing file`);
  // From here on nothing counts as a failure, which could lead someone to remove the file.
  for (const step of [() => live.settleNames(), () => freeze(live, below, path)]) {
    await step().catch((error) => copy.notes.push(`the snapshot is made, but tidying up failed: ${messageOf(error)}`));
  }
  return undefined;
}

/** Exchanges the writable old image for a read-only one, whose lock lets clones open the file. */
async function freeze({ files, access }: LiveDisk, below: Switch, path: string): Promise<void> {
  const old = below.current;
  const [{ disk: frozen }] = await openImage(files, path, "qcow2", { ...access, readOnly: true, shared: true });
  let lock: Disk | undefined;
  below.current = new Disk(backendOver(frozen, { close: () => lock?.close() }));
  try {
    // They have moved to the new image.
    const bitmaps = await dirtyBitmapsOf(old);
    await allParts((bitmaps?.list() ?? []).map(({ name }) => bitmaps?.remove(name)));
  } finally {
    await old.close();
    await files.makeReadOnly?.(path);
    lock = await files.open(path, { readOnly: true });
  }
}
