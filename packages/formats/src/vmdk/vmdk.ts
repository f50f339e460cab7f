import { type Disk, DiskError } from "@guestio/disk";
import { checkOptions } from "@guestio/errors";
import { ImageFile, inSmallSectors } from "../image-file.ts";
import { cutShort, type Locate, type Run, readOnlyImage, runInFile } from "../mapped-reader.ts";
import type { BackingReference } from "../qcow2/header.ts";
import { CompressedGrains } from "./compressed-grains.ts";
import type { Descriptor, ExtentLine } from "./descriptor.ts";
import { readSparseHeader, readVmdkHeaders, type SparseHeader } from "./header.ts";
import { type ExtentContext, SparseExtent } from "./sparse-extent.ts";

/** For all extents together. It is enough for the tables of over 200 GiB, and fills only as they are used. */
const CACHE_SIZE = 16 * 2 ** 20;
const EXTENT_STAGING_SIZE = 16 * 1024;
const FLAT_TYPES = ["FLAT", "VMFS"];
const SPARSE_TYPES = ["SPARSE", "VMFSSPARSE"];

export interface VmdkOptions {
  /** Opens a file that the descriptor names, which is closed with the image. Flat and split images need this. */
  readonly openExtent?: ((name: string) => Promise<Disk>) | undefined;
  /** Opens the parent of a snapshot or a linked clone, which is closed with the image. */
  readonly openBacking?: ((backing: BackingReference) => Promise<Disk>) | undefined;
  /** Closing the image leaves `file` open. */
  readonly keepOpen?: boolean | undefined;
}

interface Extent {
  readonly start: number;
  readonly end: number;
  readonly locate: Locate;
}

/** The content ID of each open image, for its child to check. */
const contentIds = new WeakMap<Disk, number | undefined>();

/** Shows the VMDK image in `file` as a read-only disk. On failure, `file` stays open. */
export async function openVmdk(file: Disk, options: VmdkOptions = {}): Promise<Disk> {
  checkOptions("openVmdk", options, ["openExtent", "openBacking", "keepOpen"]);
  const image = ImageFile.on(file);
  const { size, descriptor, sparse } = await readVmdkHeaders(image);
  if (!sparse) for (const line of descriptor.extents) checkSupported(image, line);
  const others: Disk[] = [];
  try {
    const parent = await openParent(image, descriptor, options, others);
    const shared = {
      cacheSize: CACHE_SIZE / (sparse ? 1 : descriptor.extents.length),
      grains: new CompressedGrains(),
      inherited: (offset: number, length: number): Run =>
        parent && offset < parent.size
          ? { kind: "delegated", disk: parent, offset, length: Math.min(length, parent.size - offset) }
          : { kind: "zero", length },
    };
    const locate = sparse
      ? sparseMap(image, sparse, { ...shared, start: 0 })
      : joined(await openExtents(descriptor.extents, extentOpener(image, options, others), shared));
    const disk = readOnlyImage(file, { size, locate, others, keepOpen: options.keepOpen });
    contentIds.set(disk, descriptor.contentId);
    return disk;
  } catch (error) {
    await Promise.allSettled(others.map((disk) => disk.close()));
    throw error;
  }
}

function checkSupported(image: ImageFile, { access, type }: ExtentLine): void {
  if (access === "NOACCESS") throw image.unsupported("a VMDK with a NOACCESS extent is not supported");
  if (type === "ZERO" || FLAT_TYPES.includes(type) || SPARSE_TYPES.includes(type)) return;
  throw image.unsupported(`a VMDK with a ${type === "SESPARSE" ? "seSparse" : type} extent is not supported`);
}

async function openParent(image: ImageFile, { parent }: Descriptor, { openBacking }: VmdkOptions, opened: Disk[]) {
  if (!parent) return undefined;
  const subject = `its backing file, ${JSON.stringify(parent.name)},`;
  if (!openBacking) throw image.unsupported(`${subject} needs the openBacking option`);
  const disk = await openBacking({ name: parent.name, format: "vmdk" });
  opened.push(disk);
  const found = contentIds.get(disk);
  if (found === undefined || parent.contentId === undefined || found === parent.contentId) return inSmallSectors(disk);
  const ids = `its CID is ${found.toString(16)}, not ${parent.contentId.toString(16)}`;
  throw new DiskError(
    "DISK_OPEN_FAILED",
    `${image.disk.name}: ${subject} was changed after this image was made: ${ids}`,
  );
}

/** Several flat extents may lie in one file, which is opened once. */
function extentOpener(image: ImageFile, { openExtent }: VmdkOptions, opened: Disk[]) {
  const files = new Map<string, ImageFile>();
  return async (name: string): Promise<ImageFile> => {
    const known = files.get(name);
    if (known) return known;
    if (!openExtent) throw image.unsupported(`its extent, ${JSON.stringify(name)}, needs the openExtent option`);
    const disk = await openExtent(name);
    opened.push(disk);
    const file = ImageFile.on(disk, EXTENT_STAGING_SIZE);
    files.set(name, file);
    return file;
  };
}

async function openExtents(
  lines: readonly ExtentLine[],
  open: (name: string) => Promise<ImageFile>,
  shared: Omit<ExtentContext, "start">,
): Promise<Extent[]> {
  const extents: Extent[] = [];
  let start = 0;
  for (const line of lines) {
    const locate: Locate =
      line.type === "ZERO"
        ? (_, length) => ({ kind: "zero", length })
        : await mapOf(await open(line.fileName), line, { ...shared, start });
    extents.push({ start, end: start + line.size, locate });
    start += line.size;
  }
  return extents;
}

async function mapOf(file: ImageFile, { type, size, fileOffset }: ExtentLine, context: ExtentContext): Promise<Locate> {
  if (FLAT_TYPES.includes(type)) {
    if (fileOffset + size > file.disk.size) throw cutShort(file, fileOffset, size);
    return (offset, length) => runInFile(file, "delegated", fileOffset + offset, length);
  }
  const header = await readSparseHeader(file);
  if (header.size < size) throw file.corrupt(`the extent has ${header.size} bytes, but its descriptor says ${size}`);
  return sparseMap(file, header, context);
}

function sparseMap(file: ImageFile, header: SparseHeader, context: ExtentContext): Locate {
  const extent = new SparseExtent(file, header, context);
  return (offset, length) => extent.locate(offset, length);
}

function joined(extents: readonly Extent[]): Locate {
  return (offset, length) => {
    let [low, high] = [0, extents.length - 1];
    while (low < high) {
      const middle = (low + high) >>> 1;
      if ((extents[middle] as Extent).end <= offset) low = middle + 1;
      else high = middle;
    }
    const { start, end, locate } = extents[low] as Extent;
    return locate(offset - start, Math.min(length, end - offset));
  };
}
