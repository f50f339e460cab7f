import { backendOver, Disk } from "@guestio/disk";
import { checkOptions } from "@guestio/errors";
import type { CheckReport } from "../check-report.ts";
import { ImageFile } from "../image-file.ts";
import { RecoveringImage } from "../recovering-image.ts";
import { BlockTable } from "./block-table.ts";
import { examineVhdx } from "./examine.ts";
import { LoadedVhdx } from "./loaded.ts";
import { replayInFile } from "./replay.ts";

export interface VhdxOptions {
  /** Closing the image leaves `file` open. */
  readonly keepOpen?: boolean | undefined;
}

/**
 * Shows the VHDX image in `file` as a disk, which is read-only if `file` is. A log that a crash left is replayed, and
 * only in memory if `file` is read-only. On failure, `file` stays open.
 */
export async function openVhdx(file: Disk, options: VhdxOptions = {}): Promise<Disk> {
  checkOptions("openVhdx", options, ["keepOpen"]);
  const image = ImageFile.on(file);
  const vhdx = await RecoveringImage.open(image, () => LoadedVhdx.open(image));
  const { size, sectorSize, physicalSectorSize } = vhdx.image.metadata;
  return new Disk(
    backendOver(image.disk, {
      keepOpen: options.keepOpen,
      geometry: () => ({ size, sectorSize, physicalSectorSize: Math.max(sectorSize, physicalSectorSize) }),
      supports: ["discard", "writeZeroes", "extents"],
      start: (request, completion) => vhdx.start(request, completion),
      close: () => vhdx.close(),
    }),
  );
}

/** Checks a VHDX's checksums, and that its blocks lie in the file and apart. `repair` replays a sound image's log. */
export async function checkVhdx(
  file: Disk,
  options: { readonly repair?: boolean | undefined } = {},
): Promise<CheckReport> {
  checkOptions("checkVhdx", options, ["repair"]);
  const image = ImageFile.on(file);
  const { header, replay, replayed, metadata } = await examineVhdx(image);
  const errors = (await BlockTable.read(replayed, metadata)).findErrors();
  if (options.repair && replay && errors.errorCount === 0) await replayInFile(image, header, replay);
  return { ...errors, leakedClusters: 0, repairedClusters: 0 };
}
