import {
  allParts,
  type BitmapSet,
  type CompletionBackend,
  Disk,
  type DiskFeature,
  follow,
  withGetters,
} from "@guestio/disk";
import { checkOptions, invalidArgument } from "@guestio/errors";
import { ImageFile, inSmallSectors } from "../image-file.ts";
import { RecoveringImage } from "../recovering-image.ts";
import { SECTOR_SIZE } from "../units.ts";
import { readOnlyBitmaps } from "./bitmaps/keeper.ts";
import { ClusterMap } from "./cluster-map.ts";
import { type BackingReference, type Qcow2Header, readHeader } from "./header.ts";
import { Reader } from "./reader.ts";
import { rebuildRefcounts } from "./rebuild.ts";
import { loadForWriting, WritableQcow2 } from "./writable.ts";

/** Enough for all tables of 256 GiB in 64 KiB clusters. It fills only as they are used. */
const DEFAULT_CACHE_SIZE = 33 * 2 ** 20;
const DEFAULT_BOUNCE_BUDGET = 4 * 2 ** 20;

export interface Qcow2Options {
  /** Opens the backing file, which is closed with the image. Without this, an image that has one is refused. */
  readonly openBacking?: (backing: BackingReference) => Promise<Disk>;
  /** The most bytes of L1 and L2 tables to keep in memory. The default is 33 MiB. */
  readonly cacheSize?: number;
  /** The most bytes of buffers for tables, and as many for copying clusters. The default is 4 MiB. */
  readonly bounceBudget?: number;
  /** `resize` may make the image smaller, which destroys what lies beyond the new size. The default is false. */
  readonly allowShrink?: boolean;
  /** Closing the image leaves `file` open. */
  readonly keepOpen?: boolean;
}

/** As in QEMU, a writer first mends an image that was left dirty. */
async function readCleanHeader(file: ImageFile): Promise<Qcow2Header> {
  const header = await readHeader(file);
  if (!header.isDirty || header.isCorrupt) return header;
  const problem = await rebuildRefcounts(file, header);
  if (problem === undefined) return readHeader(file);
  throw file.corrupt(
    `it is marked as dirty, and ${problem}; open it read-only, or repair it with "qemu-img check -r all"`,
  );
}

/** Shows the qcow2 image in `file` as a disk, which is read-only if `file` is. On failure, `file` stays open. */
export async function openQcow2(file: Disk, options: Qcow2Options = {}): Promise<Disk> {
  checkOptions("openQcow2", options, ["openBacking", "cacheSize", "bounceBudget", "allowShrink", "keepOpen"]);
  const { openBacking, cacheSize = DEFAULT_CACHE_SIZE, bounceBudget = DEFAULT_BOUNCE_BUDGET, keepOpen } = options;
  if (!(cacheSize >= 0)) throw invalidArgument(`openQcow2: cacheSize must be a number of bytes, not ${cacheSize}`);
  const imageFile = ImageFile.on(file, bounceBudget);
  const header = await (file.readOnly ? readHeader(imageFile) : readCleanHeader(imageFile));
  const loaded = file.readOnly ? undefined : await loadForWriting(imageFile, header);
  if (header.backing && !openBacking) {
    throw imageFile.unsupported(
      `its backing file, ${JSON.stringify(header.backing.name)}, needs the openBacking option`,
    );
  }
  const backing = header.backing && (await openBacking?.(header.backing));

  const backed = backing && inSmallSectors(backing);
  const readerOf = (current: Qcow2Header) => {
    const map = new ClusterMap(imageFile, current, cacheSize);
    return { map, reader: new Reader(imageFile, current, map, backed) };
  };
  const writable: RecoveringImage<WritableQcow2> | undefined =
    loaded &&
    (await RecoveringImage.open<WritableQcow2>(imageFile, async (inFlight, previous) => {
      const { image, refcounts } = previous ? await loadForWriting(imageFile, await readHeader(imageFile)) : loaded;
      return new WritableQcow2(
        {
          image,
          refcounts,
          ...readerOf(image.header),
          bounceBudget,
          inFlight,
          allowShrink: options.allowShrink === true,
          updateBitmaps: async () => writable?.run((current) => current.updateBitmaps()),
        },
        previous,
      );
    }));
  const { reader } = writable?.image ?? readerOf(header);
  function geometry() {
    const { size } = writable?.image ?? header;
    const physicalSectorSize = Math.max(SECTOR_SIZE, Math.min(file.physicalSectorSize, header.clusterSize));
    return { size, sectorSize: SECTOR_SIZE, physicalSectorSize, readOnly: file.readOnly };
  }
  const bytesBounced = () => (writable?.image.reader ?? reader).bytesDecompressed;
  let bitmaps: Promise<BitmapSet> | undefined;
  const loadBitmaps = () =>
    writable ? writable.run((image) => image.loadBitmaps()) : readOnlyBitmaps(imageFile, header);
  const backend: Omit<CompletionBackend<DiskFeature>, "geometry"> = {
    name: file.name,
    supports: writable ? ["discard", "writeZeroes", "extents", "resize"] : ["extents"],
    inner: backing ? [imageFile.disk, backing] : [imageFile.disk],
    start(request, completion) {
      if (writable) writable.start(request, completion);
      else if (request.kind === "read") reader.read(request.offset, request.buffers, completion);
      else follow(request.kind === "extents" ? reader.extents(request) : undefined, completion);
    },
    refreshSize: () => imageFile.refreshSize(),
    async dirtyBitmaps() {
      if (header.version === 2) return undefined;
      bitmaps ??= loadBitmaps().catch((error) => {
        bitmaps = undefined;
        throw error;
      });
      return bitmaps;
    },
    async close() {
      try {
        await (await bitmaps?.catch(() => undefined))?.close();
        await writable?.close();
      } finally {
        await allParts([backing, keepOpen ? undefined : file].map(async (disk) => disk?.close()));
      }
    },
  };
  return new Disk(withGetters({ geometry, bytesBounced }, backend));
}
