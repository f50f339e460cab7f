import { Disk } from "@guestio/disk";
import { checkOptions } from "@guestio/errors";
import { ImageFile } from "../image-file.ts";
import { SECTOR_SIZE } from "../units.ts";
import { DynamicVhd, type VhdRequest } from "./dynamic.ts";
import { readHeaders } from "./headers.ts";

export interface VhdOptions {
  /** Closing the image leaves `file` open. */
  readonly keepOpen?: boolean;
}

/** Shows the VHD image in `file` as a disk, which is read-only if `file` is. On failure, `file` stays open. */
export async function openVhd(file: Disk, options: VhdOptions = {}): Promise<Disk> {
  checkOptions("openVhd", options, ["keepOpen"]);
  const image = ImageFile.on(file);
  const headers = await readHeaders(image);
  // A fixed image's data is the start of its file, so requests pass as they are.
  const server = headers.blocks ? await DynamicVhd.open(image, headers, headers.blocks) : image.disk;
  const { physicalSectorSize, readOnly, afterDiscard } = image.disk;
  return new Disk({
    name: file.name,
    geometry: { size: headers.size, sectorSize: SECTOR_SIZE, physicalSectorSize, readOnly, afterDiscard },
    // A FUA write must make its block's entry durable too, which takes a flush.
    supports: ["discard", "writeZeroes", "extents", ...(headers.blocks ? [] : (["fua"] as const))],
    inner: [image.disk],
    submit: (request) => server.submit(request as VhdRequest),
    close: () => (options.keepOpen ? undefined : file.close()),
  });
}
