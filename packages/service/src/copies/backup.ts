import { tmpdir } from "node:os";
import { dirname, relative } from "node:path";
import { backendOver, type DirtyBitmap, type DirtyBitmaps, Disk, dirtyBitmapsOf, eachInFlight } from "@guestio/disk";
import { invalidArgument, messageOf, withoutSecrets } from "@guestio/errors";
import { convertImage } from "@guestio/image";
import { formatByName, formatEntry, parseSource, qemuNameOf } from "@guestio/source";
import { ServiceError } from "../errors.ts";
import { draftOf, newDraftId, publish } from "../files/drafts.ts";
import { backingName, type Chain } from "../files/images.ts";
import { checkNewName } from "../files/move-record.ts";
import type { LiveDisk } from "../live/live-disk.ts";
import type { BackupOptions } from "../operations.ts";
import { cleanUp, unlessAborted } from "../waiting.ts";
import type { Copy } from "./copy.ts";
import { FrozenView } from "./frozen-view.ts";
import { bitmapsFor, openPrevious, pathsOf, remember, startCollecting, stopCollecting } from "./history.ts";
import { formatFor, holeSizeOf, NewImage } from "./new-image.ts";
import { type Piece, PieceCopier, piecesOf } from "./pieces.ts";
import { homeOf, spaceGuard } from "./space.ts";

const PIECES_IN_FLIGHT = 4;
/** An incremental backup has many short pieces. */
const CHANGES_IN_FLIGHT = 16;
/** One more would give a chain that cannot be opened. */
const MAX_CHAIN_LENGTH = 256;

/** The disk at the backup's instant. */
interface Instant {
  readonly view: Disk;
  /** For an incremental backup. */
  readonly changes: DirtyBitmap | undefined;
}

/** Copies the disk as it is now. Unless `isRemembered` is false, a later backup can be one since this. */
export async function backup(live: LiveDisk, options: BackupOptions, copy: Copy, isRemembered = true): Promise<void> {
  const { files } = live;
  const { since, compress, existing } = options;
  const { kind } = parseSource(options.file);
  if (!existing && kind !== "path" && kind !== "s3" && kind !== "rbd") {
    throw invalidArgument("only a file, an s3:// object or an rbd: image can be made; -n backs up into what exists");
  }
  const path = kind === "path" && !existing ? await files.resolve(options.file) : undefined;
  if (since !== undefined) checkIncremental(path, since, options);
  if (compress !== undefined && path !== undefined && (options.to ?? formatByName(path)) !== "qcow2") {
    throw invalidArgument(`${path}: only a qcow2 image can be compressed on request`);
  }
  const format = path === undefined ? undefined : formatFor(path, options.to, copy);
  if (path !== undefined) await checkNewName(files, path);
  const previous = since === undefined ? undefined : await openPrevious(live, await files.resolve(since));
  let scratch: Disk | undefined;
  let bitmaps: DirtyBitmaps | undefined;
  let collecting: Promise<void> | undefined;

  async function takeInstant(check = () => {}): Promise<Instant> {
    const folder = options.scratch ?? homeOf(live) ?? (path === undefined ? tmpdir() : dirname(path));
    const store = await openScratch(live, folder);
    scratch = store;
    const beforeSaving = spaceGuard(live, folder);
    // Reading them from the file need not hold the guest up.
    await dirtyBitmapsOf(live.image);
    let instant!: Instant;
    copy.pausedMs += await live.pause(async () => {
      copy.signal.throwIfAborted();
      check();
      if (isRemembered && path !== undefined) bitmaps = await bitmapsFor(live);
      const wanted = previous && (await dirtyBitmapsOf(live.image))?.copy(previous.bitmap);
      if (previous && !wanted) throw new ServiceError("SERVICE_CHANGES_UNKNOWN", `${since}: its bitmap is gone`);
      const stop = (reason: unknown) => copy.stop(reason);
      const view = new FrozenView(live.image, { wanted, scratch: store, beforeSaving, signal: copy.signal, stop });
      collecting = bitmaps && startCollecting(bitmaps);
      collecting?.catch(() => {});
      live.switch.watcher = view;
      instant = { view: view.disk, changes: wanted };
    }, copy.signal);
    copy.total = instant.changes?.dirtyBytes ?? instant.view.size;
    return instant;
  }

  try {
    if (previous) copy.method = "incremental";
    if (previous && previous.chain.length >= MAX_CHAIN_LENGTH) {
      throw invalidArgument(`${since}: a chain has at most ${MAX_CHAIN_LENGTH} images; make a full backup`);
    }
    if (path === undefined || format === undefined) {
      await convert((await takeInstant()).view, options, copy, () => {});
    } else if (formatEntry(format).create && compress === undefined) {
      await intoNewImage(live, path, format, previous?.chain, copy, takeInstant);
    } else {
      await intoConvertedFile(live, { file: path, to: format, compress }, copy, takeInstant);
    }
    live.switch.watcher = undefined;
    if (bitmaps && path !== undefined && format !== undefined) {
      const paths = [path, ...pathsOf(previous?.chain ?? [])];
      const collected = bitmaps;
      await collecting
        ?.then(() => remember(files, collected, format, paths))
        .catch((error) => copy.notes.push(`the next backup cannot be one since this: ${messageOf(error)}`));
    }
  } catch (error) {
    copy.stop(error);
    throw error;
  } finally {
    live.switch.watcher = undefined;
    await cleanUp(
      () => bitmaps && stopCollecting(bitmaps),
      () => scratch?.close(),
      () => previous?.chain[0].disk.close(),
    );
  }
}

function checkIncremental(path: string | undefined, since: string, { file, to, compress }: BackupOptions): void {
  if (parseSource(since).kind !== "path") throw invalidArgument("the backup before an incremental one is a local file");
  if (path === undefined) throw invalidArgument(`${withoutSecrets(file)}: an incremental backup is a new local file`);
  if (compress !== undefined) throw invalidArgument(`${file}: an incremental backup cannot be compressed`);
  if ((to ?? formatByName(path)) !== "qcow2") {
    throw invalidArgument(`${file}: an incremental backup is a qcow2 image, so name it .qcow2 or give --to qcow2`);
  }
}

/** It has no name once it is open, so a kill leaves nothing of it. */
async function openScratch({ files, image }: LiveDisk, folder: string): Promise<Disk> {
  const path = draftOf(`${folder}/scratch`, newDraftId());
  await files.create(path);
  try {
    return await files.open(path, { minSize: image.size, sectorSize: Math.min(image.sectorSize, 512) });
  } finally {
    await files.remove(path);
  }
}

async function intoNewImage(
  live: LiveDisk,
  path: string,
  format: Chain[0]["format"],
  previous: Chain | undefined,
  copy: Copy,
  takeInstant: (check: () => void) => Promise<Instant>,
): Promise<void> {
  const { files } = live;
  const [base] = previous ?? [];
  const backing = base && {
    reference: { name: backingName(relative(dirname(path), base.file.name)), format: qemuNameOf(base.format) },
    disk: base.disk,
  };
  const image = new NewImage(live, path);
  let isComplete = false;

  async function fill(target: Disk, { view, changes }: Instant): Promise<void> {
    const beforeWriting = spaceGuard(live, dirname(path));
    const copier = new PieceCopier(view, target, holeSizeOf(format));
    async function copyPiece(piece: Piece): Promise<void> {
      const bytes = piece.isHole ? 0 : piece.length;
      await copy.pace.run(bytes, async () => {
        await beforeWriting(bytes);
        await copier.copy(piece, changes === undefined);
      });
      copy.done += piece.length;
    }
    const pieces = piecesOf(view, changes?.ranges() ?? [{ offset: 0, length: target.size }], copier.unit);
    await eachInFlight(pieces, copyPiece, changes ? CHANGES_IN_FLIGHT : PIECES_IN_FLIGHT);
    copy.signal.throwIfAborted();
    live.switch.watcher = undefined;
    await image.close();
  }

  try {
    const target = await image.create({ format, access: { direct: true }, backing });
    const instant = await takeInstant(() => image.checkSize());
    copy.begin();
    await unlessAborted(fill(target, instant), copy.signal);
    await publishOrNothing(live, image.draft, path);
    isComplete = true;
  } catch (error) {
    copy.stop(error);
    throw error;
  } finally {
    await (isComplete ? cleanUp(() => files.remove(image.draft)) : image.discard());
  }
}

/** A file whose name may not be durable is taken back, as the copy is reported to have failed. */
export async function publishOrNothing({ files }: LiveDisk, draft: string, path: string): Promise<void> {
  const identity = (await files.stat(draft))?.identity;
  try {
    await publish(files, draft, path);
  } catch (error) {
    await cleanUp(async () => identity && (await files.stat(path))?.identity === identity && files.remove(path));
    throw error;
  }
}

/** `convert` replaces an empty draft, and so keeps the permissions that this took from the disk. */
async function intoConvertedFile(
  live: LiveDisk,
  options: BackupOptions,
  copy: Copy,
  takeInstant: () => Promise<Instant>,
): Promise<void> {
  const { file: path } = options;
  const draft = draftOf(path, newDraftId());
  await live.files.create(draft, live.place.file?.path);
  try {
    const beforeWriting = spaceGuard(live, dirname(path));
    await convert((await takeInstant()).view, { ...options, file: draft, force: true }, copy, beforeWriting);
    await publishOrNothing(live, draft, path);
  } finally {
    await cleanUp(() => live.files.remove(draft));
  }
}

/** For all else that `convert` can write: compressed images, object stores and disks that exist. */
async function convert(
  view: Disk,
  { file, to, compress, existing, force }: BackupOptions & { readonly force?: boolean },
  copy: Copy,
  beforeWriting: (bytes: number) => Promise<void> | void,
): Promise<void> {
  const paced = backendOver(view, {
    submit(request) {
      // The target has been opened by now, so a caller who detaches has heard of one that cannot be.
      copy.begin();
      if (request.kind !== "read") return view.submit(request);
      return copy.pace.run(request.buffers.length, async () => {
        await beforeWriting(request.buffers.length);
        await view.submit(request);
      });
    },
  });
  const converting = convertImage(new Disk(paced), file, {
    to,
    compress,
    existing,
    force,
    signal: copy.signal,
    onNote: (text) => copy.notes.push(text),
    onProgress: (done) => {
      copy.done = done;
    },
  });
  // It is given some time to remove what it has written, and may yet succeed if the abort came at its very end.
  let hasSucceeded = false;
  const watched = converting.then(() => {
    hasSucceeded = true;
  });
  await unlessAborted(watched, copy.signal).catch(async (error) => {
    await cleanUp(() => watched);
    if (!hasSucceeded) throw error;
  });
}
