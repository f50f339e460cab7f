import { type Disk, nullDisk, ramDisk, withSectorSize } from "@guestio/disk";
import { invalidArgument } from "@guestio/errors";
import { readOnlyView } from "@guestio/layers";
import { httpDisk, loadRbd, s3Disk } from "@guestio/remote";
import { type Fetching, locationOf } from "./images/location.ts";
import { openImage, openImageOn } from "./images.ts";
import { applyLayers, parseLayers, sparesSource } from "./layers.ts";
import { openModule } from "./module.ts";
import { checkOpenOptions, type OpenDiskOptions } from "./options.ts";
import { parseSource, type Source } from "./parse-source.ts";

/** A cache reads ahead by itself, so the blocks of an object below it need be no larger than its own. */
const UNDER_CACHE: Fetching = { blockSize: 64 * 1024 };

/** Opens a path, `ram:SIZE`, `null:SIZE`, an NBD, HTTP or S3 URL, `rbd:POOL/IMAGE`, `vhost-user:SOCKET` or `module:FILE`. */
export async function openDisk(source: string, options: OpenDiskOptions = {}): Promise<Disk> {
  checkOpenOptions(options);
  const parsed = parseSource(source);
  const layers = parseLayers(options.layers ?? [], options);
  const fetching = layers.some(({ name }) => name === "cache") ? UNDER_CACHE : {};
  const access = sparesSource(layers) ? { ...options, readOnly: true } : options;
  const bare = await openBare(source, parsed, access, fetching);
  return applyLayers(bare, layers, (layered) => asAsked(layered, options));
}

async function openBare(name: string, source: Source, options: OpenDiskOptions, fetching: Fetching): Promise<Disk> {
  const isPath = source.kind === "path";
  let disk = isPath ? await openImage(source.path, options) : await openScheme(name, source, options, fetching);
  try {
    if (!isPath) disk = await openImageOn(disk, options, locationOf(source, fetching));
    return asAsked(disk, options);
  } catch (error) {
    await disk.close();
    throw error;
  }
}

export function asAsked(disk: Disk, { sectorSize = disk.sectorSize, readOnly }: OpenDiskOptions): Disk {
  const sized = sectorSize === disk.sectorSize ? disk : withSectorSize(disk, sectorSize);
  return readOnly && !sized.readOnly ? readOnlyView(sized) : sized;
}

async function openScheme(name: string, source: Source, options: OpenDiskOptions, fetching: Fetching): Promise<Disk> {
  const { readOnly, sectorSize } = options;
  switch (source.kind) {
    case "ram":
      return ramDisk(source.size, { name, readOnly, sectorSize });
    case "null":
      return nullDisk(source.size, { name, readOnly, sectorSize });
    case "http":
      return httpDisk(source.url, fetching);
    case "rbd":
      return (await loadRbd()).openRbd(source.image, { readOnly, shared: options.shared });
    case "s3":
      return s3Disk(source.url, fetching);
    case "vhost-user":
      return (await import("@guestio/virtio")).connectVhostUser(source.path, { readOnly });
    case "module":
      return openModule(source.path, options);
    case "nbd":
      return (await import("@guestio/nbd")).openNbd(source.url, { readOnly, flushFirst: true });
    default:
      throw invalidArgument(`${name}: sources of this kind cannot be opened`);
  }
}
