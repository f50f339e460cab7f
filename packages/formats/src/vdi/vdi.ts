import type { Disk } from "@guestio/disk";
import { checkOptions } from "@guestio/errors";
import { ImageFile } from "../image-file.ts";
import { type Locate, readOnlyImage, runInFile, withPage } from "../mapped-reader.ts";
import { TableCache } from "../table-cache.ts";
import { remainder } from "../units.ts";
import { ENTRY_SIZE, readVdiHeader, type VdiHeader } from "./header.ts";

/** This entry marks a block that was discarded, and the one above it a block that was never written. */
const FIRST_EMPTY_ENTRY = 0xffff_fffe;
const PAGE_SIZE = 16 * 1024;
/** Enough for the map of about 2 TiB. */
const CACHE_SIZE = 8 * 2 ** 20;

export interface VdiOptions {
  /** Closing the image leaves `file` open. */
  readonly keepOpen?: boolean | undefined;
}

/** Shows the VDI image in `file` as a read-only disk. On failure, `file` stays open. */
export async function openVdi(file: Disk, options: VdiOptions = {}): Promise<Disk> {
  checkOptions("openVdi", options, ["keepOpen"]);
  const image = ImageFile.on(file);
  const header = await readVdiHeader(image);
  if (header.type !== "dynamic" && header.type !== "fixed") {
    throw image.unsupported(`a VDI of the type "${header.type}", which needs its parent, is not supported`);
  }
  return readOnlyImage(file, { size: header.size, locate: blockMap(image, header), keepOpen: options.keepOpen });
}

function blockMap(file: ImageFile, { mapOffset, dataOffset, blockSize, blockExtra }: VdiHeader): Locate {
  const map = new TableCache(file, PAGE_SIZE, CACHE_SIZE);
  return (offset, length) =>
    withPage(map, mapOffset + Math.floor(offset / blockSize) * ENTRY_SIZE, (page, place) => {
      const within = remainder(offset, blockSize);
      const entry = page.getUint32(place, true);
      let reach = blockSize - within;
      if (entry < FIRST_EMPTY_ENTRY) {
        const start = dataOffset + entry * (blockExtra + blockSize) + blockExtra;
        return runInFile(file, "stored", start + within, Math.min(length, reach));
      }
      for (let next = place + ENTRY_SIZE; next < PAGE_SIZE && reach < length; next += ENTRY_SIZE) {
        if (page.getUint32(next, true) < FIRST_EMPTY_ENTRY) break;
        reach += blockSize;
      }
      return { kind: "zero", length: Math.min(length, reach) };
    });
}
