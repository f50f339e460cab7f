import { backendOver, Disk, type LayerChanges } from "@guestio/disk";
import { checkOptions } from "@guestio/errors";
import { ImageFile } from "../image-file.ts";
import { RecoveringImage } from "../recovering-image.ts";
import { SECTOR_SIZE } from "../units.ts";
import { DynamicVhd } from "./dynamic.ts";
import { readHeaders } from "./headers.ts";

const FEATURES = ["discard", "writeZeroes", "extents"] as const;

export interface VhdOptions {
  /** Closing the image leaves `file` open. */
  readonly keepOpen?: boolean;
}

/** Shows the VHD image in `file` as a disk, which is read-only if `file` is. On failure, `file` stays open. */
export async function openVhd(file: Disk, options: VhdOptions = {}): Promise<Disk> {
  checkOptions("openVhd", options, ["keepOpen"]);
  const image = ImageFile.on(file);
  const headers = await readHeaders(image);
  const changes: LayerChanges = {
    keepOpen: options.keepOpen,
    geometry: () => ({ size: headers.size, sectorSize: SECTOR_SIZE }),
    supports: [...FEATURES, "fua"],
  };
  // A fixed image's data is the start of its file, so requests pass as they are.
  const { blocks } = headers;
  if (!blocks) return new Disk(backendOver(image.disk, changes));
  const dynamic = await RecoveringImage.open<DynamicVhd>(image, async (_, previous) =>
    DynamicVhd.open(image, previous ? await readHeaders(image) : headers, blocks),
  );
  return new Disk(
    backendOver(image.disk, {
      ...changes,
      // A FUA write must make its block's entry durable too, which takes a flush.
      supports: FEATURES,
      start: (request, completion) => dynamic.start(request, completion),
      close: () => dynamic.close(),
    }),
  );
}
