import { checkLayer, type Disk, type EngineName, type LayerOptions, openFile } from "@guestio/disk";
import { invalidArgument } from "@guestio/errors";
import { createIfMissing } from "../own-file.ts";
import { FileStore } from "./file-store.ts";
import { type OverlayDisk, overlayWithStore } from "./overlay.ts";

export interface FileOverlayOptions extends LayerOptions {
  /** The file for the changes. It is made if it does not exist, and taken up again if it does. */
  readonly path: string;
  /** Bypass the page cache for that file. The default is false. */
  readonly direct?: boolean | undefined;
  /** For that file. The default is `io_uring`, or `threads` where that cannot run. */
  readonly engine?: EngineName | undefined;
}

const MAX_SECTOR_SIZE = 4096;

/** An overlay whose changes are in a file, where they outlast a killed process, and a power cut once flushed. */
export async function fileOverlay(base: Disk, options: FileOverlayOptions): Promise<OverlayDisk> {
  checkLayer("fileOverlay", base, options, ["path", "direct", "engine"]);
  const { path, direct, engine } = options;
  if (typeof path !== "string" || path === "") throw invalidArgument("fileOverlay: it needs the path of a file");
  if (base.sectorSize > MAX_SECTOR_SIZE) {
    throw invalidArgument(
      `fileOverlay: ${base.name} has sectors of ${base.sectorSize}, above ${MAX_SECTOR_SIZE} bytes`,
    );
  }
  await createIfMissing(path, "overlay");
  const file = await openFile(path, { sectorSize: base.sectorSize, direct, engine });
  try {
    return overlayWithStore(base, await FileStore.open(file, base), options);
  } catch (error) {
    await file.close();
    throw error;
  }
}

/** As `fileOverlay`, for a simulated file. Once a flush of `file` has failed, all later ones must. */
export async function overlayInFile(base: Disk, file: Disk, journalSlots: number): Promise<OverlayDisk> {
  return overlayWithStore(base, await FileStore.open(file, base, journalSlots), {});
}
